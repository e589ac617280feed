"""Stories of nodes with real planners, whose every message the test carries by hand."""

from collections import defaultdict, deque
from datetime import timedelta

import msgpack
import pytest

from peakmesh.fleet.file import load_fleet
from peakmesh_agent.negotiation.planner import Planner
from peakmesh_protocol.errors import PeerError
from peakmesh_protocol.membership import MAX_RETURNS
from peakmesh_protocol.messages import Adopt, Close, Message, Update, decode, encode
from support.fleets import START, car, fleet

TIMEOUT_S = 16


def table_of(names, **tables):
    tables = {"topology": {"kind": "line"}, "solver": {"peer_timeout_s": TIMEOUT_S}} | tables
    return fleet(*(car(name, 0, 4 - at % 2) for at, name in enumerate(names)), slots=4, **tables)


class Line:
    """Agents in a row. `lose(sender, receiver, body)` says which messages vanish."""

    def __init__(self, names, **tables):
        self.fleet, self.now_s = load_fleet(table_of(names, **tables)), 0
        self.nodes, self.planners, self.refused = {}, {}, defaultdict(list)
        self.sent, self.lose = [], lambda *_: False
        for name in names:
            self.start(name)

    def start(self, name, fleet=None, **options):
        fleet = fleet or self.fleet
        self.planners[name] = Planner(name, fleet.members[name].model, fleet.shared)
        self.nodes[name] = self.planners[name].node(fleet.neighbours[name], self.now_s, **options)

    def deliver(self, receiver, message):
        try:
            self.nodes[receiver].receive(message.sender, message, self.now_s)
        except PeerError as error:
            self.refused[receiver].append(f"{error.reason}: {error}")

    def talk(self):
        """Until nothing more can happen without time passing."""
        queue = deque()
        while True:
            for node in self.nodes.values():
                while node.wake_s <= self.now_s:
                    node.poll(self.now_s)
                queue += node.outbox
                node.outbox.clear()
            if not queue:
                return
            receiver, message = queue.popleft()
            self.sent.append((receiver, message))
            listening = receiver in self.nodes and not self.nodes[receiver].done
            if listening and not self.lose(message.sender, receiver, message.body):
                self.deliver(receiver, message)

    def wait(self, timeouts):
        self.talk()
        for _ in range(round(timeouts * TIMEOUT_S)):
            self.now_s += 1
            self.talk()

    def hold_at(self, round_number):
        self.lose = lambda _, __, body: isinstance(body, Update) and body.round == round_number
        self.talk()
        self.mend()

    def mend(self):
        self.lose = lambda *_: False

    def missing(self):
        """Of each agent that is done, whom its plan leaves out."""
        done = [name for name, node in self.nodes.items() if node.done]
        assert {self.planners[name].plan.status for name in done} <= {"optimal"}
        return {name: "".join(self.planners[name].plan.missing) for name in done}

    def warned(self, name, text):
        return any(text in warning for warning in self.nodes[name].warnings)


def test_with_no_faults_nothing_waits_for_a_timer():
    line = Line("abc")
    line.talk()
    assert line.missing() == {"a": "", "b": "", "c": ""}
    assert len({node.adopted for node in line.nodes.values()}) == 1
    assert not any(node.warnings or node.counts or node.epoch for node in line.nodes.values())


@pytest.mark.parametrize("kind", ["open", "update", "adopt", "close"])
@pytest.mark.parametrize("link", ["ab", "ba"])
def test_a_lost_message_is_repaired_within_the_epoch(kind, link):
    line = Line("ab")
    line.lose = lambda sender, receiver, body: (sender + receiver, body.kind) == (link, kind)
    line.talk()
    assert not line.nodes[link[1]].done
    line.mend()
    line.wait(1)
    assert line.missing() == {"a": "", "b": ""}
    assert [node.epoch for node in line.nodes.values()] == [0, 0]


def test_replayed_messages_are_counted_and_change_nothing():
    line, calm = Line("ab"), Line("ab")
    line.hold_at(6)
    history = [message for receiver, message in line.sent if receiver == "a"][:6]
    for message in reversed(history):
        line.deliver("a", message)
    assert (line.nodes["a"].round, line.nodes["a"].counts) == (6, {"repeated": 6})
    line.wait(0.1)
    calm.talk()
    assert line.planners["a"].plan == calm.planners["a"].plan


def test_a_message_is_from_the_link_that_it_came_over():
    line = Line("abc")
    [(_, from_a)], [(_, from_c)] = line.nodes["a"].outbox, line.nodes["c"].outbox
    with pytest.raises(PeerError, match="claims to be c"):
        line.nodes["b"].receive("a", from_c, 0)
    with pytest.raises(PeerError, match="not a neighbour"):
        line.nodes["c"].receive("a", from_a, 0)


