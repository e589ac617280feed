"""Decides which agent fetches a feed and when, and spreads what it read. It does no I/O."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from peakmesh_agent.timeseries.feeds.record import FeedRecord
from peakmesh_agent.timeseries.resampling import TimedValues
from peakmesh_protocol.feed_messages import (
    MOST_INTERVALS,
    MOST_PROBLEM,
    Attempt,
    Edition,
    FeedMessage,
    FeedNews,
)

_DAY_S = 86_400
_MOST_FEEDS = 64  # That an agent passes on without using them.
# In real seconds.
_LISTEN_S = 5  # After a start, for neighbours to say what is known already.
_TURN_S = 2  # Before the second in line steps in. An announcement spreads far sooner.
_SPREAD_S = 5  # For new values to reach every agent.
_CLOCK_SKEW_S = 300


@dataclass(frozen=True)
class Subscription:
    """A feed that this agent uses. Times are on the fleet's clock."""

    record: FeedRecord
    refresh_s: float
    first_retry_s: float


@dataclass(frozen=True)
class PlanTimes:
    slot_s: float
    window_s: float
    lead_s: float  # On the fleet's clock, which runs `speed` times as fast as the real one.
    speed: float = 1


class FeedExchange:
    """One agent's part in fetching each feed once for the whole fleet.

    Whoever fetches announces that first, and the others then wait. The agent that fetched last goes
    first next time, or the one after it in the roster if it failed. The rest follow at short
    intervals, so a fetcher that has died or been cut off is replaced with no election.

    News floods along neighbour links. New values count from the first slot whose planning begins
    after they have had time to spread, so all agents change over at the same plan.

    Its owner calls `receive` for each message and `poll` several times a second. For each feed that
    `poll` returns, it fetches and calls `succeeded` or `failed`. Then it sends what is in `outbox`.
    """

    def __init__(
        self, name: str, own: dict[str, Subscription], times: PlanTimes, now_s: float
    ) -> None:
        self.outbox: list[tuple[str, FeedMessage]] = []
        self.records = {feed: each.record for feed, each in own.items()}
        self.changed: set[str] = set()  # Of its own feeds, since the owner last cleared this.
        self._name = name
        self._own = own
        self._times = times
        self._started_s = now_s
        self._listened_s: float | None = None  # When it had heard enough to begin.
        self._connected: set[str] = set()
        self._heard: set[str] = set()
        self._fetching: dict[str, Attempt] = {}
        self._repeated_for_s = 0.0

    def restore(self, stored: dict[str, FeedNews], now_s: float) -> None:
        for feed in stored.keys() & self._own.keys():
            self.records[feed].take_in(stored[feed], self._latest_s(now_s))

    def receive(self, sender: str, message: FeedMessage, now_s: float) -> None:
        self._heard.add(sender)
        feed = message.feed
        if feed not in self.records:
            self._make_room()
            self.records[feed] = FeedRecord(shared=True)
        record = self.records[feed]
        if not record.shared:
            return
        self._spread(feed, message.news, now_s, but=sender)
        if message.asks:
            self._send([sender], FeedMessage(feed=feed, news=record.news))

    def poll(self, now_s: float, neighbours: dict[str, bool], roster: Sequence[str]) -> list[str]:
        """The feeds to fetch now. `neighbours` says of each whether it is connected."""
        connected = {name for name, is_connected in neighbours.items() if is_connected}
        self._tell_everything(connected - self._connected, asks=True)
        self._connected = connected
        # Once before each plan, to make up for any message that was lost.
        next_plan_s = self._first_plan_after(now_s + self._spread_s)
        if next_plan_s != self._repeated_for_s:
            self._repeated_for_s = next_plan_s
            for record in self.records.values():
                record.take_in(FeedNews(), self._latest_s(now_s))
            self._tell_everything(connected, asks=False)
        if self._listened_s is None or now_s < self._listened_s:
            is_waiting = 0 <= now_s - self._started_s < _LISTEN_S * self._times.speed
            self._listened_s = None if is_waiting and neighbours.keys() - self._heard else now_s
        idle = [feed for feed in self._own if feed not in self._fetching]
        due = [feed for feed in idle if now_s >= self._due_s(feed, roster)]
        for feed in due:
            self._begin(feed, now_s)
        return due

    def succeeded(self, feed: str, read: TimedValues, now_s: float) -> None:
        record = self.records[feed]
        values = self._near(read.over(record.newest), now_s)
        if values is None or values.ends[-1] <= now_s:
            self.failed(feed, "it has no values for now or later", None, now_s)
            return
        editions = []
        if record.newest is None or values.rows() != record.newest.rows():
            slot_s = self._times.slot_s
            from_s = self._first_plan_after(now_s) if record.shared else now_s // slot_s * slot_s
            rows = tuple(values.rows())
            editions.append(Edition(from_s=from_s, read_s=now_s, by=self._name, intervals=rows))
        del self._fetching[feed]
        next_s = now_s + self._own[feed].refresh_s
        attempt = Attempt(at_s=now_s, ended=True, by=self._name, next_s=next_s)
        self._spread(feed, FeedNews(attempt=attempt, editions=tuple(editions)), now_s)

    def failed(self, feed: str, problem: str, wait_s: float | None, now_s: float) -> None:
        """`wait_s` is how long the service asks to be left alone."""
        failures = self._fetching.pop(feed).failures
        attempt = Attempt(
            at_s=now_s,
            ended=True,
            by=self._name,
            next_s=now_s + max(self._retry_s(feed, failures), min(wait_s or 0, self._longest_s)),
            failures=min(failures + 1, 1000),
            problem="".join(filter(str.isprintable, problem))[:MOST_PROBLEM],
        )
        self._spread(feed, FeedNews(attempt=attempt), now_s)

    def _begin(self, feed: str, now_s: float) -> None:
        last = self.records[feed].attempt
        failures = last.failures if last else 0
        attempt = Attempt(
            at_s=now_s,
            ended=False,
            by=self._name,
            next_s=now_s + self._retry_s(feed, failures),
            failures=failures,
            problem=self.records[feed].problem,
        )
        self._fetching[feed] = attempt
        self._spread(feed, FeedNews(attempt=attempt), now_s)

    def _due_s(self, feed: str, roster: Sequence[str]) -> float:
        record = self.records[feed]
        last = record.attempt
        next_s = min(last.next_s, last.at_s + self._longest_s) if last else 0
        if not record.shared:
            return next_s
        if self._listened_s is None:
            return math.inf
        line = sorted({*roster, self._name})
        first = 0
        if last and last.by in line:
            first = line.index(last.by) + (1 if last.problem else 0)
        place = (line.index(self._name) - first) % len(line)
        # The root keeps the last of a thousand from waiting more than about a minute.
        return max(next_s, self._listened_s) + _TURN_S * self._times.speed * math.sqrt(place)

    def _retry_s(self, feed: str, earlier_failures: int) -> float:
        own = self._own[feed]
        return min(own.first_retry_s * 2.0 ** min(earlier_failures, 16), own.refresh_s)

    @property
    def _longest_s(self) -> float:
        return _DAY_S * self._times.speed

    @property
    def _spread_s(self) -> float:
        return min(_SPREAD_S * self._times.speed, self._times.lead_s / 2)

    def _latest_s(self, now_s: float) -> float:
        return now_s + _CLOCK_SKEW_S + _SPREAD_S * self._times.speed

    def _first_plan_after(self, now_s: float) -> float:
        """The start of the first slot that news of this moment is in time for."""
        times = self._times
        return math.ceil((now_s + self._spread_s + times.lead_s) / times.slot_s) * times.slot_s

    def _near(self, values: TimedValues, now_s: float) -> TimedValues | None:
        """By whole days, so that the mere passing of time makes few new editions."""
        today_s = now_s // _DAY_S * _DAY_S
        until_s = today_s + self._times.window_s + 3 * _DAY_S
        near = np.flatnonzero((values.ends > today_s - _DAY_S) & (values.starts < until_s))
        past = int(np.count_nonzero(values.ends[near] <= now_s))
        first = max(min(past - MOST_INTERVALS // 4, len(near) - MOST_INTERVALS), 0)
        return values.take(near[first : first + MOST_INTERVALS]) if near.size else None

    def _make_room(self) -> None:
        """Forgets the feed that was fetched longest ago, of those that it only passes on."""
        ages = {
            feed: record.attempt.at_s if record.attempt else 0
            for feed, record in self.records.items()
            if feed not in self._own
        }
        if len(ages) >= _MOST_FEEDS:
            del self.records[min(ages, key=ages.__getitem__)]

    def _spread(self, feed: str, news: FeedNews, now_s: float, but: str = "") -> None:
        record = self.records[feed]
        fresh = record.take_in(news, self._latest_s(now_s))
        if fresh is None:
            return
        self.changed |= {feed} & self._own.keys()
        if record.shared:
            self._send(self._connected - {but}, FeedMessage(feed=feed, news=fresh))

    def _tell_everything(self, receivers: set[str], *, asks: bool) -> None:
        for feed, record in self.records.items():
            if receivers and record.shared:
                self._send(receivers, FeedMessage(feed=feed, news=record.news, asks=asks))

    def _send(self, receivers: Iterable[str], message: FeedMessage) -> None:
        self.outbox += [(receiver, message) for receiver in sorted(receivers)]
