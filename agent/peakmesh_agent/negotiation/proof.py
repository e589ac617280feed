"""The best rounds checked so far, and the best lower bounds."""

import math
from collections import deque
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self, TypeAlias, get_args

from peakmesh_agent.problem.coupling import SITE
from peakmesh_agent.problem.objective import Objective
from peakmesh_protocol.types import Vector

TIE_BREAK_WEIGHT = 0.7  # The price of a flat kW, beside 1 for a kW of peak, while ties are broken.
LIMIT_SLACK_KW = 1e-6  # A smaller excess over the limits is rounding.
_ENERGY_TOLERANCES = 4  # Ties count as broken once energy is proven to within this many tolerances,
_SETTLED_ENERGY_TOLERANCES = 30  # or this many, if it has stopped moving
_SETTLED_CHECKS = 5  # for this many checks.
_FINEST = 20  # No gap needs to be more than this many times finer than the tolerance.

# What a lower bound is on: the objective, that plus weighted energy, or the excess over the limit.
Bound: TypeAlias = Literal["objective", "with_energy", "excess"]


@dataclass(frozen=True)
class Candidate:
    """A checked round, whose schedules the fleet could adopt."""

    round: int
    flows_kw: Vector  # (flows, slots)
    private_cost: float
    relaxation_gap: float  # What it would save if batteries could charge and discharge at once.
    value: float = math.inf  # This and the next are set by `under`.
    excess_kw: float = math.inf  # Of each limit in its worst slot, added up. 0 within them all.

    def under(self, objective: Objective) -> Self:
        excesses_kw = objective.excesses_kw(self.flows_kw).values()
        return replace(
            self,
            value=objective.value(self.total_kw) + self.private_cost,
            excess_kw=sum(kw for kw in excesses_kw if kw > LIMIT_SLACK_KW),
        )

    @property
    def total_kw(self) -> Vector:
        total_kw: Vector = self.flows_kw[SITE]
        return total_kw

    @cached_property
    def mean_kw(self) -> float:
        return float(self.total_kw.mean())


class Proof:
    """The root's upper and lower bounds on the objective, and the gap between them.

    Many plans have the same peak. So a negotiation may begin by `breaking_ties`: the fleet pays
    for energy too, until it is proven to use about the least. Only then is the peak itself proven.
    """

    def __init__(
        self, objective: Objective, tolerance: float, first: Candidate, *, breaking_ties: bool
    ) -> None:
        self.objective = objective
        self.tolerance = tolerance
        self.breaking_ties = breaking_ties
        first = first.under(objective)
        self.latest = first
        self.best = first  # The least excess over the limits, and then the least value.
        self.preferred = first  # Likewise, by `tie_broken_value`.
        self.lower: dict[Bound, float] = dict.fromkeys(get_args(Bound), -math.inf)
        self._recent_means_kw: deque[float] = deque(maxlen=_SETTLED_CHECKS)

    def add(self, candidate: Candidate) -> None:
        self.latest = candidate
        self._recent_means_kw.append(candidate.mean_kw)
        self.best = min(self.best, candidate, key=lambda c: (c.excess_kw, c.value))
        self.preferred = min(
            self.preferred, candidate, key=lambda c: (c.excess_kw, self.tie_broken_value(c))
        )
        self._update_breaking_ties()

    def raise_bound(self, bound: Bound, lower: float) -> None:
        self.lower[bound] = max(self.lower[bound], lower)
        self._update_breaking_ties()

    def tie_broken_value(self, candidate: Candidate) -> float:
        if not self.breaking_ties:
            return candidate.value
        return candidate.value + TIE_BREAK_WEIGHT * candidate.mean_kw

    def gap(self, candidate: Candidate) -> float:
        if candidate.excess_kw:
            return math.inf
        return max(candidate.value - self.lower["objective"], 0)

    def allowed_gap(self, candidate: Candidate, sunk_cost: float = 0) -> float:
        """The gap that proves it. Given a sunk cost, it is measured against the rest, so finer."""
        whole = abs(candidate.value)
        avoidable = max(abs(candidate.value - sunk_cost), whole / _FINEST)
        one_unit = 1 / self.objective.cost_scale  # A kW, or one of the tariff's currency.
        return self.tolerance * max(min(avoidable, whole), one_unit)

    @property
    def limit_is_unreachable(self) -> bool:
        return bool(self.best.excess_kw) and self.lower["excess"] > LIMIT_SLACK_KW

    @property
    def awaited_gap(self) -> float:
        """The gap that ends the breaking of ties, and after that the one that proves the plan."""
        allowed_gap = self.allowed_gap(self.preferred)
        if not self.breaking_ties:
            return allowed_gap
        means_kw = self._recent_means_kw
        tolerance_kw = self.tolerance * abs(self.preferred.mean_kw)
        settled = len(means_kw) == _SETTLED_CHECKS and max(means_kw) - min(means_kw) <= tolerance_kw
        tolerances = _SETTLED_ENERGY_TOLERANCES if settled else _ENERGY_TOLERANCES
        return tolerances * max(TIE_BREAK_WEIGHT * tolerance_kw, allowed_gap / _FINEST)

    def _update_breaking_ties(self) -> None:
        if self.breaking_ties and not self.preferred.excess_kw:
            gap = self.tie_broken_value(self.preferred) - self.lower["with_energy"]
            self.breaking_ties = gap > self.awaited_gap
