"""The root's part in a negotiation: it reads the fleet-wide sums, and calls the stop."""

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from peakmesh_agent.negotiation.bound_requests import BoundRequests
from peakmesh_agent.negotiation.plan import relative_gap
from peakmesh_agent.negotiation.proof import LIMIT_SLACK_KW, TIE_BREAK_WEIGHT, Candidate, Proof
from peakmesh_agent.negotiation.shared_settings import SharedSettings
from peakmesh_agent.negotiation.stopping import Stop, should_stop
from peakmesh_agent.negotiation.sums import BoundSum, CheckSum, FleetTotals
from peakmesh_agent.negotiation.tuning import PenaltyScale, decayed_energy_weight, limit_margin_kw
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

# After this many rounds with no plan under the site limit, the fleet minimises the excess instead.
_ROUNDS_TO_MEET_LIMIT = 200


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
       request for a bound is a lower one. Both go into the `Proof`.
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
    ) -> None:
        """`billed_kw` is the root's own idea of the billed peak, for when no meter takes part."""
        self._shared = shared
        self._members = len(totals.members)
        self._height = totals.height
        self._missing = tuple(sorted({*shared.roster, *dropped} - {*totals.members}))
        self._totals = FleetTotals.from_vector(totals.values) if len(totals.values) else None
        self._billed_kw = billed_kw
        if self._totals and self._totals.meters:
            self._billed_kw = min(max(self._totals.billed_kw, 0), MAX_KW)
        self._objective = shared.objective_of_part(self._members, self._billed_kw)
        # A billed peak is paid whatever we do, and must not hide what can still be saved.
        self._sunk_cost = 0 if shared.live else self._objective.sunk_cost
        self._energy_weight = energy_weight
        self._penalty_scale = PenaltyScale(self._objective.price, self._height, live=shared.live)
        self._bound_requests = BoundRequests(self._members)
        self._proof: Proof | None = None  # From the first check on.
        self._multipliers = np.zeros(self._objective.weight.shape)  # The latest check's mean.
        self._checked_round = 0  # The latest round whose check has arrived,
        self._broadcast_round = 0  # and the latest that a broadcast has answered.

    def receive(self, fleet_sum: FleetSum) -> None:
        if fleet_sum.kind == "check":
            self._checked_round = max(self._checked_round, fleet_sum.round)
            if self._totals:
                check = CheckSum.from_vector(fleet_sum.values, len(self._objective.price))
                self._add_check(fleet_sum.round, check)
        elif self._proof:
            answer = BoundSum.from_vector(fleet_sum.values)
            self._bound_requests.answer(self._proof, fleet_sum.round, answer)

    def progress(self) -> Progress | None:
        if self._proof is None:
            return None
        best = self._proof.best
        lower = self._proof.lower["objective"]
        cost_scale = self._objective.cost_scale
        return Progress(
            round=self._checked_round,
            peak_kw=float(best.total_kw.max()),
            upper=None if best.excess_kw else best.value * cost_scale,
            lower=min(lower, best.value) * cost_scale if lower > -math.inf else None,
        )

    def decide(self, round_now: int, *, late: bool) -> Decision | None:
        """`round_now` is the root's. No agent can be further ahead than the tree is high."""
        cutoff = self._cutoff(late)
        if self._proof:
            stop = should_stop(self._proof, cutoff, self._sunk_cost)
            if stop is None:
                return None
            fields = self._proven_fields(self._proof, stop)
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
            **fields,
        )

    def broadcast(self) -> Broadcast | None:
        """None if no check has arrived since the last one."""
        checked = self._checked_round
        if checked == self._broadcast_round:
            return None
        self._broadcast_round = checked
        proof = self._proof
        solver = self._shared.solver
        if not (proof and proof.breaking_ties):
            self._energy_weight = decayed_energy_weight(self._energy_weight, solver.tolerance)
        adoptable_rounds = {checked}
        scale_kw = None
        prices = []
        margin_kw = 0.0
        least_excess = False
        if proof and self._totals:
            adoptable_rounds = {proof.best.round, proof.preferred.round}
            scale_kw = self._penalty_scale.update(
                self._totals.mean_kw, self._multipliers, self._energy_weight
            )
            last = checked >= solver.max_rounds
            prices = self._bound_requests.ask(proof, self._multipliers, checked, last)
            if self._objective.limited:
                margin_kw = limit_margin_kw(proof, self._multipliers, self._sunk_cost)
                overdue = bool(proof.best.excess_kw) and checked >= _ROUNDS_TO_MEET_LIMIT
                least_excess = overdue or proof.limit_is_unreachable
        return Broadcast(
            judged=checked,
            keep=tuple(adoptable_rounds),
            members=self._members,
            scale_kw=scale_kw,
            thrift=self._energy_weight,
            margin_kw=margin_kw,
            least_excess=least_excess,
            billed_kw=self._billed_kw,
            prices=tuple(map(pack, prices)),
        )

    def _add_check(self, round_number: int, check: CheckSum) -> None:
        objective = self._objective
        mean = check.weighted_multipliers / max(check.estimate_weight, RESOLUTION)
        self._multipliers = objective.project(mean)
        excess_kw = objective.excess_kw(check.power_kw)
        candidate = Candidate(
            round=round_number,
            total_kw=check.power_kw,
            value=objective.value(check.power_kw) + check.private_cost,
            excess_kw=excess_kw if excess_kw > LIMIT_SLACK_KW else 0,
            relaxation_gap=check.relaxation_gap,
        )
        if self._proof is None:
            tolerance = self._shared.solver.tolerance
            breaking_ties = self._energy_weight == TIE_BREAK_WEIGHT
            self._proof = Proof(objective, tolerance, candidate, breaking_ties=breaking_ties)
        self._proof.add(candidate)

    def _cutoff(self, late: bool) -> Status | None:
        """Why the rounds must end now, proven or not."""
        out_of_rounds = self._broadcast_round >= self._shared.solver.max_rounds
        # The last round's bound is worth the wait, once it is under way.
        if out_of_rounds and not self._bound_requests.pending:
            return "round_limit"
        return "deadline" if late else None

    def _proven_fields(self, proof: Proof, stop: Stop) -> dict[str, Any]:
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
        # A live bound includes the loads' private prices, so it is no bound on the bill.
        if not self._shared.live:
            lower = candidate.value - proof.gap(candidate)
            fields["lower_bound"] = _sendable(lower * objective.cost_scale)
        elif candidate.excess_kw:
            fractions = self._totals.curtailment(candidate.total_kw, objective.limit_kw)
            fields["curtail"] = pack(fractions)
        return fields


def _sendable(value: float) -> float | None:
    return value if abs(value) <= MAX_NUMBER else None
