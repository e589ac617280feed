"""Joins a load's bidder and the root's regulator to the waves, and starts each wave."""

import math
from collections.abc import Sequence
from typing import Protocol

from peakmesh_agent.control.deadlines import DueRequests, due_times_s
from peakmesh_agent.control.estimators.base import StateEstimator
from peakmesh_agent.control.regulation.branches import Branch
from peakmesh_agent.control.regulation.curves import add_bids, divide_grant
from peakmesh_agent.control.regulation.regulator import Regulator
from peakmesh_agent.control.regulation.timing import Timing
from peakmesh_agent.control.replanning import RecedingHorizonController
from peakmesh_agent.control.slot_plan import SlotPlan
from peakmesh_protocol.types import Vector
from peakmesh_protocol.wave_messages import Bid, BranchBid, BranchGrant, Curve, Draw, Grant
from peakmesh_protocol.waves import Waves

_SITE_METER, _CIRCUIT_METER, _LOAD = range(3)


class Participant(Protocol):
    """A load's or a meter's part in a wave."""

    def bid(self, plan: SlotPlan, now_s: float) -> BranchBid: ...

    def accept(self, grant: BranchGrant, plan: SlotPlan, polled_s: float, now_s: float) -> None: ...


class FastLoop:
    """The `WaveWork` of one agent.

    The site's meter leads: it starts a wave on each reading, at the start of each slot, and at
    least once a period. In case the fleet has none, a circuit's meter does so while it hears no
    better leader, and so does the least name.
    """

    def __init__(
        self,
        estimator: StateEstimator,
        branch: Branch,
        participant: Participant | None,
        regulator: Regulator,
        replanner: RecedingHorizonController,
        timing: Timing,
    ) -> None:
        name = estimator.load.name
        self.waves = Waves(name, self, answer_s=timing.answer_s, forget_s=3 * timing.period_s)
        self.granted_s = -math.inf  # When the last grant came, or was made.
        self.grants = 0
        self.leads = False  # Whether the last wave that we bid in ended with us.
        self._name = name
        self._estimator = estimator
        self._branch = branch.name
        self._participant = participant
        self._regulator = regulator
        self._replanner = replanner
        self._timing = timing
        self._rank = _LOAD
        if branch.is_meter:
            self._rank = _CIRCUIT_METER if branch.circuit else _SITE_METER
        self._roster: Sequence[str] = ()
        self._may_lead = False
        self._started_s = -math.inf
        self._due_s = -math.inf
        self._requests = DueRequests()
        self._following_up = False
        self._own_bid = Bid(members=1, branches={})

    @property
    def roster(self) -> Sequence[str]:
        return self._roster

    @roster.setter
    def roster(self, names: Sequence[str]) -> None:
        self._roster = names
        self._may_lead = self._rank < _LOAD or self._name <= min(names)

    @property
    def wake_s(self) -> float:
        return min(self.waves.wake_s, self._next_wave_s)

    def running(self, now_s: float) -> bool:
        return self.grants > 0 and 0 <= now_s - self.granted_s <= self._timing.lapse_s

    def hurry(self) -> None:
        """Asks for a wave as soon as the last has ended."""
        self._due_s = -math.inf

    def poll(self, now_s: float) -> None:
        if now_s < self._started_s:  # The clock was set back.
            self._started_s = self._due_s = -math.inf
            self._requests = DueRequests()
        if self._estimator.by_deadlines and not self.running(now_s):
            self._estimator.by_deadlines = False
        self.waves.poll(now_s)
        if now_s >= self._next_wave_s:
            slot_ends_s = self._replanner.plan_at(now_s).end_s
            self._started_s = now_s
            self._due_s = min(now_s + self._timing.period_s, slot_ends_s)
            asks_due = self._wants_due(now_s)
            self._requests.note_wave(asks_due, now_s, slot_ends_s)
            self.waves.start(now_s, rank=self._rank, asks_due=asks_due)

    def bid(self, children: list[Bid], now_s: float) -> Bid:
        self.leads = False
        plan = self._replanner.plan_at(now_s)
        own = self._participant.bid(plan, now_s) if self._participant else _fixed_bid(plan)
        opted_out = plan.setpoint is not None and plan.setpoint.source == "opted_out"
        by_deadlines = plan.slots_are_alike and self._estimator.needs_no_plan and not opted_out
        by_deadlines &= now_s >= self._requests.given_up_until_s
        self._own_bid = Bid(members=1, branches={self._branch: own}, by_deadlines=by_deadlines)
        return add_bids([self._own_bid, *children])

    def due(self, now_s: float) -> tuple[str, Vector]:
        plan = self._replanner.plan_at(now_s)
        times_s = due_times_s(self._replanner.slots, now_s)
        return f"due {round(plan.start_s)}", self._estimator.due_kwh(plan, times_s, now_s)

    def decide(self, total: Bid, due: Vector | None, now_s: float) -> Grant | None:
        self.leads = True
        self._requests.note_answer(due is not None, now_s)
        plan = self._replanner.plan_at(now_s)
        grant = self._regulator.decide(total, due, plan, self._roster, now_s)
        # At most every other wave is an extra one.
        is_urgent = self._regulator.raises_wait or self._wants_due(now_s)
        self._following_up = is_urgent and not self._following_up
        if self._following_up:
            self.hurry()
        return grant

    def accept(
        self, grant: Grant, children: list[Bid], polled_s: float, now_s: float
    ) -> list[Grant]:
        own, *others = divide_grant(grant, [self._own_bid, *children])
        self.granted_s = now_s
        self.grants += 1
        self._estimator.by_deadlines = grant.by_deadlines
        if self._participant and self._branch in own.branches:
            plan = self._replanner.plan_at(now_s)
            self._participant.accept(own.branches[self._branch], plan, polled_s, now_s)
        return others

    def _wants_due(self, now_s: float) -> bool:
        """Whether the peak must rise matters only while it holds cars back."""
        wave = self._regulator.last_wave
        return wave.by_deadlines and "billed_peak" in wave.causes and now_s >= self._requests.next_s

    @property
    def _next_wave_s(self) -> float:
        if not self._may_lead:
            return math.inf
        pause_s = self._timing.wave_s if self.waves.collecting else self._timing.gap_s
        rested_s = self._started_s + pause_s if self._started_s > -math.inf else -math.inf
        return max(self._due_s, rested_s, self.waves.outranked_until_s(self._rank))


def _fixed_bid(plan: SlotPlan) -> BranchBid:
    """A load that cannot be controlled is taken to draw what its series says."""
    power_kw = float(plan.wanted_kw[0])
    most_kw = float(plan.wanted_kw.max())
    draw = Draw(
        likely_kw=power_kw,
        least_kw=power_kw,
        most_kw=power_kw,
        committed_kw=power_kw,
        planned_kw=power_kw,
        fallback_kw=most_kw,
    )
    return BranchBid(now=Curve(floor_kw=power_kw), fallback=Curve(floor_kw=most_kw), draw=draw)
