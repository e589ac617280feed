"""The root's part in a negotiation: it reads the fleet-wide sums, and calls the stop."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from peakmesh_agent.negotiation.plan import relative_gap
from peakmesh_agent.negotiation.proof import LIMIT_SLACK_KW, TIE_BREAK_WEIGHT, Candidate
from peakmesh_agent.negotiation.shared_settings import SharedSettings
from peakmesh_agent.negotiation.stages import Stages
from peakmesh_agent.negotiation.stopping import Stop
from peakmesh_agent.negotiation.sums import BoundSum, CheckSum, FleetTotals
from peakmesh_agent.negotiation.trials import TrialSearch
from peakmesh_agent.negotiation.tuning import (
    PenaltyScale,
    limit_margin_kw,
    slot_prices,
)
from peakmesh_agent.problem.objective import Concession
from peakmesh_protocol.masks import RESOLUTION
from peakmesh_protocol.messages import (
    MAX_KW,
    MAX_NUMBER,
    TOKEN_BYTES,
    Broadcast,
    Decision,
    Status,
    pack,
)
from peakmesh_protocol.tree import FleetSum
from peakmesh_protocol.types import Vector


@dataclass(frozen=True)
class Progress:
    """Bounds in kW, or in a tariff's currency. `upper` is None until a round keeps the limit."""

    round: int
    peak_kw: float
    upper: float | None
    lower: float | None

    @property
    def gap(self) -> float | None:
        """How far above the best possible the best plan so far can be, as a fraction."""
        gap = relative_gap(self.upper, self.lower)
        return None if gap is None else max(gap, 0.0)


