"""When to ask the fleet for a lower bound, and under which prices."""

import math

import numpy as np

from peakmesh_agent.negotiation.proof import TIE_BREAK_WEIGHT, Bound, Proof
from peakmesh_agent.negotiation.sums import BoundSum
from peakmesh_agent.problem.coupling import SITE, HighestRow
from peakmesh_protocol.masks import RESOLUTION
from peakmesh_protocol.types import Vector

_LONGEST_PAUSE = 3  # Checks between two requests.
_OBJECTIVE_EVERY = 4  # While ties are broken, one request in this many bounds the objective too.
_STALL_DIVISOR = 20  # A bound has stalled if it rose by less than the allowed gap over this.
_TINY_PRICE = 1e-12  # Keeps a divisor above 0.


class BoundRequests:
    """Any multipliers give a lower bound: a constant, plus each load's least cost at their prices.

    The monitor calls `ask` for each broadcast, and `answer` when the sum of those costs comes back.
    A bound costs more than a round, so it is seldom asked for while it cannot end the run.
    """

    def __init__(self, members: int) -> None:
        # By round, the constant term of each bound that was asked for, in the order of its prices.
        self.pending: dict[int, dict[Bound, float]] = {}
        self._members = members
        self._last_value = -math.inf
        self._requests = 0
        self._skipped = 0  # Checks since the last request.
        self._pause = 0  # Checks to skip. It grows while the bound stalls.

    def ask(self, proof: Proof, multipliers: Vector, round_number: int, last: bool) -> list[Vector]:
        """Prices for every agent to find its cheapest schedule under; none, to skip this check."""
        value = proof.tie_broken_value(proof.preferred)
        still_falling = self._last_value - value > proof.allowed_gap(proof.preferred)
        self._last_value = value
        pause = _LONGEST_PAUSE if still_falling else self._pause
        if self._skipped < pause and not last:
            self._skipped += 1
            return []
        self._skipped = 0
        self._requests += 1
        bounds = self._bounds(proof, multipliers, last)
        self.pending[round_number] = {bound: constant for bound, (_, constant) in bounds.items()}
        return [prices for prices, _ in bounds.values()]

    def answer(self, proof: Proof, round_number: int, answer: BoundSum) -> None:
        constants = self.pending.pop(round_number, {})
        if answer.failures:
            return
        awaited: Bound = "with_energy" if proof.breaking_ties else "objective"
        rounding = self._members * RESOLUTION  # The most that fixed point can have added.
        gains: dict[Bound, float] = {}
        for (bound, constant), cost in zip(constants.items(), answer.least_costs, strict=False):
            gains[bound] = proof.raise_bound(bound, constant + cost - rounding)
        gain = max(gains.get(awaited, math.inf), gains.get("excess", 0))
        stalled = gain <= proof.allowed_gap(proof.preferred) / _STALL_DIVISOR
        self._pause = min(self._pause + 1, _LONGEST_PAUSE) if stalled else 0

    def _bounds(
        self, proof: Proof, multipliers: Vector, last: bool
    ) -> dict[Bound, tuple[Vector, float]]:
        """The prices and the constant term of each bound that is worth having now."""
        over_limit = bool(proof.best.excess_kw)
        try_peak_only = self._pause > 0 and self._requests % 2 == 1
        if try_peak_only and not (proof.breaking_ties or over_limit or last):
            multipliers = _at_peak_only(multipliers, proof)
        objective = proof.objective
        prices, constant = objective.bound_terms(multipliers)
        bounds: dict[Bound, tuple[Vector, float]] = {"objective": (prices, constant)}
        of_limits = objective.of_limits(multipliers)
        limit_price = objective.sums(of_limits).max() if over_limit else 0
        if limit_price > 0:
            direction = of_limits / limit_price
            bounds["excess"] = (
                objective.flow_prices(direction),
                -float(direction @ objective.allowance),
            )
        elif proof.breaking_ties:
            with_energy = prices.copy()
            with_energy[SITE] += TIE_BREAK_WEIGHT / len(objective.price)
            bounds["with_energy"] = (with_energy, constant)
            if self._requests % _OBJECTIVE_EVERY != 1 and not last:
                del bounds["objective"]  # For now it only shows progress.
        return bounds


def _at_peak_only(multipliers: Vector, proof: Proof) -> Vector:
    """Only slots at the peak have a price in the end, but it drains slowly from those near it."""
    moved: Vector = np.copy(multipliers)
    for constraint, rows in zip(proof.objective.constraints, proof.objective.rows, strict=True):
        if type(constraint) is HighestRow:
            overrun_kw = constraint.overrun_kw(proof.best.total_kw)
            near_kw = proof.tolerance * max(abs(constraint.rows_kw(proof.best.total_kw).max()), 1)
            kept = (multipliers[rows] + _TINY_PRICE) * (overrun_kw >= overrun_kw.max() - near_kw)
            moved[rows] = kept * (multipliers[rows].sum() / kept.sum())
    return moved
