"""The shapes that a coupling constraint can have. docs/methods.md derives their multipliers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np

from peakmesh_agent.problem.program import Indices
from peakmesh_protocol.types import Vector

SITE = 0  # The flow that is the fleet's total. Each limit of a circuit has a flow of its own.


@dataclass(frozen=True)
class Slack:
    """Variables ρ that let rows go over their allowance, at a price: B[row, column] = value."""

    row: Indices
    column: Indices
    value: Vector
    price: Vector
    lower: Vector
    upper: Vector

    @classmethod
    def of(cls, row: Indices, column: Indices, price: Vector, upper: Vector | float) -> Self:
        """With 1 in each entry of B, and ρ ≥ 0."""
        zeros = np.zeros(len(price))
        return cls(row, column, np.ones(len(row)), price, zeros, zeros + upper)

    @classmethod
    def join(cls, parts: Sequence["Slack"], first_rows: Sequence[int]) -> Self:
        """Side by side, each moved down to its first row."""
        none = np.zeros(0, np.intp)
        firsts = np.cumsum([0, *(len(part.price) for part in parts)])
        return cls(
            np.concatenate([none, *(p.row + at for p, at in zip(parts, first_rows, strict=False))]),
            np.concatenate([none, *(p.column + at for p, at in zip(parts, firsts, strict=False))]),
            np.concatenate([np.zeros(0), *(part.value for part in parts)]),
            np.concatenate([np.zeros(0), *(part.price for part in parts)]),
            np.concatenate([np.zeros(0), *(part.lower for part in parts)]),
            np.concatenate([np.zeros(0), *(part.upper for part in parts)]),
        )


class Tier(NamedTuple):
    """The next `width_kw` over an allowance cost `price` each."""

    width_kw: float
    price: float


@dataclass(frozen=True, kw_only=True)
class CouplingConstraint(ABC):
    """Rows that bind loads together, A·flow − B·ρ ≤ allowance, where the slack ρ has a price.

    A flow is a weighted sum of the loads' powers, with a value for each slot. Each row has one
    multiplier μ ≥ 0, and B limits those to Bᵀμ ≤ price. A subclass is one shape of B.
    """

    name: str
    flow: int = SITE
    row: Indices  # A[row, slot] = weight
    slot: Indices
    weight: Vector
    allowance: Vector  # In kW, for each row.
    seldom_binds: bool = False  # So a load's solver is spared its rows until they do.

    def rows_kw(self, flow_kw: Vector) -> Vector:
        rows_kw = np.bincount(self.row, self.weight * flow_kw[self.slot], len(self.allowance))
        return rows_kw.astype(float, copy=False)

    def overrun_kw(self, flow_kw: Vector) -> Vector:
        return self.rows_kw(flow_kw) - self.allowance

    def share(self, fraction: float) -> Self:
        """For a part of the fleet. The shares of all parts add up to the whole."""
        return replace(self, allowance=self.allowance * fraction)

    def first_multipliers(self) -> Vector:
        return np.zeros(len(self.allowance))

    def bound_constant(self, multipliers: Vector) -> float:
        """The least of (price − Bᵀμ)·ρ, which only slack with an upper limit takes below 0."""
        slack = self.slack
        bounded = np.isfinite(slack.upper)
        if not bounded.any():
            return 0.0
        paid = np.bincount(slack.column, slack.value * multipliers[slack.row], len(slack.price))
        return float((slack.price - paid).clip(max=0)[bounded] @ slack.upper[bounded])

    @property
    def projects_exactly(self) -> bool:
        """Whether `nearest` solves the local problem of a load that has no say in these rows."""
        return True

    @cached_property
    def slack(self) -> Slack:
        return self._slack()

    @abstractmethod
    def _slack(self) -> Slack: ...

    @property
    @abstractmethod
    def largest_sum(self) -> float:
        """The most that its multipliers can add up to."""

    @abstractmethod
    def cost(self, flow_kw: Vector) -> float:
        """The price of the cheapest slack that covers this flow."""

    @abstractmethod
    def free(self) -> Self:
        """The same rows, with slack that costs nothing."""

    @abstractmethod
    def nearest(self, point: Vector) -> Vector:
        """Multipliers that are allowed, as near to the point as can be told cheaply."""

    def trimmed(self, multipliers: Vector) -> Vector:
        """A solver's multipliers, which are not negative, less its rounding errors."""
        return self.nearest(multipliers)


