"""The first fleet-wide sum of an epoch: how large the loads are, and what they would draw."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from peakmesh_agent.loads.base import Model
from peakmesh_protocol.types import Vector


@dataclass(frozen=True)
class FleetTotals:
    largest_kw: float
    drawing: float  # How many loads have any power: an empty charger has none.
    meters: float
    billed_kw: float  # As the meters have measured it.
    uncontrolled_kw: Vector
    fixed_kw: Vector

    @staticmethod
    def entry(model: Model, is_meter: bool, billed_kw: float) -> Vector:
        largest_kw = model.largest_kw()
        scalars = np.array([largest_kw, largest_kw > 0, is_meter, is_meter * billed_kw])
        return np.concatenate((scalars, model.uncontrolled_kw(), model.program.base_kw))

    @classmethod
    def of(cls, total: Vector) -> Self:
        largest_kw, drawing, meters, billed_kw = total[:4].tolist()
        uncontrolled_kw, fixed_kw = total[4:].reshape(2, -1)
        return cls(largest_kw, drawing, meters, billed_kw, uncontrolled_kw, fixed_kw)

    @property
    def mean_kw(self) -> float:
        return max(self.largest_kw / max(self.drawing, 1), 1e-3)

    def curtailment(self, total_kw: Vector, limit_kw: Vector) -> Vector:
        """The fraction of its planned draw that each load may take, for the total to fit."""
        flexible_kw = np.maximum(total_kw - self.fixed_kw, 1e-9)
        fits = ((limit_kw - self.fixed_kw) / flexible_kw).clip(0, 1)
        return np.where(total_kw > limit_kw, fits, 1)
