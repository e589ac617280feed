"""What the fleet minimises, as a function of its summed power."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np

from peakmesh_agent.config.tariff import Tariff
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_protocol.types import Vector

PEAK_ROW = 0
LIMIT_ROW = 1  # Only with a site limit.
LIMIT_PENALTY = 100.0  # Per kW over the site limit: far above what a kW can save.
_PRICE_LEVEL_SHARE = 0.1  # Of the prices' size in `cost_scale`, beside all of their variation.


@lru_cache(maxsize=4)
def _counts(slots: int) -> Vector:
    return np.arange(1.0, slots + 1)


@dataclass(frozen=True)
class Objective:
    """What the fleet minimises, given its total power in each slot s:

        price · total + Σ_k penalty_per_kw[k] · max_s (weight[k, s] · total[s] − allowance[k, s])₊

    Each row k couples the loads, and has one multiplier μ[k, s] for each slot. The first row is
    the peak, with the billed peak as its allowance. A second is the site limit, as an exact
    penalty. Values are in units of `cost_scale`, chosen so that a flat kW costs about 1 under any
    tariff and the methods need no tuning.

    Every agent builds the same one with `of`, from the shared settings, and gives its `Method` a
    `share` of it. The root takes upper bounds from `value`, and lower ones from `bound_terms`.
    """

    price: Vector  # (slots,)
    penalty_per_kw: Vector  # (rows,)
    weight: Vector  # (rows, slots)
    allowance: Vector  # (rows, slots), in kW.
    floored: bool = False  # Whether the ₊ applies. With no tariff, the peak may be negative.
    cost_scale: float = 1
    sunk_cost: float = 0  # The demand charge on the billed peak.
    weight_max: float = 1  # The peak's row has been divided by this weight.

    @classmethod
    def of(cls, horizon: Horizon, tariff: Tariff | None) -> Self:
        flat = np.ones(horizon.slots)
        if tariff is None:
            return cls(
                price=0 * flat,
                penalty_per_kw=np.ones(1),
                weight=flat[None],
                allowance=0 * flat[None],
            )
        price = tariff.price_per_kwh.on(horizon) * horizon.slot_h
        peak_weight = tariff.peak_weight.on(horizon)
        demand_charge = tariff.demand_charge_per_kw * float(peak_weight.max())
        weight_max = float(peak_weight.max()) or 1
        price_variation = np.abs(price - np.median(price)).sum()
        energy_scale = price_variation + _PRICE_LEVEL_SHARE * np.abs(price).sum()
        cost_scale = float(demand_charge + energy_scale) or 1.0
        penalties = [demand_charge / cost_scale]
        weights = [peak_weight / weight_max]
        allowances = [flat * tariff.billed_peak_kw / weight_max]
        if tariff.site_limit_kw is not None:
            penalties.append(LIMIT_PENALTY)
            weights.append(flat)
            allowances.append(tariff.site_limit_kw.on(horizon))
        return cls(
            price=price / cost_scale,
            penalty_per_kw=np.array(penalties),
            weight=np.array(weights),
            allowance=np.array(allowances),
            floored=True,
            cost_scale=cost_scale,
            sunk_cost=tariff.demand_charge_per_kw * tariff.billed_peak_kw / cost_scale,
            weight_max=weight_max,
        )

    @property
    def limited(self) -> bool:
        return len(self.penalty_per_kw) > LIMIT_ROW

    @property
    def limit_kw(self) -> Vector:
        """The site limit in each slot. Only if `limited`."""
        limit_kw: Vector = self.allowance[LIMIT_ROW]
        return limit_kw

    def least_excess(self) -> Self:
        """The objective that takes over when the site limit is out of reach."""
        penalty_per_kw = np.zeros(len(self.penalty_per_kw))
        penalty_per_kw[LIMIT_ROW] = 1
        return replace(
            self, price=0 * self.price, penalty_per_kw=penalty_per_kw, cost_scale=1, sunk_cost=0
        )

    def billed_at_least(self, billed_kw: float) -> Self:
        """The same, with a peak of up to `billed_kw` already paid for."""
        rise_kw = billed_kw / self.weight_max - self.allowance[PEAK_ROW, 0]
        if not self.floored or rise_kw <= 0:
            return self
        allowance = self.allowance.copy()
        allowance[PEAK_ROW] += rise_kw
        sunk_cost = float(self.sunk_cost + self.penalty_per_kw[PEAK_ROW] * rise_kw)
        return replace(self, allowance=allowance, sunk_cost=sunk_cost)

    def share(self, fraction: float, margin_kw: float = 0) -> Self:
        """The objective of a part of the fleet, which may aim a margin under the site limit."""
        allowance = self.allowance.copy()
        allowance[LIMIT_ROW:] -= margin_kw
        return replace(self, allowance=allowance * fraction, sunk_cost=self.sunk_cost * fraction)

    def excess_kw(self, total_kw: Vector) -> float:
        """By how much the site limit is exceeded; negative if there is rhs_kw."""
        return float((total_kw - self.limit_kw).max()) if self.limited else -math.inf

    def value(self, total_kw: Vector) -> float:
        """The objective without the site limit's row, which `excess_kw` reports instead."""
        peak = float((self.weight[PEAK_ROW] * total_kw - self.allowance[PEAK_ROW]).max())
        peak = max(peak, 0) if self.floored else peak
        return float(self.price @ total_kw + self.penalty_per_kw[PEAK_ROW] * peak + self.sunk_cost)

    def cost(self, total_kw: Vector) -> float:
        """The value in the tariff's currency, or in kW if there is no tariff."""
        return self.value(total_kw) * self.cost_scale

    def project(self, point: Vector) -> Vector:
        """Projects each row onto μ ≥ 0 and Σμ = its penalty, or Σμ ≤ that if floored."""
        nearest = np.empty_like(point)
        counts = _counts(point.shape[1])
        for k, penalty_per_kw in enumerate(self.penalty_per_kw.tolist()):
            # Measured down from the top, so that the sum is exact however large the values are.
            top = point[k, point[k].argmax()]
            depth = top - point[k]
            levels = (np.sort(depth).cumsum() + penalty_per_kw) / counts
            level = levels[levels.argmin()]
            if self.floored:
                level = min(level, top)
            np.maximum(level - depth, 0.0, out=nearest[k])
        return nearest

    def trimmed(self, multipliers: Vector) -> Vector:
        """A solver's multipliers, less its rounding errors."""
        trimmed = np.abs(multipliers)
        for k, penalty_per_kw in enumerate(self.penalty_per_kw.tolist()):
            total = float(trimmed[k].sum())
            if total > penalty_per_kw or (not self.floored and total > 0):
                trimmed[k] *= penalty_per_kw / total
            elif not self.floored:
                return self.project(multipliers)
        return trimmed

    def bound_terms(self, multipliers: Vector) -> tuple[Vector, float]:
        """(p, k) such that no plan within the limit does better than k + Σ_i min p · g_i."""
        prices = self.price + (multipliers * self.weight).sum(axis=0)
        return prices, self.sunk_cost - float((multipliers * self.allowance).sum())
