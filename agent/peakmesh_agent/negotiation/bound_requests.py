"""When to ask the fleet for a lower bound, and under which prices."""

from dataclasses import dataclass
from itertools import cycle
from typing import NamedTuple

import numpy as np

from peakmesh_agent.negotiation.proof import TIE_BREAK_WEIGHT, Bound, Candidate, Proof
from peakmesh_agent.negotiation.sums import BoundSum
from peakmesh_agent.problem.coupling import SITE, HighestRow
from peakmesh_protocol.masks import RESOLUTION
from peakmesh_protocol.types import Vector

_AVERAGING = 12  # The mean multipliers cover about the last 1/_AVERAGING of the checks.
_NEAR_GAPS = 2  # A bound is asked for out of turn if it may leave only this many awaited gaps.
_PEAK_WIDTHS = (1, 20, 5)  # In turn, a row within this many tolerances of the peak is at it.
_LEAST_PROMISE = 0.5  # Of the allowed gap, that pricing only the peak must stand to gain.
_TINY_PRICE = 1e-12  # Keeps a divisor above 0.


class GapParts(NamedTuple):
    """A checked round's gap, split where the Lagrangian of its schedules and prices lies."""

    mispriced: float  # Above that: rows have a price though they are under the peak.
    misplaced: float  # Below it: loads draw in other slots than their cheapest.


class _Terms(NamedTuple):
    """A bound is the constant, plus each load's least cost at the prices."""

    prices: Vector
    constant: float

    def lagrangian(self, candidate: Candidate) -> float:
        """With the candidate's cost in place of the least. The bound cannot be higher."""
        cost = float(np.vdot(self.prices, candidate.flows_kw))
        return self.constant + cost + candidate.private_cost


@dataclass(frozen=True)
class _Request:
    constants: dict[Bound, float]  # In the order of the prices.
    # If the answer will split the gap: by which bound, the Lagrangian, and the part above that.
    split: tuple[Bound, float, float] | None = None


class BoundRequests:
    """Any multipliers give a lower bound, and the root chooses them.

    The monitor calls `ask` for each broadcast, and `answer` when the sum of the loads' least costs
    comes back. A bound costs more than a round. So only every other check gets one at the fleet's
    mean multipliers, and those between get one if it promises something.
    """

    def __init__(self, members: int, *, averaging: bool) -> None:
        """Without `averaging`, the multipliers that `ask` gets are an average already."""
        self.pending: dict[int, _Request] = {}  # By round.
        self._members = members
        self._averaging = averaging
        self._checks = 0
        self._mean = np.zeros(0)
        self._peak_widths = cycle(_PEAK_WIDTHS)

    def ask(self, proof: Proof, multipliers: Vector, round_number: int, last: bool) -> list[Vector]:
        """Prices for every agent to find its cheapest schedule under; none, to skip this check."""
        self._checks += 1
        if self._averaging and self._checks > _AVERAGING:
            self._mean = self._mean + _AVERAGING / self._checks * (multipliers - self._mean)
        else:
            self._mean = multipliers
        in_turn = last or self._checks % 2 == 1
        bounds = self._bounds(proof, in_turn=in_turn, last=last)
        if bounds:
            constants = {bound: terms.constant for bound, terms in bounds.items()}
            split = _split(proof, bounds) if in_turn else None
            self.pending[round_number] = _Request(constants, split)
        return [terms.prices for terms in bounds.values()]

    def answer(self, proof: Proof, round_number: int, answer: BoundSum) -> GapParts | None:
        request = self.pending.pop(round_number, None)
        if request is None or answer.failures:
            return None
        rounding = self._members * RESOLUTION  # The most that fixed point can have added.
        lower: dict[Bound, float] = {}
        for (bound, constant), cost in zip(
            request.constants.items(), answer.least_costs, strict=False
        ):
            lower[bound] = constant + cost - rounding
            proof.raise_bound(bound, lower[bound])
        if request.split is None:
            return None
        bound, lagrangian, mispriced = request.split
        return GapParts(mispriced, misplaced=lagrangian - lower[bound])

    def _bounds(self, proof: Proof, *, in_turn: bool, last: bool) -> dict[Bound, _Terms]:
        """Those that are worth having now."""
        objective = proof.objective
        plain = _Terms(*objective.bound_terms(self._mean))
        excess = self._excess_terms(proof) if proof.best.excess_kw else None
        if excess:
            return {"objective": plain, "excess": excess} if in_turn else {}
        if proof.breaking_ties:
            prices = plain.prices.copy()
            prices[SITE] += TIE_BREAK_WEIGHT / len(objective.price)
            with_energy = _Terms(prices, plain.constant)
            if not in_turn:
                return {"with_energy": with_energy} if _may_suffice(proof, with_energy) else {}
            # The objective's own bound is for a plan that is cut short, or ready when ties are.
            at_peak = None if last or self._checks % 8 == 1 else self._at_peak_terms(proof, plain)
            return {"objective": at_peak or plain, "with_energy": with_energy}
        if in_turn:
            return {"objective": plain}
        at_peak = self._at_peak_terms(proof, plain)
        if at_peak:
            return {"objective": at_peak}
        return {"objective": plain} if _may_suffice(proof, plain) else {}

    def _excess_terms(self, proof: Proof) -> _Terms | None:
        objective = proof.objective
        of_limits = objective.of_limits(self._mean)
        limit_price = objective.sums(of_limits).max()
        if limit_price <= 0:
            return None
        direction = of_limits / limit_price
        return _Terms(objective.flow_prices(direction), -float(direction @ objective.allowance))

    def _at_peak_terms(self, proof: Proof, plain: _Terms) -> _Terms | None:
        """Only rows at the peak have a price in the end, but it drains slowly from the others."""
        objective = proof.objective
        best = proof.best
        width = proof.tolerance * next(self._peak_widths)
        # While ties are broken, the price of energy stands in for a part of each row's own.
        extra = TIE_BREAK_WEIGHT / len(objective.price) if proof.breaking_ties else _TINY_PRICE
        moved = self._mean.copy()
        for constraint, rows in zip(objective.constraints, objective.rows, strict=True):
            if type(constraint) is HighestRow:
                overrun_kw = constraint.overrun_kw(best.total_kw)
                near_kw = width * max(abs(constraint.rows_kw(best.total_kw).max()), 1)
                kept = (moved[rows] + extra) * (overrun_kw >= overrun_kw.max() - near_kw)
                moved[rows] = kept * (moved[rows].sum() / kept.sum())
        terms = _Terms(*objective.bound_terms(moved))
        promise = terms.lagrangian(best) - plain.lagrangian(best)
        return terms if promise > _LEAST_PROMISE * proof.allowed_gap(best) else None


def _may_suffice(proof: Proof, terms: _Terms) -> bool:
    highest = min(terms.lagrangian(proof.latest), terms.lagrangian(proof.preferred))
    return proof.tie_broken_value(proof.preferred) - highest <= _NEAR_GAPS * proof.awaited_gap


def _split(proof: Proof, bounds: dict[Bound, _Terms]) -> tuple[Bound, float, float] | None:
    latest = proof.latest
    if latest.excess_kw:  # Then its value is no upper bound.
        return None
    bound: Bound = "with_energy" if "with_energy" in bounds else "objective"
    lagrangian = bounds[bound].lagrangian(latest)
    return bound, lagrangian, proof.tie_broken_value(latest) - lagrangian