@pytest.mark.parametrize(
    ("table", "key", "value", "ours", "theirs"),
    [
        ("solver", "tolerance", 0.01, "0.001", "0.01"),
        ("solver", "method", "ddpm", "admm", "ddpm"),
        ("horizon", "slots", 5, "4", "5"),
        (
            "horizon",
            "start",
            START - timedelta(hours=1),
            "2026-01-14T18:00:00Z",
            "2026-01-14T17:00:00Z",
        ),
    ],
)
def test_both_ends_say_what_differs_and_plan_apart(table, key, value, ours, theirs):
    line, other = Line("ab"), table_of("ab")
    other[table][key] = value
    line.start("b", load_fleet(other))
    line.wait(1.2)
    assert f"'{table}.{key}' is '{theirs}' there and '{ours}' here" in line.refused["a"][0]
    assert f"'{table}.{key}' is '{ours}' there and '{theirs}' here" in line.refused["b"][0]
    assert [planner.plan.missing for planner in line.planners.values()] == [["b"], ["a"]]


def test_another_version_is_named_before_its_fields_are_read():
    with pytest.raises(PeerError, match="it speaks protocol 2 and we speak 1") as refusal:
        decode(msgpack.packb({"v": 2, "novelty": True}), Message)
    assert refusal.value.reason == "version"


def test_what_is_left_over_from_the_previous_run_is_merely_stale():
    line, earlier = Line("ab"), table_of("ab")
    earlier["horizon"]["start"] -= timedelta(hours=1)
    line.start("a", run=8)
    line.start("b", load_fleet(earlier), run=7)
    line.talk()
    assert (line.nodes["a"].counts, line.refused["a"]) == ({"stale": 1}, [])
    assert "horizon.start" in line.refused["b"][0]


def test_every_message_survives_the_wire():
    line = Line("abc")
    del line.nodes["c"]
    line.wait(1.2)
    kinds = {message.body.kind for _, message in line.sent}
    assert kinds == {"hello", "open", "update", "adopt", "close"}
    assert all(decode(encode(message), Message) == message for _, message in line.sent)


def test_a_restarted_agent_catches_up_with_the_epoch():
    line = Line("abc")
    for _ in range(3):
        line.hold_at(6)
        line.start("b")
        line.lose = lambda _, __, body: isinstance(body, Update) and body.round == 6
        line.wait(0.2)
    line.mend()
    line.wait(0.2)
    assert line.missing() == {"a": "", "b": "", "c": ""}
    assert line.warned("a", "b has restarted") or line.warned("c", "b has restarted")


def test_an_agent_in_a_crash_loop_is_given_up():
    line = Line("abc")
    line.lose = lambda sender, _, body: sender == "c" and isinstance(body, Update)
    for _ in range(MAX_RETURNS + 2):
        line.wait(0.2)
        line.start("c")
    assert line.missing() == {"a": "c", "b": "c"}
    assert line.warned("b", "dropped c: it keeps restarting")


def test_only_the_silent_one_is_dropped_however_many_wait_behind_it():
    line = Line("abcd")
    line.hold_at(6)
    del line.nodes["d"]
    line.wait(0.9)
    assert line.missing() == {}
    line.wait(0.2)
    assert line.missing() == {"a": "d", "b": "d", "c": "d"}


def test_a_neighbour_that_only_repeats_itself_is_dropped_and_its_victims_are_not():
    line = Line("abcd")
    line.hold_at(6)
    stuck = next(m for _, m in reversed(line.sent) if m.sender == "d")
    del line.nodes["d"]
    for _ in range(6 * 8):
        line.wait(1 / 8)
        if not line.nodes["c"].done:
            line.deliver("c", stuck)
    assert line.missing() == {"a": "d", "b": "d", "c": "d"}
    assert line.warned("c", "dropped d: it only repeats old messages")


def test_a_neighbour_that_opens_but_never_plays_cannot_hold_us_for_ever():
    line = Line("ab")
    line.lose = lambda sender, _, body: sender == "b" and isinstance(body, Update)
    for _ in range(7 * 8):
        line.wait(1 / 8)
        if not line.nodes["a"].done:
            opens = (m for _, m in reversed(line.sent) if (m.sender, m.body.kind) == ("b", "open"))
            line.deliver("a", next(opens))
    assert line.missing()["a"] == "b"


def test_a_neighbour_that_keeps_opening_epochs_is_left_after_the_deadline():
    line = Line("ab", solver={"peer_timeout_s": TIMEOUT_S, "deadline_s": TIMEOUT_S})
    [(_, opening)] = line.nodes.pop("b").outbox
    for epoch in range(5 * 8 + 1):
        line.deliver("a", opening.model_copy(update={"epoch": epoch}))
        line.wait(1 / 8)
    assert line.nodes["a"].done and line.planners["a"].plan.missing == ["b"]
    assert line.warned("a", "the deadline is long past")


