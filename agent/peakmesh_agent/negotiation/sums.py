"""The layout of the three fleet-wide sums. docs/protocol.md gives the same order of values.

The tree adds plain vectors. Each class here stands both for one agent's term, which `to_vector`
lays out, and for the sum of all agents' terms, which the root reads with `from_vector`.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from peakmesh_protocol.types import Vector

_LEAST_MEAN_KW = 1e-3
_TINY_KW = 1e-9  # Keeps a divisor above 0.


def _empty() -> Vector:
    return np.zeros(0)


@dataclass(frozen=True, kw_only=True)
class FleetTotals:
    """The first sum of an epoch: how large the loads are, and what they would draw with no plan."""

    largest_kw: float
    drawing_loads: float  # How many have any power: an empty charger has none.
    meters: float
    billed_kw: float  # As the meters have measured it.
    uncontrolled_kw: Vector
    fixed_kw: Vector
    # These are empty unless the fleet needs them.
    measured: Vector = field(default_factory=_empty)  # By the meters, for `Formulation.objective`.
    least_kw: Vector = field(default_factory=_empty)  # Where export is dearer than import.
    most_kw: Vector = field(default_factory=_empty)

    def to_vector(self) -> Vector:
        scalars = np.array([self.largest_kw, self.drawing_loads, self.meters, self.billed_kw])
        series = (self.uncontrolled_kw, self.fixed_kw, self.least_kw, self.most_kw)
        return np.concatenate((scalars, *series, self.measured))

    @classmethod
    def from_vector(cls, values: Vector, slots: int, measured_count: int = 0) -> Self:
        rest, measured = np.split(values, [len(values) - measured_count])
        series = [*rest[4:].reshape(-1, slots), _empty(), _empty()]
        return cls(
            largest_kw=float(values[0]),
            drawing_loads=float(values[1]),
            meters=float(values[2]),
            billed_kw=float(values[3]),
            uncontrolled_kw=series[0],
            fixed_kw=series[1],
            least_kw=series[2],
            most_kw=series[3],
            measured=measured,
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
    flows_kw: Vector  # (flows, slots): the total, and then what each limit of a circuit sees.
    weighted_multipliers: Vector  # Divided by `estimate_weight`, their mean.

    def to_vector(self) -> Vector:
        scalars = np.array([self.private_cost, self.relaxation_gap, self.estimate_weight])
        return np.concatenate((scalars, self.flows_kw.ravel(), self.weighted_multipliers))

    @classmethod
    def from_vector(cls, values: Vector, slots: int, flows: int = 1) -> Self:
        flows_kw, weighted_multipliers = np.split(values[3:], [flows * slots])
        return cls(
            private_cost=float(values[0]),
            relaxation_gap=float(values[1]),
            estimate_weight=float(values[2]),
            flows_kw=flows_kw.reshape(flows, slots),
            weighted_multipliers=weighted_multipliers,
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
