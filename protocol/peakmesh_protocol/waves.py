"""One agent's side of the fast loop's waves, with no I/O."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Protocol

from peakmesh_protocol.types import Vector
from peakmesh_protocol.wave_messages import Bid, Grant, Poll, WaveBody, WaveMessage
from peakmesh_protocol.wave_sum import WaveSum, total_of


class WaveWork(Protocol):
    """What the waves are for."""

    def bid(self, children: list[Bid], now_s: float) -> Bid:
        """Our own bid plus our children's."""

    def due(self, now_s: float) -> tuple[str, Vector]:
        """Our term of the masked sum, and a label for what it covers, which all must share."""

    def decide(self, total: Bid, due: Vector | None, now_s: float) -> Grant | None:
        """At the root only. `due` is the sum, if it was asked for and has come out whole."""

    def accept(
        self, grant: Grant, children: list[Bid], polled_s: float, now_s: float
    ) -> list[Grant]:
        """Take our own part of a grant, and return each child's."""


@dataclass
class _Wave:
    number: int
    poll: Poll  # As we passed it on.
    polled_s: float
    unanswered: set[str]  # Neighbours that have not yet said whether they are our children.
    sum: WaveSum | None  # If the root has asked for it.
    children: set[str] = field(default_factory=set)
    bids: dict[str, Bid] = field(default_factory=dict)
    has_bid: bool = False
    has_grant: bool = False


class Waves:
    """An echo algorithm: a poll floods out from the root, bids add up towards it, grants come back.

    Each wave builds a tree of its own, so nothing has to be repaired after a fault. An agent passes
    the first poll that it gets to all its neighbours, naming the sender as its parent. It then
    knows its children from their polls, and bids once they all have. A neighbour that does not
    answer within `answer_s` is left out, and is not waited for again until it has spoken.

    The root calls `start`. Everyone calls `receive` for each message and `poll` at `wake_s`, and
    then sends what is in `outbox`. Nothing is sent twice: the next wave makes up for a loss.
    """

    def __init__(self, name: str, work: WaveWork, *, answer_s: float, forget_s: float) -> None:
        self.neighbours: list[str] = []
        self.outbox: list[tuple[str, WaveMessage]] = []
        self._name = name
        self._work = work
        self._answer_s = answer_s
        self._forget_s = forget_s  # After this long without a wave, any root is believed.
        self._silent: set[str] = set()
        self._wave: _Wave | None = None

    @property
    def wake_s(self) -> float:
        wave = self._wave
        return wave.polled_s + self._answer_s if wave and wave.unanswered else math.inf

    @property
    def collecting(self) -> bool:
        """Whether bids for the latest wave are still awaited."""
        return self._wave is not None and not self._wave.has_bid

    def outranked_until_s(self, rank: int) -> float:
        """Until when another root, which goes before us, counts as alive."""
        wave = self._wave
        if wave and _rank(wave.poll) < (rank, self._name):
            return wave.polled_s + self._forget_s
        return -math.inf

    def start(self, now_s: float, *, rank: int, asks_due: bool = False) -> None:
        # Numbered by the clock, so that the numbers go on rising when the root restarts.
        number = max(int(1000 * now_s), self._wave.number + 1 if self._wave else 0)
        poll = Poll(root=self._name, rank=rank, parent=None)
        self._join(min(number, 2**53), poll, asks_due, now_s)
        self.poll(now_s)

    def receive(self, sender: str, message: WaveMessage, now_s: float) -> None:
        self._silent.discard(sender)
        body = message.body
        if isinstance(body, Poll) and self._is_news(message.wave, body, now_s):
            poll = Poll(root=body.root, rank=body.rank, parent=sender)
            self._join(message.wave, poll, body.secret is not None, now_s)
        wave = self._wave
        if wave is None or message.wave != wave.number:
            return
        if isinstance(body, Grant):
            if sender == wave.poll.parent and wave.has_bid:
                self._pass_down(wave, body, now_s)
        elif not wave.has_bid:
            self._note_answer(wave, sender, body)
            self.poll(now_s)

    def poll(self, now_s: float) -> None:
        wave = self._wave
        if wave is None or wave.has_bid:
            return
        if now_s >= wave.polled_s + self._answer_s:
            self._silent |= wave.unanswered
            wave.unanswered.clear()
        if wave.unanswered or wave.children - wave.bids.keys():
            return
        wave.has_bid = True
        wave.bids = dict(sorted(wave.bids.items()))  # Sums must not depend on the order of arrival.
        total = self._work.bid(list(wave.bids.values()), now_s)
        if wave.sum:
            due = wave.sum.add(*self._work.due(now_s), [bid.due for bid in wave.bids.values()])
            total = total.model_copy(update={"due": due})
        if wave.poll.parent is not None:
            self._send([wave.poll.parent], wave, total)
            return
        grant = self._work.decide(total, total_of(total.due, total.members), now_s)
        if grant is not None:
            self._pass_down(wave, grant, now_s)

    def _is_news(self, number: int, poll: Poll, now_s: float) -> bool:
        wave = self._wave
        if poll.root == self._name:
            return False
        if wave is None or not 0 <= now_s - wave.polled_s < self._forget_s:
            return True
        if poll.root == wave.poll.root:
            return number > wave.number
        return _rank(poll) < _rank(wave.poll)

    def _join(self, number: int, poll: Poll, asks_due: bool, now_s: float) -> None:
        masked = WaveSum(self._name, self.neighbours) if asks_due else None
        self._wave = wave = _Wave(number, poll, now_s, {*self.neighbours} - self._silent, masked)
        if masked is None:
            self._send(self.neighbours, wave, poll)
            return
        for name, secret in masked.ours.items():
            own = Poll(root=poll.root, rank=poll.rank, parent=poll.parent, secret=secret)
            self._send([name], wave, own)

    def _note_answer(self, wave: _Wave, sender: str, body: Poll | Bid) -> None:
        if isinstance(body, Poll) and body.root != wave.poll.root:
            return  # Another leader's wave has the same number.
        wave.unanswered.discard(sender)
        if isinstance(body, Bid):
            wave.bids[sender] = body
            return
        if body.parent == self._name:
            wave.children.add(sender)
        if wave.sum and body.secret:
            wave.sum.theirs[sender] = body.secret

    def _pass_down(self, wave: _Wave, grant: Grant, now_s: float) -> None:
        if wave.has_grant:
            return
        wave.has_grant = True
        grants = self._work.accept(grant, list(wave.bids.values()), wave.polled_s, now_s)
        for child, part in zip(wave.bids, grants, strict=True):
            self._send([child], wave, part)

    def _send(self, receivers: Iterable[str], wave: _Wave, body: WaveBody) -> None:
        message = WaveMessage(wave=wave.number, body=body)
        self.outbox += [(receiver, message) for receiver in receivers]


def _rank(poll: Poll) -> tuple[int, str]:
    """The lesser goes first."""
    return poll.rank, poll.root