@dataclass(frozen=True, kw_only=True)
class EveryRow(CouplingConstraint):
    """Each row pays for its own overrun, so 0 ≤ μ ≤ prices."""

    prices: Vector

    def _slack(self) -> Slack:
        rows = np.arange(len(self.prices))
        return Slack.of(rows, rows, self.prices, np.inf)

    @property
    def largest_sum(self) -> float:
        return float(self.prices.sum())

    def cost(self, flow_kw: Vector) -> float:
        return float(self.prices @ self.overrun_kw(flow_kw).clip(0))

    def free(self) -> Self:
        return replace(self, prices=0 * self.prices)

    def nearest(self, point: Vector) -> Vector:
        return point.clip(0, self.prices)


@dataclass(frozen=True, kw_only=True)
class HighestRow(CouplingConstraint):
    """Only the highest overrun is paid for, so μ ≥ 0 and Σμ ≤ price."""

    price: float
    tiers: tuple[Tier, ...] = ()  # Cheaper kW that come before `price` applies, in rising order.
    floored: bool = True  # If not, an overrun below 0 earns the price, and Σμ = price.

    def _slack(self) -> Slack:
        rows = np.arange(len(self.allowance))
        slack = self._tier_slack(rows)
        return slack if self.floored else replace(slack, lower=slack.lower - np.inf)

    def _tier_slack(self, rows: Indices) -> Slack:
        """A variable for `price` and one for each tier, all of which cover these rows."""
        widths_kw, prices = np.array([Tier(np.inf, self.price), *self.tiers]).T
        columns = np.arange(len(prices)).repeat(len(rows))
        return Slack.of(np.tile(rows, len(prices)), columns, prices, widths_kw)

    @property
    def projects_exactly(self) -> bool:
        return not self.tiers

    @property
    def largest_sum(self) -> float:
        return self.price

    def level_kw(self, flow_kw: Vector) -> float:
        """The overrun that is paid for."""
        level_kw = float(self.overrun_kw(flow_kw).max())
        return max(level_kw, 0) if self.floored else level_kw

    def cost(self, flow_kw: Vector) -> float:
        left_kw = self.level_kw(flow_kw)
        cost = 0.0
        for tier in self.tiers:
            cost += tier.price * min(left_kw, tier.width_kw)
            left_kw = max(left_kw - tier.width_kw, 0)
        return cost + self.price * left_kw

    def share(self, fraction: float) -> Self:
        tiers = tuple(Tier(tier.width_kw * fraction, tier.price) for tier in self.tiers)
        return replace(self, allowance=self.allowance * fraction, tiers=tiers)

    def free(self) -> Self:
        return replace(self, price=0.0, tiers=())

    def first_multipliers(self) -> Vector:
        first_price = self.tiers[0].price if self.tiers else self.price
        return np.full(len(self.allowance), first_price / len(self.allowance))

    def nearest(self, point: Vector) -> Vector:
        # Measured down from the top, so that the sum is exact however large the values are.
        top = point[point.argmax()]
        depth = top - point
        levels = (np.sort(depth).cumsum() + self.price) / _counts(len(point))
        level = levels[levels.argmin()]
        if self.floored:
            level = min(level, top)
        nearest: Vector = np.maximum(level - depth, 0.0)
        return nearest

    def trimmed(self, multipliers: Vector) -> Vector:
        total = float(multipliers.sum())
        if total > self.price or (not self.floored and total > 0):
            return multipliers * (self.price / total)
        return multipliers if self.floored else self.nearest(multipliers)


