"""What the fleet minimises, as a function of its summed power."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np

from peakmesh_agent.config.tariff import Tariff
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_protocol.types import Vector

LIMIT_PENALTY = 100.0  # Per kW over the site limit: far above what a kW can save.
_SLACK = 1e-6


@lru_cache(maxsize=4)
def _counts(slots: int) -> Vector:
    return np.arange(1.0, slots + 1)


@dataclass(frozen=True)
class Objective:
    """price · total + Σ_k penalty_per_kw[k] · max_s (weight[k, s] · total[s] − allowance[k, s])₊

    Row 0 is the peak, with the billed peak as its allowance; row 1, if any, is the site limit.
    The bare peak is not `floored` at 0. Values are in units of `cost_scale`, chosen so that a
    flat kW costs about 1 under any tariff and the methods need no tuning.
    """

    price: Vector
    penalty_per_kw: Vector
    weight: Vector
    allowance: Vector
    floored: bool = False
    cost_scale: float = 1
    sunk_cost: float = 0  # The demand charge on the billed peak.
    weight_max: float = 1  # Row 0 has been divided by this weight.

    @classmethod
    def of(cls, horizon: Horizon, tariff: Tariff | None) -> Self:
        flat = np.ones(horizon.slots)
        if tariff is None:
            return cls(0 * flat, np.ones(1), flat[None], 0 * flat[None])
        price = tariff.price_per_kwh.on(horizon) * horizon.slot_h
        weight = tariff.peak_weight.on(horizon)
        weight_max = float(weight.max())
        penalty_per_kw = tariff.demand_charge_per_kw * weight_max
        spread = np.abs(price - np.median(price)).sum() + 0.1 * np.abs(price).sum()
        cost_scale = float(penalty_per_kw + spread) or 1.0
        rows = [
            (
                penalty_per_kw / cost_scale,
                weight / (weight_max or 1),
                flat * tariff.billed_peak_kw / (weight_max or 1),
            )
        ]
        if tariff.site_limit_kw is not None:
            rows.append((LIMIT_PENALTY, flat, tariff.site_limit_kw.on(horizon)))
        charges, weights, allowances = map(np.array, zip(*rows, strict=True))
        sunk_cost = tariff.demand_charge_per_kw * tariff.billed_peak_kw / cost_scale
        return cls(
            price / cost_scale,
            charges,
            weights,
            allowances,
            True,
            cost_scale,
            sunk_cost,
            weight_max or 1,
        )

    @property
    def limited(self) -> bool:
        return len(self.penalty_per_kw) > 1

    def least_excess(self) -> Self:
        """The goal that takes over when the site limit is out of reach."""
        return replace(
            self,
            price=0 * self.price,
            penalty_per_kw=np.array([0.0, 1.0]),
            cost_scale=1,
            sunk_cost=0,
        )

    def billed_at_least(self, billed_kw: float) -> Self:
        if not self.floored or (rise := billed_kw / self.weight_max - self.allowance[0, 0]) <= 0:
            return self
        allowance = self.allowance.copy()
        allowance[0] += rise
        return replace(
            self,
            allowance=allowance,
            sunk_cost=float(self.sunk_cost + self.penalty_per_kw[0] * rise),
        )

    def share(self, fraction: float, margin_kw: float = 0) -> Self:
        """The goal of a part of the fleet, which may aim a margin under the site limit."""
        allowance = self.allowance.copy()
        allowance[1:] -= margin_kw
        return replace(self, allowance=allowance * fraction, sunk_cost=self.sunk_cost * fraction)

    def excess_kw(self, total_kw: Vector) -> float:
        """By how much the site limit is exceeded; negative if there is rhs_kw."""
        return float((total_kw - self.allowance[1]).max()) if self.limited else -math.inf

    def value(self, total_kw: Vector) -> float:
        """Leaving the site limit aside."""
        peak = float((self.weight[0] * total_kw - self.allowance[0]).max())
        peak = max(peak, 0) if self.floored else peak
        return float(self.price @ total_kw + self.penalty_per_kw[0] * peak + self.sunk_cost)

    def cost(self, total_kw: Vector) -> float:
        """The value in the tariff's currency, or in kW if there is no tariff."""
        return self.value(total_kw) * self.cost_scale

    def multipliers(self, demand: Vector) -> Vector:
        """Projects each row onto μ ≥ 0 and Σμ = its penalty, or Σμ ≤ that if floored."""
        nearest, counts = np.empty_like(demand), _counts(demand.shape[1])
        for k, penalty_per_kw in enumerate(self.penalty_per_kw.tolist()):
            # Measured down from the top, so that the sum is exact however large the demands are.
            top = demand[k, demand[k].argmax()]
            depth = top - demand[k]
            levels = (np.sort(depth).cumsum() + penalty_per_kw) / counts
            level = levels[levels.argmin()]
            np.maximum((min(level, top) if self.floored else level) - depth, 0.0, out=nearest[k])
        return nearest

    def trimmed(self, multipliers: Vector) -> Vector:
        """A solver's multipliers, less its rounding errors."""
        trimmed = np.abs(multipliers)
        for k, penalty_per_kw in enumerate(self.penalty_per_kw.tolist()):
            total = float(trimmed[k].sum())
            if total > penalty_per_kw or (not self.floored and total > 0):
                trimmed[k] *= penalty_per_kw / total
            elif not self.floored:
                return self.multipliers(multipliers)
        return trimmed

    def admits(self, packed: bytes) -> bool:
        """Whether an honest neighbour could have sent these multipliers, under any steering."""
        if len(packed) != self.weight.nbytes:
            return False
        values = np.frombuffer(packed, "<f8")
        # Every message passes here, and looking at the sign bits is five times faster.
        if not packed[7::8].isascii() and not values.min() >= 0:
            return False
        if not self.floored:
            return abs(sum(values.tolist()) - 1) <= _SLACK
        rows = zip(
            values.reshape(self.weight.shape).tolist(), self.penalty_per_kw.tolist(), strict=True
        )
        return all(sum(row) <= most + _SLACK for row, most in rows)

    def bound_terms(self, multipliers: Vector) -> tuple[Vector, float]:
        """(p, k) such that no plan within the limit does better than k + Σ_i min p · g_i."""
        prices = self.price + (multipliers * self.weight).sum(axis=0)
        return prices, self.sunk_cost - float((multipliers * self.allowance).sum())
