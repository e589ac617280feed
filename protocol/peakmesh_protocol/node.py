"""One agent's side of one run, with no I/O: messages and the time go in, messages come out.

A run is a series of epochs. Within an epoch the links are fixed and rounds go in lockstep. Any
drop, return or restart opens the next epoch, which floods the fleet and begins the proof anew.
"""

import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from peakmesh_protocol.barrier import Barrier
from peakmesh_protocol.errors import PeerError
from peakmesh_protocol.membership import Membership
from peakmesh_protocol.messages import (
    MAX_COUNT,
    TOKEN_BYTES,
    Adopt,
    Body,
    Close,
    Decision,
    Hello,
    Message,
    Open,
)
from peakmesh_protocol.work import Work, compare_handshakes

_FIRST_RESEND_S = 0.25
_LONGEST_RESEND_S = 2
_RESENDS_PER_TIMEOUT = 16  # At 20 % loss, a live neighbour then looks dead once in 1e11 waits.
_STALL_TIMEOUTS = 3  # An honest neighbour ends its own waits within two.
_OPEN_TIMEOUTS = 2.5  # Shorter, so that round 0 finds a staller before round 1 blames its victims.
_LAST_EPOCH = MAX_COUNT
UNCONFIRMED = "adopted this plan but never confirmed it as final"


