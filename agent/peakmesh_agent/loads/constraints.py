"""The linear constraints of a custom load: `[[load.constraint]]`."""

import re
from dataclasses import dataclass
from itertools import accumulate
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from peakmesh_agent.loads.bands import band
from peakmesh_agent.loads.base import check_order
from peakmesh_agent.loads.curve import Signed
from peakmesh_agent.problem.program import Rows
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.series import Maximum, MaxLevel, Minimum, MinLevel, Number, Series
from peakmesh_protocol.types import Strict, Vector

_TAKEN = ("power_kw", "shortfall", "states")


def check_state_name(name: str) -> str:
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,39}", name) or name in _TAKEN:
        raise ValueError(
            f"{name!r:.60} cannot name a state: use up to 40 of a-z, 0-9 and '_', as in "
            f"'water_m3', and none of {', '.join(_TAKEN)}"
        )
    return name


def check_unit(unit: str) -> str:
    if not re.fullmatch(r"[\w°%][\w°%/·. -]{0,29}", unit):
        raise ValueError(f"{unit!r:.60} is no unit: use up to 30 letters and digits, as in 'm3/h'")
    return unit


@dataclass(frozen=True)
class Limit:
    """rows.lower <= y <= rows.upper, where A is the matrix of `rows` and

    y[r] = retention · y[r−1] + (A @ decision)[r] + offset[r]
    """

    rows: Rows
    offset: Vector
    retention: float = 0

    def values(self, decision: Vector) -> Vector:
        rows = self.rows
        steps = self.offset + np.bincount(rows.row, rows.value * decision[rows.column], len(rows))
        if not self.retention:
            return steps
        return np.array(list(accumulate(steps.tolist(), lambda y, step: self.retention * y + step)))

    def miss(self, decision: Vector) -> float:
        values = self.values(decision)
        return float(np.maximum(self.rows.lower - values, values - self.rows.upper).max(initial=0))


class _Constraint(Strict):
    unit: Annotated[str, AfterValidator(check_unit)] | None = Field(
        None, description="For reporting a shortfall"
    )

    @model_validator(mode="after")
    def _binds(self) -> Self:
        keys = [key for key in ("min", "max", "equal", "final") if key in type(self).model_fields]
        given = [key for key in keys if getattr(self, key) is not None]
        if not given:
            raise ValueError(f"it limits nothing: give one of {', '.join(keys)}")
        if "equal" in given and len(given) > 1:
            raise ValueError(f"equal leaves no room for {given[0]}: give one or the other")
        return self


class TotalConstraint(_Constraint):
    """Limits Σ weight · x · Δ over the horizon, where Δ is the slot in hours."""

    kind: Literal["total"]
    weight: Number = Series.constant(1)
    min: Signed | None = None
    max: Signed | None = None
    equal: Signed | None = None

    def limit(self, horizon: Horizon) -> Limit:
        low = np.array([next(v for v in (self.equal, self.min, -np.inf) if v is not None)], float)
        high = np.array([next(v for v in (self.equal, self.max, np.inf) if v is not None)], float)
        check_order("min", low, "max", high, horizon)
        weight = self.weight.on(horizon) * horizon.slot_h
        return Limit(Rows.of(weight[None], low, high), np.zeros(1))


class RunningTotal(_Constraint):
    """Limits a level that moves by (weight · x − outflow) · Δ in each slot."""

    kind: Literal["running_total"]
    name: Annotated[str, AfterValidator(check_state_name)] | None = Field(
        None, description="The level appears in the plan under this key"
    )
    weight: Number = Series.constant(1)
    outflow: Number = Field(Series.constant(0), description="Per hour; negative for an inflow")
    leak_per_hour: float = Field(0, ge=0, lt=1, description="The share of the level that is lost")
    initial: Signed = 0
    min: MinLevel | None = Field(None, description="Binds the level at each slot's end")
    max: MaxLevel | None = None
    final: Signed | None = Field(None, description="The least at the end")

    def limit(self, horizon: Horizon) -> Limit:
        low, high = band(("min", "max"), self.min, self.max, horizon, of_level=True)
        if self.final is not None:
            check_order("final", np.array([self.final]), "max", high[-1:], horizon)
            low[-1] = max(low[-1], self.final)
        retention = (1 - self.leak_per_hour) ** horizon.slot_h
        slots = np.arange(horizon.slots)
        offset = -self.outflow.on(horizon) * horizon.slot_h
        offset[0] += retention * self.initial
        weight = self.weight.on(horizon) * horizon.slot_h
        return Limit(Rows(slots, slots, weight, low, high), offset, retention)


class Ramp(_Constraint):
    """Limits x[s] − x[s−1], the change from one slot to the next."""

    kind: Literal["ramp"]
    initial: Signed | None = Field(None, description="x before the first slot; without it, any")
    min: Minimum | None = Field(None, description="Negative, to allow a fall")
    max: Maximum | None = None

    def limit(self, horizon: Horizon) -> Limit:
        low, high = band(("min", "max"), self.min, self.max, horizon)
        slots = np.arange(horizon.slots)
        offset = np.zeros(horizon.slots)
        if self.initial is None:
            low, high = np.r_[-np.inf, low[1:]], np.r_[np.inf, high[1:]]
        else:
            offset[0] = -self.initial
        signs = np.r_[np.ones(len(slots)), -np.ones(len(slots) - 1)]
        rows = Rows(np.r_[slots, slots[1:]], np.r_[slots, slots[:-1]], signs, low, high)
        return Limit(rows, offset)


Constraint = Annotated[TotalConstraint | RunningTotal | Ramp, Field(discriminator="kind")]
