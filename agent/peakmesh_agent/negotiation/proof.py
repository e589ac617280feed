"""The best rounds checked so far, and the best lower bounds."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Literal, TypeAlias

from peakmesh_agent.problem.objective import Objective
from peakmesh_protocol.types import Vector

THRIFT = 0.7  # The price of a flat kW of energy, beside 1 for a kW of peak, while ties are broken.
LIMIT_SLACK_KW = 1e-6
_WASTE = 4  # Ties count as broken once energy is proven to within this many tolerances,
_SETTLED_WASTE = 30  # or this many, if it has stopped moving.

# On the goal; on the goal plus the price of thrift; on the excess over the site limit.
Bound: TypeAlias = Literal["goal", "thrifty", "excess"]


@dataclass(frozen=True)
class Candidate:
    round: int
    total_kw: Vector
    value: float
    excess_kw: float  # 0 within the site limit.
    relaxation_gap: float  # What it would save if batteries could charge and discharge at once.


class Proof:
    """While `thrifty`, the fleet pays for energy too, so that it settles on a frugal plan."""

    def __init__(
        self, objective: Objective, tolerance: float, thrifty: bool, first: Candidate
    ) -> None:
        self.objective, self.tolerance, self.thrifty = objective, tolerance, thrifty
        self.best = first
        self.choice = first  # The best, with ties broken.
        self.lower: dict[Bound, float] = dict.fromkeys(("goal", "thrifty", "excess"), -math.inf)
        self._means_kw: deque[float] = deque(maxlen=5)

    def offer(self, candidate: Candidate) -> None:
        self._means_kw.append(float(candidate.total_kw.mean()))
        self.best = min(self.best, candidate, key=lambda c: (c.excess_kw, c.value))
        self.choice = min(self.choice, candidate, key=lambda c: (c.excess_kw, self.tied_value(c)))
        self._end_thrift()

    def raise_bound(self, bound: Bound, lower: float) -> float:
        """Returns the gain."""
        gain = max(lower - self.lower[bound], 0)
        self.lower[bound] = max(self.lower[bound], lower)
        self._end_thrift()
        return gain

    def tied_value(self, candidate: Candidate) -> float:
        return candidate.value + (THRIFT * float(candidate.total_kw.mean()) if self.thrifty else 0)

    def gap(self, candidate: Candidate) -> float:
        return math.inf if candidate.excess_kw else max(candidate.value - self.lower["goal"], 0)

    def allowed(self, candidate: Candidate, sunk: float = 0) -> float:
        """The gap that proves it. Less the `sunk` cost, it is finer, but 20 times at most."""
        scales = (
            abs(candidate.value - sunk),
            abs(candidate.value) / 20,
            1 / self.objective.cost_scale,
        )
        return self.tolerance * min(max(scales), max(abs(candidate.value), scales[2]))

    @property
    def limit_is_unreachable(self) -> bool:
        return bool(self.best.excess_kw) and self.lower["excess"] > LIMIT_SLACK_KW

    def _end_thrift(self) -> None:
        if not self.thrifty or self.choice.excess_kw:
            return
        means, step_kw = self._means_kw, self.tolerance * abs(float(self.choice.total_kw.mean()))
        settled = len(means) == means.maxlen and max(means) - min(means) <= step_kw
        waste = max(THRIFT * step_kw, self.allowed(self.choice) / 20)
        gap = self.tied_value(self.choice) - self.lower["thrifty"]
        self.thrifty = gap > waste * (_SETTLED_WASTE if settled else _WASTE)