class Node:
    """Keeps one agent's rounds in step with its neighbours', through losses and restarts.

    It knows nothing of power: what a round computes is up to its `Work`, the planner. A driver,
    which is the agent's runtime or the simulator, repeats this until `done`:

    1. Pass each message that has arrived to `receive`.
    2. Call `poll`, after any message and at `wake_s` at the latest.
    3. Store the plan, if `adopted` has changed. Neighbours will rely on it once they are told.
    4. Send what is in `outbox`, log the `warnings`, and empty both.

    A run ends in two phases. The root's decision floods the fleet in `Adopt` messages, and each
    agent reports `ready` once its subtree has adopted it. Then the root floods `Close`, which
    makes the plan final. A fault before that opens a new epoch.
    """

    def __init__(
        self,
        name: str,
        neighbours: Iterable[str],
        work: Work,
        *,
        now_s: float,
        timeout_s: float,
        deadline_s: float,
        run: int = 0,
        adopted: bytes | None = None,  # The token of a decision adopted before a restart.
    ) -> None:
        self.name = name
        self.run = run
        self.epoch = 0
        self.adopted = adopted
        self.membership = Membership(neighbours, timeout_s, now_s)
        self.outbox: list[tuple[str, Message]] = []
        self.warnings: list[str] = []
        self.counts: Counter[str] = Counter()
        self.closed = False  # The adopted plan is final.
        self.done = False  # And no neighbour needs us any more.
        self.unconfirmed: set[str] = set()  # Neighbours that have not said that it is final.
        self.was_final = False  # Set it after a restart, if `adopted` had been closed by then.
        self._work = work
        self._timeout_s = timeout_s
        self._boot = os.urandom(TOKEN_BYTES)
        self._give_up_s = now_s + deadline_s + (_STALL_TIMEOUTS + 1) * timeout_s
        self._slowest_resend_s = min(timeout_s / _RESENDS_PER_TIMEOUT, _LONGEST_RESEND_S)
        self._tend_s = now_s  # When to look at the timeouts next, and greet dropped neighbours.
        self._stalled = False  # A stall has already cost this run an epoch.

        # The state of one epoch.
        self._barrier: Barrier[Any] = Barrier([])
        self._boots: dict[str, bytes] = {}  # Each neighbour's, to notice a restart by.
        self._decision: Decision | None = None
        self._parent: str | None = None  # In the tree, once there is a decision.
        self._unready: set[str] = set()  # The children whose subtrees have yet to adopt it.

        # What we last sent to each neighbour and what came before it, in case they were lost.
        self._latest: dict[str, Message] = {}
        self._previous: dict[str, Message] = {}
        self._progress_s = now_s  # When we last had something new to send.
        self._pause_s = 0.0  # Between resends. It doubles with each.
        self._resend_s = now_s

        self._open(0, now_s)

    @property
    def wake_s(self) -> float:
        if self.done:
            return math.inf
        return -math.inf if self._can_advance else min(self._resend_s, self._tend_s)

    def receive(self, sender: str, message: Message, now_s: float) -> None:
        """`sender` is who the link says that it is from. Raises PeerError to drop the message."""
        body = message.body
        if sender not in self.membership:
            raise PeerError("stranger", "it is not a neighbour")
        if message.sender != sender:
            raise PeerError("impostor", f"it claims to be {message.sender}")
        # What is left over from the previous run has that run's horizon, and is no mistake.
        if isinstance(body, Open | Hello) and message.run + 1 != self.run:
            compare_handshakes(self._work.handshake, body.settings)
        if message.run != self.run:
            self.counts["stale"] += 1
        elif isinstance(body, Close) or self.closed:
            self._on_close(sender, body, now_s)
        elif isinstance(body, Hello):
            self.membership.greeted(sender, now_s)
            if body.hears_you:
                self._readmit(sender, message.epoch, now_s)
        else:
            if not isinstance(body, Adopt):
                self._work.check(body)
            if self._is_current(sender, message, now_s):
                if isinstance(body, Adopt):
                    self._on_adopt(sender, body, now_s)
                elif not self._decision:
                    is_new = self._barrier.put(sender, body.round, body)
                    if not is_new:
                        self.counts["repeated"] += 1

    def poll(self, now_s: float) -> None:
        """Runs one round at most, so that a driver stays responsive."""
        if self.done:
            return
        if now_s >= self._tend_s:
            self._tend_links(now_s)
        if self._can_advance:
            self._advance(now_s)
        elif now_s >= self._resend_s:
            self._resend(now_s)

    def rewire(self, neighbours: set[str], now_s: float) -> None:
        if not self.closed and self.membership.rewire(neighbours, now_s):
            self._open(self.epoch + 1, now_s)

    @property
    def round(self) -> int:
        return self._barrier.round

    @property
    def lacking(self) -> list[str]:
        """The neighbours without whose next message this round cannot end."""
        return [] if self._decision or self.closed else self._barrier.awaited()

    @property
    def _can_advance(self) -> bool:
        return self._barrier.complete and not self._decision and not self.closed

    def _is_current(self, sender: str, message: Message, now_s: float) -> bool:
        """Follow the sender into a later epoch, or open one if it has returned or restarted."""
        if not self.membership.heard(sender, now_s):
            self._readmit(sender, message.epoch, now_s)
            return False
        if message.epoch < self.epoch:
            self.counts["stale"] += 1
            return False
        if message.epoch > self.epoch:
            if message.epoch >= _LAST_EPOCH:
                raise PeerError("malformed", "an epoch that no run can reach")
            self._open(message.epoch, now_s)
        if self._boots.setdefault(sender, message.boot) != message.boot:
            self.membership.drop(sender)  # It counts as a return, or a crash loop would never end.
            if self.membership.admit(sender, now_s):
                self.warnings.append(f"{sender} has restarted; the proof begins anew")
                self._open(self.epoch + 1, now_s)
            else:
                self._drop([sender], "it keeps restarting", now_s)
            return False
        return True

    def _readmit(self, sender: str, epoch: int, now_s: float) -> None:
        if self.membership.admit(sender, now_s):
            self.warnings.append(f"{sender} is back; the proof begins anew")
            self._open(max(self.epoch, epoch) + 1, now_s)

    def _open(self, epoch: int, now_s: float) -> None:
        if epoch >= _LAST_EPOCH:  # Only a liar gets here, and no later epoch could be told apart.
            for name in (*self.membership.active(), *self.membership.dropped()):
                self.membership.drop(name, for_good=True)
        self.epoch = min(epoch, _LAST_EPOCH)
        active = self.membership.active()
        self._barrier = Barrier(active)
        self._boots = {}
        self._decision = None
        self._latest = {}
        self._publish(self._work.open(active, self.membership.dropped()), now_s)

    def _advance(self, now_s: float) -> None:
        run_round = self._work.step if self._barrier.round else self._work.start
        outcome = run_round(self._barrier.advance(), now_s)
        if isinstance(outcome, Decision):
            self._adopt(outcome, now_s)
        else:
            self._publish(outcome, now_s)

    def _publish(self, bodies: Mapping[str, Body], now_s: float) -> None:
        self._previous = self._latest
        self._latest = {}
        message = None
        for name, body in bodies.items():
            if message is None or message.body is not body:  # Most neighbours share one.
                message = self._wrap(body)
            self._latest[name] = message
        self.outbox += self._latest.items()
        self._progress_s = now_s
        self._pause_s = min(_FIRST_RESEND_S, self._slowest_resend_s)
        self._resend_s = now_s + self._pause_s

    def _wrap(self, body: Body) -> Message:
        return Message(sender=self.name, run=self.run, boot=self._boot, epoch=self.epoch, body=body)

    def _resend(self, now_s: float) -> None:
        """Repairs losses, and tells neighbours that wait for us that we are alive."""
        self._pause_s = min(2 * self._pause_s, self._slowest_resend_s)
        self._resend_s = now_s + self._pause_s
        if self.closed:
            self.outbox += [(name, self._latest[name]) for name in sorted(self.unconfirmed)]
            return
        if not self._decision and self._previous:
            self.outbox += [(name, self._previous[name]) for name in self._barrier.awaited()]
        self.outbox += self._latest.items()

    def _tend_links(self, now_s: float) -> None:
        self._reopen_if_frozen(now_s)
        absent_s = now_s - self._tend_s
        if absent_s > self._slowest_resend_s:  # We were frozen, or busy.
            self.membership.discount_absence(absent_s, now_s)
            self._progress_s = min(self._progress_s + absent_s, now_s)
        self._tend_s = now_s + self._slowest_resend_s
        if self.closed:
            if now_s - self._progress_s >= self._timeout_s:
                self.warnings.append(doubt(self.unconfirmed))
                self.done = True
            return
        self._apply_timeouts(now_s)
        for name, audible in self.membership.may_return(now_s).items():
            hello = Hello(settings=self._work.handshake, hears_you=audible)
            self.outbox.append((name, self._wrap(hello)))
        if self.was_final and self.adopted:
            close = self._wrap(Close(token=self.adopted, reply=False))
            self.outbox += [(name, close) for name in self.membership.active()]

    def _reopen_if_frozen(self, now_s: float) -> bool:
        """After a long freeze, a `ready` that waited for us may be from one who has moved on."""
        if self.closed or not self._decision or now_s - self._tend_s < self._timeout_s / 2:
            return False
        self._open(self.epoch + 1, now_s)
        return True

    def _apply_timeouts(self, now_s: float) -> None:
        timeouts = (now_s - self._progress_s) / self._timeout_s
        silent = self.membership.silent(now_s)
        if now_s >= self._give_up_s:
            self._drop(self.membership.active(), "the deadline is long past", now_s)
            for name in self.membership.dropped():
                self.membership.drop(name, for_good=True)
        elif silent:
            self._drop(silent, f"nothing valid from it for {self._timeout_s:g} s", now_s)
        elif self.round == 0 and timeouts >= _OPEN_TIMEOUTS:
            self._drop(self._awaited(), "it only repeats old messages", now_s, for_good=True)
        elif timeouts >= _STALL_TIMEOUTS and self._stalled:
            self._drop(self._awaited(), "it holds up the rounds", now_s)
        elif timeouts >= _STALL_TIMEOUTS:
            # Whom we wait for may be waiting too. In round 0 nobody has that excuse.
            self._stalled = True
            self.warnings.append(f"held up by {', '.join(self._awaited())}; the proof begins anew")
            self._open(self.epoch + 1, now_s)

    def _awaited(self) -> list[str]:
        if not self._decision:
            return self._barrier.awaited()
        if self._unready:
            return sorted(self._unready)
        return [self._parent] if self._parent else []

    def _drop(self, names: list[str], why: str, now_s: float, *, for_good: bool = False) -> None:
        keeps_plan = self.was_final and {*self.membership.active()} <= {*names}
        if self.adopted and not keeps_plan:
            why += "; it may have finished with a plan that we adopted and now give up"
        for name in names:
            self.membership.drop(name, for_good=for_good)
            self.warnings.append(f"dropped {name}: {why}")
        if self.adopted and keeps_plan:
            self._close(self.adopted, now_s)  # They finished while we restarted.
        elif names:
            self._open(self.epoch + 1, now_s)

    def _adopt(self, decision: Decision, now_s: float) -> None:
        self._parent, children = self._work.adopt(decision)
        self._decision = decision
        self.adopted = decision.token
        self._unready = set(children)
        self.was_final = False
        self._announce(decision, now_s)

    def _on_adopt(self, sender: str, body: Adopt, now_s: float) -> None:
        if self._reopen_if_frozen(now_s):
            return
        if not self._decision:
            self._adopt(body.decision, now_s)
        if body.decision.token != self.adopted:
            raise PeerError("malformed", "a second decision in one epoch")
        if body.ready and sender in self._unready:
            self._unready.remove(sender)
            if not self._unready:
                self._announce(body.decision, now_s)

    def _announce(self, decision: Decision, now_s: float) -> None:
        if self._unready or self._parent:
            adopt = Adopt(decision=decision, ready=not self._unready)
            self._publish(dict.fromkeys(self.membership.active(), adopt), now_s)
        else:
            self._close(decision.token, now_s)

    def _close(self, token: bytes, now_s: float) -> None:
        active = self.membership.active()
        self.closed = True
        self.done = not active
        self.unconfirmed = set(active)
        self._publish(dict.fromkeys(active, Close(token=token, reply=False)), now_s)

    def _on_close(self, sender: str, body: Body, now_s: float) -> None:
        """A close counts in any epoch: someone may have closed while we were opening the next."""
        if isinstance(body, Close) and body.token != self.adopted:
            self.counts["stale"] += 1
            return
        assert self.adopted is not None
        if not self.closed:
            self._close(self.adopted, now_s)
        elif not (isinstance(body, Close) and body.reply):
            self.outbox.append((sender, self._wrap(Close(token=self.adopted, reply=True))))
        if isinstance(body, Close):
            self.unconfirmed.discard(sender)
            self.done = not self.unconfirmed


def doubt(unconfirmed: Iterable[str]) -> str:
    """The warning for neighbours that never answered our `Close`."""
    return (
        f"{', '.join(sorted(unconfirmed))} {UNCONFIRMED}: "
        "if that was more than a lost message, a part of the fleet may have planned again"
    )
