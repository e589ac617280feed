"""Reads the fleet-wide sums, steers by them, and calls the stop."""

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from peakmesh_agent.negotiation.bound_requests import BoundRequests
from peakmesh_agent.negotiation.fleet_totals import FleetTotals
from peakmesh_agent.negotiation.plan import relative_gap
from peakmesh_agent.negotiation.proof import LIMIT_SLACK_KW, THRIFT, Candidate, Proof
from peakmesh_agent.negotiation.shared_settings import SharedSettings
from peakmesh_protocol.masks import RESOLUTION
from peakmesh_protocol.messages import Broadcast, Decision, Status, pack
from peakmesh_protocol.tree import Total
from peakmesh_protocol.types import Vector

_FADE = 0.6  # Of the price of thrift, per check, once ties are broken.
_WIDE = 0.6  # Prices that spread over this share of the slots get the full penalty.
_PATIENCE = 200  # Rounds with no plan under the site limit before the goal becomes finding one.
_MARGIN_SHARE = 0.4  # Of the tolerance, that aiming under the site limit may cost.


@dataclass(frozen=True)
class Progress:
    """In kW, or in money under a tariff. `upper` is None until a round keeps the site limit."""

    round: int
    peak_kw: float
    upper: float | None
    lower: float | None

    @property
    def gap(self) -> float | None:
        """How far above the best possible the best plan so far can be, as a fraction."""
        gap = relative_gap(self.upper, self.lower)
        return None if gap is None else max(gap, 0.0)


def first_thrift(shared: SharedSettings, breaks_ties: bool) -> float:
    """Ties in the peak matter only where energy has no price of its own."""
    if not breaks_ties or shared.live:
        return 0
    proving = shared.solver.stop == "gap"
    return THRIFT if proving and not shared.objective.price.any() else shared.solver.tolerance


