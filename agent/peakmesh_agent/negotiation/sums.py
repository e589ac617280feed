"""The layout of the three fleet-wide sums. docs/protocol.md gives the same order of values.

The tree adds plain vectors. Each class here stands both for one agent's term, which `to_vector`
lays out, and for the sum of all agents' terms, which the root reads with `from_vector`.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from peakmesh_protocol.types import Vector

_LEAST_MEAN_KW = 1e-3
_TINY_KW = 1e-9  # Keeps a divisor above 0.


@dataclass(frozen=True, kw_only=True)
class FleetTotals:
    """The first sum of an epoch: how large the loads are, and what they would draw with no plan."""

    largest_kw: float
    drawing_loads: float  # How many have any power: an empty charger has none.
    meters: float
    billed_kw: float  # As the meters have measured it.
    uncontrolled_kw: Vector
    fixed_kw: Vector

    def to_vector(self) -> Vector:
        scalars = np.array([self.largest_kw, self.drawing_loads, self.meters, self.billed_kw])
        return np.concatenate((scalars, self.uncontrolled_kw, self.fixed_kw))

    @classmethod
    def from_vector(cls, values: Vector) -> Self:
        series = values[4:].reshape(2, -1)
        return cls(
            largest_kw=float(values[0]),
            drawing_loads=float(values[1]),
            meters=float(values[2]),
            billed_kw=float(values[3]),
            uncontrolled_kw=series[0],
            fixed_kw=series[1],
        )

    @property
    def mean_kw(self) -> float:
        """The size of a typical load, among those that have any power."""
        return max(self.largest_kw / max(self.drawing_loads, 1), _LEAST_MEAN_KW)

    def curtailment(self, total_kw: Vector, limit_kw: Vector) -> Vector:
        """The fraction of its planned draw that each load may take, for the total to fit."""
        flexible_kw = np.maximum(total_kw - self.fixed_kw, _TINY_KW)
        fits = ((limit_kw - self.fixed_kw) / flexible_kw).clip(0, 1)
        return np.where(total_kw > limit_kw, fits, 1)


@dataclass(frozen=True, kw_only=True)
class CheckSum:
    """One round's schedules and multipliers: an upper bound, and prices to seek a lower one at."""

    private_cost: float  # Of the schedules, at live loads' private prices.
    relaxation_gap: float  # What charging and discharging at once would save.
    estimate_weight: float
    power_kw: Vector
    weighted_multipliers: Vector  # (rows, slots). Divided by `estimate_weight`, their mean.

    def to_vector(self) -> Vector:
        scalars = np.array([self.private_cost, self.relaxation_gap, self.estimate_weight])
        return np.concatenate((scalars, self.power_kw, self.weighted_multipliers.ravel()))

    @classmethod
    def from_vector(cls, values: Vector, slots: int) -> Self:
        series = values[3:].reshape(-1, slots)
        return cls(
            private_cost=float(values[0]),
            relaxation_gap=float(values[1]),
            estimate_weight=float(values[2]),
            power_kw=series[0],
            weighted_multipliers=series[1:],
        )


@dataclass(frozen=True, kw_only=True)
class BoundSum:
    """The least that the loads can cost under each vector of prices that the root broadcast."""

    failures: float  # How many agents' solvers could not tell. If any, the costs mean nothing.
    least_costs: list[float]

    def to_vector(self) -> Vector:
        return np.array([self.failures, *self.least_costs])

    @classmethod
    def from_vector(cls, values: Vector) -> Self:
        return cls(failures=float(values[0]), least_costs=values[1:].tolist())
