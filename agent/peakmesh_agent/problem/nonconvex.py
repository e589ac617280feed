"""The parts of a bill that are not convex, and convex stand-ins for them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from peakmesh_agent.config.demand import DemandCharge, Step
from peakmesh_agent.problem.coupling import HighestRow, Tier
from peakmesh_agent.problem.program import Indices
from peakmesh_protocol.types import Vector

RELAXED = -1  # In place of a step's number: the highest convex price that is under the true one.
_STEEP = 3.0  # Per kW over the step that is tried, where a flat kW costs about 1.
_STEP_MARGIN = 0.005  # A demand that is on the next step pays it, so aim this share under.


@dataclass(frozen=True)
class Trial:
    """Picks one convex stand-in for a bill that is not convex."""

    export_share: Vector  # For each dear slot: its price, from 0 for import to 1 for export.
    steps: tuple[int, ...]  # For each stepped charge: the step to stay within, or RELAXED.

    def to_vector(self) -> Vector:
        return np.array([*self.steps, *self.export_share], float)

    @classmethod
    def from_vector(cls, values: Vector, stepped: int) -> Self:
        steps = tuple(max(int(step), RELAXED) for step in values[:stepped])
        return cls(values[stepped:].clip(0, 1), steps)


@dataclass(frozen=True)
class DearExport:
    """The slots in which export earns more than import costs, which makes their cost concave."""

    slots: Indices
    premium: Vector  # The export price less the import price, in the objective's units.

    def relaxation(self, least_kw: Vector, most_kw: Vector) -> tuple[Vector, float]:
        """The export shares and the constant of the chord between the total's two extremes."""
        low_kw = least_kw[self.slots].clip(max=0)
        high_kw = most_kw[self.slots].clip(min=0)
        share = -low_kw / (high_kw - low_kw).clip(min=1e-12)
        return share, -float(self.premium @ (share * high_kw))


@dataclass(frozen=True)
class SteppedCharge:
    """One billing period of a charge with `steps`."""

    constraint: int  # Its place among the objective's constraints.
    charge: DemandCharge
    floor_kw: float
    kw_per_unit: float  # The billed kW for each unit of the constraint's overrun.
    cost_scale: float
    fraction: float = 1  # Of the charge, for a part of the fleet.

    @cached_property
    def steps(self) -> list[Step]:
        """From the floor upwards, with fees above what the floor costs."""
        steps = self.charge.steps or []
        paid = self.charge.cost(self.floor_kw)
        reached = [step for step in steps if step.from_kw <= self.floor_kw]
        first = Step.model_construct(
            from_kw=self.floor_kw, fee=0, per_kw=reached[-1].per_kw if reached else 0
        )
        later = steps[len(reached) :]
        return [first, *(step.model_copy(update={"fee": step.fee - paid}) for step in later)]

    @property
    def steepest_price(self) -> float:
        """The same whatever the floor, and no stand-in's price is higher."""
        per_kw = max(step.per_kw for step in self.charge.steps or [])
        return _STEEP + self._price(per_kw)

    def step_at(self, level: float) -> int:
        return sum(step.from_kw <= self._billed_kw(level) for step in self.steps[1:])

    def true_cost(self, level: float) -> float:
        cost = self.charge.cost(self._billed_kw(level)) - self.charge.cost(self.floor_kw)
        return cost * self.fraction / self.cost_scale

    def stand_in(self, rows: HighestRow, number: int) -> HighestRow:
        tiers = self._envelope() if number == RELAXED else self._within(number)
        *cheaper, last = (
            Tier(width_kw * self.fraction / self.kw_per_unit, self._price(per_kw))
            for width_kw, per_kw in tiers
        )
        price = min(last.price, self.steepest_price)
        return replace(rows, price=price, tiers=tuple(t for t in cheaper if t.width_kw > 0))

    def _within(self, number: int) -> list[Tier]:
        """Power up to the step is free, as its fee is paid, and power beyond it is dear."""
        number = min(number, len(self.steps) - 1)
        step = self.steps[number]
        below = Tier(step.from_kw - self.floor_kw, 0)
        if number == len(self.steps) - 1:
            return [below, Tier(math.inf, step.per_kw)]
        top_kw = self.steps[number + 1].from_kw * (1 - _STEP_MARGIN)
        return [below, Tier(top_kw - step.from_kw, step.per_kw), Tier(math.inf, math.inf)]

    def _envelope(self) -> list[Tier]:
        """The lower convex hull of the costs just under each step."""
        corners = [
            (upper.from_kw, step.fee + step.per_kw * (upper.from_kw - step.from_kw))
            for step, upper in zip(self.steps, self.steps[1:], strict=False)
        ]
        last_per_kw = self.steps[-1].per_kw
        at_kw = self.floor_kw
        at_cost = 0.0
        tiers = []
        while onward := [
            ((cost - at_cost) / (kw - at_kw), kw, cost) for kw, cost in corners if kw > at_kw
        ]:
            per_kw, next_kw, at_cost = min(onward)
            if per_kw >= last_per_kw:
                break
            tiers.append(Tier(next_kw - at_kw, max(per_kw, 0)))
            at_kw = next_kw
        return [*tiers, Tier(math.inf, last_per_kw)]

    def _billed_kw(self, level: float) -> float:
        return self.floor_kw + level * self.kw_per_unit / self.fraction

    def _price(self, per_kw: float) -> float:
        return per_kw * self.kw_per_unit / self.cost_scale
