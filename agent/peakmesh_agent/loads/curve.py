"""How the power of a custom load depends on its decision."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.series import LARGEST, Number, Power, Series
from peakmesh_protocol.types import Strict, Vector

Signed = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]
Point = Annotated[list[Signed], Field(min_length=2, max_length=2)]
_HALVINGS = 40
_NOISE = 1e-9  # Points, or slopes, that differ by less are the same.


@dataclass(frozen=True)
class Pieces:
    """The power from a decision's least value up. Arrays over pieces are (pieces, slots)."""

    least: Vector
    least_kw: Vector
    width: Vector
    slope: Vector
    bend: Vector  # Adds bend · (x − least)², and only to a curve of one piece.

    @property
    def most(self) -> Vector:
        most: Vector = self.least + self.width.sum(axis=0)
        return most

    @property
    def rises(self) -> bool:
        """Whether each power belongs to one decision."""
        rising = (self.slope > 0) | ((self.slope == 0) & (self.bend > 0))
        return bool((rising | (self.width == 0)).all())

    def decision_for(self, power_kw: Vector) -> Vector:
        """The inverse of `power_kw`, if that `rises`."""
        low, high = self.least, self.most
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            too_low = self.power_kw(middle) < power_kw
            low = np.where(too_low, middle, low)
            high = np.where(too_low, high, middle)
        return high

    def fill(self, decision: Vector) -> Vector:
        """How much of each piece a decision takes, the flattest first."""
        before = self.width.cumsum(axis=0) - self.width
        taken: Vector = np.clip(decision - self.least - before, 0, self.width)
        return taken

    def power_kw(self, decision: Vector) -> Vector:
        linear_kw: Vector = (self.slope * self.fill(decision)).sum(axis=0)
        return self.least_kw + linear_kw + self.bend * (decision - self.least) ** 2


class Curve(Strict):
    """kW = constant + linear · x + quadratic · x², or constant + a line through the points."""

    constant: Power = Series.constant(0)
    linear: Number = Series.constant(0)
    quadratic: Number = Field(Series.constant(0), description="Not negative")
    points: list[Point] | None = Field(
        None, min_length=2, max_length=33, description="[decision, kW] pairs, ever steeper"
    )

    @model_validator(mode="after")
    def _convex(self) -> Self:
        bend = self.quadratic.values.min()
        if bend < 0:
            raise ValueError(
                f"quadratic is {bend:g}, which makes the power concave, and only a convex one "
                "can be planned with a proof: give 0 or more"
            )
        if self.points is None:
            return self
        if self.linear.values.any() or self.quadratic.values.any():
            raise ValueError("points replace linear and quadratic: give one or the other")
        slopes = []
        for (left, left_kw), (right, right_kw) in pairwise(self.points):
            if right - left < _NOISE:
                raise ValueError(
                    f"points go from {left:g} to {right:g}: list [decision, kW] pairs in order "
                    "of rising decision"
                )
            slopes.append((left, (right_kw - left_kw) / (right - left)))
        for (_, before), (at, after) in pairwise(slopes):
            if after < before - _NOISE * abs(before):
                raise ValueError(
                    f"points are not convex: the slope falls from {before:g} to {after:g} at "
                    f"{at:g}, and only a convex power can be planned with a proof: drop that point"
                )
        return self

    def pieces(self, least: Vector, most: Vector, horizon: Horizon) -> Pieces:
        constant = self.constant.on(horizon)
        bend = self.quadratic.on(horizon)
        if self.points is None:
            linear = self.linear.on(horizon)
            least_kw = constant + (linear + bend * least) * least
            slope = linear + 2 * bend * least
            return Pieces(least, least_kw, (most - least)[None], slope[None], bend)
        at, kw = np.array(self.points, float).T
        if least.min() < at[0] or most.max() > at[-1]:
            raise ValueError(
                f"power.points cover {at[0]:g} to {at[-1]:g}, but min and max allow "
                f"{least.min():g} to {most.max():g}: add points, or narrow min and max"
            )
        width = np.diff(at[:, None].clip(least, most), axis=0)
        slope = (np.diff(kw) / np.diff(at))[:, None] * np.ones(horizon.slots)
        return Pieces(least, constant + np.interp(least, at, kw), width, slope, bend)