class ConvergenceMonitor:
    """Follows one epoch at the root of the tree. It sees only sums, never one agent's term.

    The root's `Planner` makes it when the fleet's totals arrive. Then, in each round, it calls:

    1. `receive` with each sum that is complete. A check is an upper bound and an answer to a
       request for a bound is a lower one. Both go into the `Proof` of its `Stages`.
    2. `decide`, which applies the stopping rule and gives the decision once there is one.
    3. `broadcast` otherwise, which after each new check tells the fleet how to go on.

    A fleet with `stop = "rounds"` sends empty sums. It has no totals and no proof, and adopts the
    latest round that all have reached.
    """

    def __init__(
        self,
        shared: SharedSettings,
        totals: FleetSum,
        *,
        dropped: list[str],
        energy_weight: float,
        billed_kw: float,
        measured: Vector,
    ) -> None:
        """`billed_kw` and `measured` are the root's own, for when no meter takes part."""
        self._shared = shared
        self._members = len(totals.members)
        self._height = totals.height
        self._missing = tuple(sorted({*shared.roster, *dropped} - {*totals.members}))
        self._totals: FleetTotals | None = None
        if len(totals.values):
            slots = shared.horizon.slots
            self._totals = FleetTotals.from_vector(totals.values, slots, len(measured))
        self._billed_kw = billed_kw
        if self._totals and self._totals.meters:
            self._billed_kw = min(max(self._totals.billed_kw, 0), MAX_KW)
            measured = self._totals.measured
        self._measured = pack(measured) or None
        self._objective = shared.objective_of_part(self._members, self._billed_kw, measured)
        # A billed peak is paid whatever we do, and must not hide what can still be saved.
        self._sunk_cost = 0 if shared.live else self._objective.sunk_cost
        self._energy_weight = energy_weight
        self._penalty_scale = PenaltyScale(shared, self._objective, totals)
        self._stages: Stages | None = None  # From the first check on.
        self._multipliers = np.zeros(len(self._objective.allowance))  # The latest check's mean.
        self._checked_round = 0  # The latest round whose check has arrived,
        self._broadcast_round = 0  # and the latest that a broadcast has answered.

    @property
    def concessions(self) -> Mapping[int, Concession] | None:
        """What the root adds to its own share of limits that cannot be met."""
        overload = self._stages.overload if self._stages else None
        return overload.concessions if overload else None

    def receive(self, fleet_sum: FleetSum) -> None:
        if fleet_sum.kind == "check":
            self._checked_round = max(self._checked_round, fleet_sum.round)
            if self._totals:
                slots = len(self._objective.price)
                check = CheckSum.from_vector(fleet_sum.values, slots, self._objective.flow_count)
                self._add_check(fleet_sum.round, check, self._totals)
        elif self._stages:
            answer = BoundSum.from_vector(fleet_sum.values)
            parts = self._stages.bound_requests.answer(self._stages.proof, fleet_sum.round, answer)
            if parts:
                self._penalty_scale.follow_gap(parts)

    def progress(self) -> Progress | None:
        if self._stages is None:
            return None
        best = self._stages.best
        lower = self._stages.lower
        cost_scale = self._objective.cost_scale
        return Progress(
            round=self._checked_round,
            peak_kw=float(best.total_kw.max()),
            upper=None if best.excess_kw or self._stages.overload else best.value * cost_scale,
            lower=min(lower, best.value) * cost_scale if lower > -math.inf else None,
        )

    def decide(self, round_now: int, *, late: bool, time_used: float = 0) -> Decision | None:
        """`round_now` is the root's. No agent can be further ahead than the tree is high."""
        cutoff = self._cutoff(late)
        if self._stages:
            stop = self._stop(self._stages, cutoff, round_now, time_used)
            if stop is None:
                return None
            fields = self._proven_fields(self._stages, stop)
        elif cutoff and self._checked_round:
            fields = {"status": cutoff, "round": self._checked_round}
        else:
            return None
        return Decision(
            token=os.urandom(TOKEN_BYTES),
            rounds=min(round_now + self._height, self._shared.solver.max_rounds),
            members=self._members,
            missing=self._missing,
            billed_kw=self._billed_kw,
            metered=bool(self._totals and self._totals.meters),
            measured=self._measured,
            **fields,
        )

    def broadcast(self) -> Broadcast | None:
        """None if no check has arrived since the last one."""
        checked = self._checked_round
        if checked == self._broadcast_round:
            return None
        self._broadcast_round = checked
        stages = self._stages
        if not (stages and stages.proof.breaking_ties):
            # As low as this, it no longer hinders the proof.
            self._energy_weight = min(self._energy_weight, self._shared.solver.tolerance)
        broadcast = Broadcast(
            judged=checked,
            keep=(checked,),
            members=self._members,
            scale_kw=None,
            thrift=self._energy_weight,
            margin_kw=0.0,
            least_excess=False,
            billed_kw=self._billed_kw,
            measured=self._measured,
        )
        return broadcast.model_copy(update=self._steering(stages)) if stages else broadcast

    def _steering(self, stages: Stages) -> dict[str, Any]:
        """The fields of a `Broadcast` that come from the sums."""
        assert self._totals is not None
        proof = stages.proof
        multipliers = self._multipliers
        prices = []
        if not (stages.overload and stages.overload.narrowing):  # That stage proves nothing.
            last = self._checked_round >= self._shared.solver.max_rounds
            # The check may have come before this stage began.
            allowed = proof.objective.trimmed(multipliers) if stages.search else multipliers
            prices = stages.bound_requests.ask(proof, allowed, self._checked_round, last)
        margin_kw = 0.0
        if stages.overload:
            margin_kw = min(stages.overload.margin_kw, MAX_KW)
        elif proof.objective.limits:
            margin_kw = limit_margin_kw(proof, multipliers, self._sunk_cost)
        if stages.least_excess:  # The rounds then work on another objective than the gap's.
            self._penalty_scale.reset_balance()
        else:
            self._penalty_scale.follow_excess(proof.latest.excess_kw)
        scale_kw = self._penalty_scale.update(
            self._totals.mean_kw, slot_prices(proof.objective, multipliers), self._energy_weight
        )
        return {
            "keep": tuple(stages.adoptable_rounds),
            "scale_kw": scale_kw,
            "margin_kw": margin_kw,
            "least_excess": stages.least_excess,
            "prices": tuple(map(pack, prices)),
            "trial": (pack(stages.search.trial.to_vector()) or None) if stages.search else None,
        }

    def _add_check(self, round_number: int, check: CheckSum, totals: FleetTotals) -> None:
        candidate = Candidate(
            round=round_number,
            flows_kw=check.flows_kw,
            private_cost=check.private_cost,
            relaxation_gap=check.relaxation_gap,
        )
        if self._stages is None:
            self._stages = Stages(
                self._objective,
                candidate,
                None if self._objective.is_exact else TrialSearch(self._objective, totals),
                tolerance=self._shared.solver.tolerance,
                members=self._members,
                breaking_ties=self._energy_weight == TIE_BREAK_WEIGHT,
                averages_multipliers=self._shared.solver.method == "admm",  # In ddpm, agents do.
                live_baseline_kw=totals.uncontrolled_kw if self._shared.live else None,
            )
        objective = self._stages.proof.objective
        mean = check.weighted_multipliers / max(check.estimate_weight, RESOLUTION)
        self._multipliers = objective.project(mean)
        self._add_candidate(self._stages, candidate)

    def _add_candidate(self, stages: Stages, candidate: Candidate) -> None:
        stages.add(candidate.under(stages.proof.objective))

    def _stop(
        self, stages: Stages, cutoff: Status | None, round_now: int, time_used: float
    ) -> Stop | None:
        """`time_used` is the share of `deadline_s` that has passed."""
        return stages.stop(cutoff, self._sunk_cost)

    def _cutoff(self, late: bool) -> Status | None:
        """Why the rounds must end now, proven or not."""
        out_of_rounds = self._broadcast_round >= self._shared.solver.max_rounds
        # The last round's bound is worth the wait, once it is under way.
        if out_of_rounds and not (self._stages and self._stages.bound_requests.pending):
            return "round_limit"
        return "deadline" if late else None

    def _proven_fields(self, stages: Stages, stop: Stop) -> dict[str, Any]:
        """The fields of a `Decision` that come from the sums."""
        assert self._totals is not None
        objective = self._objective
        candidate = stop.candidate
        uncontrolled_kw = self._totals.uncontrolled_kw
        fields = {
            "status": stop.status,
            "round": candidate.round,
            "relaxed": stop.relaxed,
            "total_kw": pack(candidate.total_kw),
            "uncontrolled_peak_kw": float(uncontrolled_kw.max()),
            "uncontrolled_cost": _sendable(objective.cost(uncontrolled_kw)),
        }
        fields["circuits_kw"] = pack(candidate.flows_kw[1:]) or None
        # A live bound includes the loads' private prices, so it is no bound on the bill.
        if not self._shared.live:
            gap = math.inf if candidate.excess_kw else max(candidate.value - stages.lower, 0)
            fields["lower_bound"] = _sendable((candidate.value - gap) * objective.cost_scale)
        elif objective.excess_kw(candidate.total_kw) > LIMIT_SLACK_KW:
            fractions = self._totals.curtailment(candidate.total_kw, objective.limit_kw)
            fields["curtail"] = pack(fractions)
        return fields


def _sendable(value: float) -> float | None:
    return value if abs(value) <= MAX_NUMBER else None