def test_a_one_way_link_is_dropped_at_both_ends_and_does_not_flap():
    line = Line("abc", topology={"kind": "ring"})
    line.lose = lambda sender, receiver, _: sender + receiver == "bc"
    line.wait(2.2)
    assert line.missing() == {"a": "", "b": "", "c": ""}
    assert line.warned("b", "dropped c") and line.warned("c", "dropped b")
    assert not any(line.warned(name, "is back") for name in "abc")


def test_a_link_that_both_ends_dropped_comes_back():
    line = Line("abc", topology={"kind": "ring"})
    line.lose = lambda sender, receiver, body: (
        {sender, receiver} == {"b", "c"} or (isinstance(body, Update) and body.round == 6)
    )
    line.wait(1.2)
    assert [line.nodes[name].membership.dropped() for name in "bc"] == [["c"], ["b"]]
    line.lose = lambda _, __, body: isinstance(body, Update) and body.round == 6
    line.wait(0.3)
    assert [line.nodes[name].membership.dropped() for name in "bc"] == [[], []]
    line.mend()
    line.wait(0.2)
    assert line.missing() == {"a": "", "b": "", "c": ""}


def test_waking_from_a_long_sleep_we_do_not_blame_the_neighbours():
    line = Line("ab")
    line.hold_at(6)
    line.now_s += 5 * TIMEOUT_S
    line.wait(0.2)
    assert line.missing() == {"a": "", "b": ""}


def test_a_root_that_wakes_late_does_not_close_on_the_word_of_those_who_have_left():
    line = Line("ab")
    line.lose = lambda sender, _, body: sender == "b" and isinstance(body, Adopt)
    line.talk()
    ready, root = line.sent[-1][1], line.nodes.pop("a")
    line.wait(2)
    line.nodes["a"] = root
    line.deliver("a", ready)
    line.wait(1.2)
    assert line.missing() == {"a": "b", "b": "a"}


def test_an_epoch_that_could_have_no_successor_is_refused():
    line = Line("ab")
    line.deliver("a", line.nodes["b"].outbox[0][1].model_copy(update={"epoch": 2**53}))
    line.talk()
    assert line.refused["a"] == ["malformed: an epoch that no run can reach"]
    assert line.missing() == {"a": "", "b": ""}


def test_nobody_closes_until_everybody_has_adopted():
    line = Line("abc")
    line.lose = lambda _, receiver, body: receiver == "c" and isinstance(body, Adopt)
    line.wait(0.5)
    assert [bool(node.adopted) for node in line.nodes.values()] == [True, True, False]
    assert not any(node.closed for node in line.nodes.values())


def test_a_close_for_another_decision_is_stale():
    line = Line("ab")
    line.lose = lambda _, __, body: isinstance(body, Close)
    line.talk()
    forged = line.sent[-1][1].model_copy(update={"body": Close(token=bytes(16), reply=False)})
    line.deliver("b", forged)
    assert (line.nodes["b"].closed, line.nodes["b"].counts) == (False, {"stale": 1})


def test_a_close_reaches_past_an_agent_that_restarted_with_its_pledge():
    line = Line("abc")
    line.lose = lambda _, __, body: isinstance(body, Close)
    line.talk()
    token = line.nodes["a"].adopted
    line.start("b", adopted=token)
    line.wait(0.5)
    assert line.nodes["c"].epoch == 1
    line.mend()
    line.wait(0.2)
    assert [(node.done, node.adopted) for node in line.nodes.values()] == [(True, token)] * 3


@pytest.mark.parametrize("waiting", ["", "c"])
def test_an_agent_that_restarts_after_closing_keeps_its_plan_and_tells_the_rest(waiting):
    line = Line("abc")
    line.lose = lambda _, receiver, body: receiver == waiting and isinstance(body, Close)
    line.talk()
    token = line.nodes["a"].adopted
    line.start("b", adopted=token)
    line.nodes["b"].was_final = True
    line.mend()
    line.wait(1.2)
    assert [(node.done, node.adopted) for node in line.nodes.values()] == [(True, token)] * 3


def test_an_old_final_plan_gives_way_to_neighbours_that_want_a_new_one():
    line = Line("abc")
    line.start("b", adopted=bytes(16))
    line.nodes["b"].was_final = True
    line.talk()
    assert line.missing() == {"a": "", "b": "", "c": ""}


def test_when_a_close_never_arrives_both_sides_warn():
    line = Line("ab")
    line.lose = lambda _, __, body: isinstance(body, Close)
    line.wait(1.2)
    assert line.missing() == {"a": "", "b": "a"}
    assert line.warned("a", "b adopted this plan but never confirmed it as final")
    assert line.warned("b", "it may have finished with a plan that we adopted and now give up")


def test_a_neighbour_that_is_rewired_away_is_not_waited_for():
    line = Line("abc")
    line.hold_at(6)
    del line.nodes["c"]
    line.nodes["b"].rewire({"a"}, line.now_s)
    line.talk()
    assert line.missing() == {"a": "c", "b": "c"}