class ConvergenceMonitor:
    def __init__(
        self,
        shared: SharedSettings,
        total: Total,
        dropped: list[str],
        thrift: float,
        billed_kw: float,
    ) -> None:
        """`billed_kw` is the root's own idea of the billed peak, for when no meter takes part."""
        self._shared, self._members, self._height = shared, len(total.members), total.height
        self._missing = tuple(sorted({*shared.roster, *dropped} - {*total.members}))
        self._census = census = FleetTotals.of(total.values) if len(total.values) else None
        self._billed_kw = (
            min(max(census.billed_kw, 0), 1e9) if census and census.meters else billed_kw
        )
        self._objective = shared.objective_of_part(self._members, self._billed_kw)
        # A billed peak is paid whatever we do, and must not hide what can still be saved.
        self._sunk = 0 if shared.live else self._objective.sunk_cost
        self._thrift, self._scale_kw = thrift, math.inf
        self._proof: Proof | None = None  # There is none if the fleet stops by rounds.
        self._bound_requests = BoundRequests(self._members)
        self._judged = self._steered = 0

    def take(self, total: Total) -> None:
        if total.kind == "check":
            self._judged = max(self._judged, total.round)
            if self._census:
                self._take_check(total.round, total.values)
        elif self._proof:
            self._bound_requests.answer(self._proof, total.round, total.values)

    def progress(self) -> Progress | None:
        if (proof := self._proof) is None:
            return None
        best, cost_scale, lower = proof.best, self._objective.cost_scale, proof.lower["goal"]
        return Progress(
            self._judged,
            float(best.total_kw.max()),
            None if best.excess_kw else best.value * cost_scale,
            min(lower, best.value) * cost_scale if lower > -math.inf else None,
        )

    def decide(self, round_now: int, late: bool) -> Decision | None:
        """`round_now` is the root's. No agent can be further ahead than the tree is high."""
        max_rounds, proof = self._shared.solver.max_rounds, self._proof
        # The last round's bound is worth the wait, once it is under way.
        spent = self._steered >= max_rounds and not self._bound_requests.pending
        limit: Status | None = "round_limit" if spent else "deadline" if late else None
        if proof and (verdict := self._verdict(proof, limit)):
            fields = verdict
        elif limit and self._judged:
            fields = {"status": limit, "round": self._judged}
        else:
            return None
        return Decision(
            token=os.urandom(16),
            rounds=min(round_now + self._height, max_rounds),
            members=self._members,
            missing=self._missing,
            billed_kw=self._billed_kw,
            metered=bool(self._census and self._census.meters),
            **fields,
        )

    def steer(self) -> Broadcast | None:
        if self._judged == self._steered:
            return None
        self._steered, proof = self._judged, self._proof
        if not (proof and proof.thrifty):
            self._thrift = max(
                _FADE * self._thrift, min(self._thrift, self._shared.solver.tolerance)
            )
        keep, scale_kw, margin_kw, least_excess, prices = {self._judged}, None, 0.0, False, []
        if proof and self._census:
            keep, scale_kw = {proof.best.round, proof.choice.round}, self._scale(self._census)
            last = self._judged >= self._shared.solver.max_rounds
            prices = self._bound_requests.ask(proof, self._multipliers, self._judged, last)
            if self._objective.limited:
                margin_kw = self._margin(proof)
                overdue = bool(proof.best.excess_kw) and self._judged >= _PATIENCE
                least_excess = overdue or proof.limit_is_unreachable
        return Broadcast(
            judged=self._judged,
            keep=tuple(keep),
            members=self._members,
            scale_kw=scale_kw,
            thrift=self._thrift,
            margin_kw=margin_kw,
            least_excess=least_excess,
            billed_kw=self._billed_kw,
            prices=tuple(map(pack, prices)),
        )

    def _take_check(self, round_number: int, values: Vector) -> None:
        objective, (own_cost, relaxation_gap, influence) = self._objective, values[:3].tolist()
        rows = values[3:].reshape(-1, len(objective.price))
        total_kw, self._multipliers = (
            rows[0],
            objective.multipliers(rows[1:] / max(influence, RESOLUTION)),
        )
        excess_kw = excess if (excess := objective.excess_kw(total_kw)) > LIMIT_SLACK_KW else 0
        candidate = Candidate(
            round_number, total_kw, objective.value(total_kw) + own_cost, excess_kw, relaxation_gap
        )
        if self._proof is None:
            self._proof = Proof(
                objective, self._shared.solver.tolerance, self._thrift == THRIFT, candidate
            )
        self._proof.offer(candidate)

    def _scale(self, census: FleetTotals) -> float:
        """What penalties are proportional to: kilowatts over prices, and more on a long graph."""
        price = self._objective.price
        stakes = self._multipliers.sum() + np.abs(price - np.median(price)).sum() + self._thrift
        stakes = min(max(stakes, 0.3 if self._shared.live else 0.01), 1)
        scale_kw = census.mean_kw / stakes * max(self._height / 3, 1) ** 0.75
        # If few slots set the peak, their prices have far to go, and the penalty only holds them.
        prices = self._multipliers.sum(axis=0) + 1e-9 / len(price)
        spread = prices.sum() ** 2 / (prices @ prices) / len(price)
        scale_kw = min(max(scale_kw * min(spread / _WIDE, 1), 1e-5), 1e8)
        if not 0.5 < scale_kw / self._scale_kw < 2:
            # Rounded to a power of √2: in a fleet of equal loads, the mean is everyone's size.
            self._scale_kw = float(2 ** (np.rint(2 * np.log2(scale_kw)) / 2))
        return self._scale_kw

    def _margin(self, proof: Proof) -> float:
        """Iterates reach the site limit from both sides, so they aim a little under it."""
        most_kw = 0.01 * max(float(np.abs(proof.best.total_kw).max()), 1e-3)
        price = max(float(self._multipliers[1].sum()), 1e-9)
        return min(most_kw, _MARGIN_SHARE * proof.allowed(proof.best, self._sunk) / price, 1e9)

    def _verdict(self, proof: Proof, limit: Status | None) -> dict[str, Any] | None:
        best, choice = proof.best, proof.choice
        if not proof.thrifty and proof.gap(choice) <= proof.allowed(choice, self._sunk):
            return self._describe(proof, choice, "optimal")
        if proof.limit_is_unreachable:
            gap_kw = best.excess_kw - proof.lower["excess"]
            if limit or gap_kw <= proof.tolerance * max(abs(best.total_kw.max()), 1):
                return self._describe(proof, best, "limit_unreachable")
        # No later round can close a gap that only burning energy in a battery would close.
        relaxed = best.relaxation_gap > proof.allowed(best, self._sunk) / 2
        relaxed = relaxed and proof.gap(best) - best.relaxation_gap <= proof.allowed(best)
        if not (limit or relaxed):
            return None
        for candidate in (choice, best):
            if proof.gap(candidate) <= proof.allowed(candidate):
                return self._describe(proof, candidate, "optimal")
        return self._describe(proof, best, limit or "round_limit") | {"relaxed": relaxed}

    def _describe(self, proof: Proof, candidate: Candidate, status: Status) -> dict[str, Any]:
        objective, census, total_kw = self._objective, self._census, candidate.total_kw
        assert census is not None
        fields = {
            "status": status,
            "round": candidate.round,
            "total_kw": pack(total_kw),
            "uncontrolled_peak_kw": float(census.uncontrolled_kw.max()),
            "uncontrolled_cost": _sendable(
                objective.value(census.uncontrolled_kw) * objective.cost_scale
            ),
        }
        if self._shared.live:  # Its bound includes the loads' own prices, so it is not the bill's.
            if candidate.excess_kw:
                fields["curtail"] = pack(census.curtailment(total_kw, objective.allowance[1]))
        else:
            fields["lower_bound"] = _sendable(
                (candidate.value - proof.gap(candidate)) * objective.cost_scale
            )
        return fields


def _sendable(value: float) -> float | None:
    return value if abs(value) <= 1e18 else None
