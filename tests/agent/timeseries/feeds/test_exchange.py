"""Agents in a line that share a feed, with no sockets and a clock that counts whole seconds."""

import pytest

from peakmesh_agent.timeseries.feeds.exchange import FeedExchange, PlanTimes, Subscription
from peakmesh_agent.timeseries.feeds.record import FeedRecord
from peakmesh_agent.timeseries.resampling import TimedValues
from peakmesh_protocol.feed_messages import Attempt, Edition, FeedMessage, FeedNews
from peakmesh_protocol.messages import FEED_PREFIX, encode

FEED = "0123456789abcdef"
NOON_S = 20_000 * 86_400 + 43_200
TIMES = PlanTimes(slot_s=900, window_s=86_400, lead_s=120)


class Line:
    def __init__(self, names="abcd", users="abcd", shared=True):
        self.now_s = NOON_S
        self.names, self.users, self.shared = names, users, shared
        self.agents, self.fetches, self.offline, self.cut = {}, [], {}, set()
        self.price = 0.1
        for name in names:
            self.start(name)

    def start(self, name):
        own = {FEED: Subscription(FeedRecord(shared=self.shared), 3600, 900)}
        self.agents[name] = FeedExchange(name, own if name in self.users else {}, TIMES, self.now_s)

    def run(self, seconds, step_s=1):
        for _ in range(seconds // step_s):
            self.now_s += step_s
            for name, agent in self.agents.items():
                for feed in agent.poll(self.now_s, self._neighbours(name), self.names):
                    self._fetch(name, feed)
                self._deliver()

    def prices(self, start_s):
        known = {name: self.agents[name].records[FEED].for_window(start_s) for name in self.agents}
        return {name: values and float(values.values[-1]) for name, values in known.items()}

    def _neighbours(self, name):
        at = self.names.index(name)
        beside = self.names[max(at - 1, 0) : at + 2].replace(name, "")
        return {n: n in self.agents and (n in self.cut) == (name in self.cut) for n in beside}

    def _fetch(self, name, feed):
        self.fetches.append(name)
        if name in self.offline:
            self.agents[name].failed(feed, "no\nnetwork", self.offline[name], self.now_s)
        else:
            read = TimedValues.of_rows([(NOON_S, NOON_S + 200_000, self.price)])
            self.agents[name].succeeded(feed, read, self.now_s)

    def _deliver(self):
        while any(agent.outbox for agent in self.agents.values()):
            for sender, agent in self.agents.items():
                while agent.outbox:
                    receiver, message = agent.outbox.pop(0)
                    assert receiver in self._neighbours(sender)
                    if self._neighbours(sender)[receiver]:
                        self.agents[receiver].receive(sender, message, self.now_s)


def test_one_agent_fetches_for_all_once_an_hour():
    line = Line()
    line.run(3 * 3600 - 10, step_s=2)
    assert line.fetches == ["a"] * 3
    assert set(line.prices(line.now_s).values()) == {0.1}


def test_values_that_come_as_a_plan_begins_count_from_the_next_plan_for_everyone():
    line = Line()
    line.now_s += 776  # Planning for 12:15 begins at 12:13.
    line.run(10)
    assert set(line.prices(NOON_S + 900).values()) == {None}
    assert set(line.prices(NOON_S + 1800).values()) == {0.1}


def test_an_agent_that_restarts_is_told_the_old_and_the_new_values_and_does_not_fetch():
    line = Line()
    line.run(3590, step_s=2)
    line.price = 0.2
    line.run(20)
    line.start("a")
    line.run(20)
    assert line.fetches == ["a", "a"]
    assert set(line.prices(NOON_S + 3600).values()) == {0.1}
    assert set(line.prices(NOON_S + 4500).values()) == {0.2}


def test_a_fleet_that_restarts_from_disk_keeps_its_values_and_its_pause():
    line = Line()
    line.run(10)
    for name, agent in list(line.agents.items()):
        line.start(name)
        line.agents[name].restore({FEED: agent.records[FEED].news}, line.now_s)
    line.run(60)
    assert line.fetches == ["a"] and set(line.prices(NOON_S + 900).values()) == {0.1}


def test_the_next_in_line_takes_over_from_a_dead_agent_and_from_one_that_fails():
    line = Line()
    line.run(10)
    del line.agents["a"]
    line.offline = {"b": None}
    line.run(3610, step_s=2)
    assert line.agents["d"].records[FEED].problem == "nonetwork"
    line.run(910, step_s=2)
    assert line.fetches == ["a", "b", "c"]
    assert line.agents["d"].records[FEED].problem == ""


@pytest.mark.parametrize(("wait_s", "requests"), [(None, 4), (4 * 3600, 1)])
def test_the_whole_fleet_backs_off_from_a_service_that_refuses(wait_s, requests):
    line = Line()
    line.offline = dict.fromkeys("abcd", wait_s)
    line.run(2 * 3600, step_s=4)
    assert len(line.fetches) == requests


def test_parts_fetch_for_themselves_and_agree_again_when_they_meet():
    line = Line()
    line.cut = {"c", "d"}
    line.run(3)
    line.price = 0.2
    line.run(20)
    assert line.prices(NOON_S + 900) == {"a": 0.1, "b": 0.1, "c": 0.2, "d": 0.2}
    line.cut = set()
    line.run(2)
    assert set(line.prices(NOON_S + 900).values()) == {0.2}


def test_agents_that_do_not_use_a_feed_pass_it_on():
    line = Line(users="ad")
    line.run(30)
    assert line.fetches == ["a"] and line.prices(NOON_S + 900)["d"] == 0.1


def test_a_loads_private_feed_is_never_sent():
    line = Line(users="b", shared=False)
    line.run(5)
    assert line.agents["b"].records[FEED].for_window(NOON_S).values == [0.1]
    assert not line.agents["a"].records and not line.agents["c"].records


def test_news_from_a_clock_far_ahead_is_ignored():
    line = Line()
    then_s = NOON_S + 1e7
    news = FeedNews(
        attempt=Attempt(at_s=then_s, ended=True, by="d", next_s=then_s),
        editions=(Edition(from_s=NOON_S + 900, read_s=then_s, by="d", intervals=((0, 5, 9),)),),
    )
    message = FeedMessage(feed=FEED, news=news)
    assert encode(message).startswith(FEED_PREFIX)
    line.agents["c"].receive("d", message, line.now_s)
    line.run(10)
    assert set(line.prices(NOON_S + 900).values()) == {0.1}