@dataclass(frozen=True, kw_only=True)
class LimitRows(HighestRow):
    """A limit in one direction, with a row for each slot. No saving is worth its `price`."""

    tolerated_kw: float = 0  # Any slot may go this far over, and pay only for itself.

    def _slack(self) -> Slack:
        slack = super()._slack()
        if not self.tolerated_kw:
            return slack
        rows = np.arange(len(self.allowance))
        prices = np.full(len(rows), self._tolerated_price)
        return Slack.join([slack, Slack.of(rows, rows, prices, self.tolerated_kw)], [0, 0])

    @property
    def _tolerated_price(self) -> float:
        """In all slots together it is under 1, the least that `price` ever is."""
        return 0.5 / len(self.allowance)

    @property
    def projects_exactly(self) -> bool:
        return not self.tolerated_kw

    def first_multipliers(self) -> Vector:
        return np.zeros(len(self.allowance))

    def excess_kw(self, flow_kw: Vector) -> float:
        """In the worst slot; negative if there is room. What is tolerated counts for less."""
        overrun_kw = self.overrun_kw(flow_kw)
        if not self.tolerated_kw:
            return float(overrun_kw.max())
        beyond_kw = max(float(overrun_kw.max()) - self.tolerated_kw, 0)
        within_kw = float(overrun_kw.clip(0, self.tolerated_kw).sum())
        return beyond_kw + self._tolerated_price * within_kw


@dataclass(frozen=True, kw_only=True)
class TopDays(HighestRow):
    """The mean of the k highest days, which is the least of level + Σ (peak − level)₊ / k.

        a row of day d:    A·flow − scale·(level + over[d]) ≤ allowance
        the last row:      scale·(level + Σ over / k − paid) ≤ allowance

    A peak that is already known is a row with nothing in A. The last row holds the billed floor.
    """

    top_days: int  # k
    day: Indices  # Of each row but the last.
    scale: Vector  # Of each row. It evens out the multipliers, which one penalty has to suit.

    def _slack(self) -> Slack:
        last = len(self.day)
        rows = np.arange(last)
        days = np.arange(self.day.max() + 1)
        level = len(days)
        paid = self._tier_slack(np.array([last]))
        ranking = Slack.of(
            np.r_[rows, rows, np.full(len(days), last), last],
            np.r_[self.day, np.full(last, level), days, level],
            np.zeros(level + 1),
            np.inf,
        )
        signs = np.r_[np.ones(2 * last), np.full(len(days), -1 / self.top_days), -1]
        slack = Slack.join([paid, replace(ranking, value=signs)], [0, 0])
        return replace(slack, value=slack.value * self.scale[slack.row])

    @property
    def projects_exactly(self) -> bool:
        return False

    @property
    def largest_sum(self) -> float:
        return 2 * self.price / float(self.scale.min())

    def level_kw(self, flow_kw: Vector) -> float:
        overrun_kw = self.overrun_kw(flow_kw) / self.scale
        peaks_kw = np.zeros(self.day.max() + 1)
        np.maximum.at(peaks_kw, self.day, overrun_kw[:-1])
        mean_kw = np.sort(peaks_kw)[-self.top_days :].sum() / self.top_days
        return max(float(mean_kw + overrun_kw[-1]), 0)

    def first_multipliers(self) -> Vector:
        return np.zeros(len(self.allowance))

    def nearest(self, point: Vector) -> Vector:
        return self.trimmed(point.clip(0))

    def trimmed(self, multipliers: Vector) -> Vector:
        """The last is at most the price, the others add up to that, and a day's to 1/k of it."""
        scaled = multipliers * self.scale
        last = min(float(scaled[-1]), self.price)
        day_sums = np.bincount(self.day, scaled[:-1])
        kept = np.minimum(day_sums, last / self.top_days)
        if kept.sum() > last:
            kept *= last / kept.sum()
        factors = kept / np.where(day_sums > 0, day_sums, 1)
        trimmed: Vector = np.append(scaled[:-1] * factors[self.day], last) / self.scale
        return trimmed


@lru_cache(maxsize=16)
def _counts(rows: int) -> Vector:
    return np.arange(1.0, rows + 1)
