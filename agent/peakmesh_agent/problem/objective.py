"""What the fleet minimises, as a function of its summed power."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from peakmesh_agent.config.wiring import SITE_IMPORT
from peakmesh_agent.problem.coupling import SITE, CouplingConstraint, HighestRow, LimitRows
from peakmesh_agent.problem.nonconvex import RELAXED, DearExport, SteppedCharge, Trial
from peakmesh_agent.problem.program import Indices
from peakmesh_protocol.types import Vector


def variation(price: Vector) -> float:
    """Σ |price − its median|. `np.median` would import `numpy.ma`, which costs an agent 1 MiB."""
    ordered = np.sort(price)
    median = (ordered[(len(price) - 1) // 2] + ordered[len(price) // 2]) / 2
    return float(np.abs(price - median).sum())


@dataclass(frozen=True)
class Concession:
    """What is given up of a limit that cannot be met."""

    raised_kw: Vector | float = 0  # Added to its allowance in each slot.
    tolerated_kw: float = 0


@dataclass(frozen=True)
class Objective:
    """price · total, plus the cost of each coupling constraint that is no limit, within the limits.

    Values are in units of `cost_scale`, chosen so that a flat kW costs about 1 under any tariff
    and the methods need no tuning. Multipliers are one vector: the constraints' rows, in order.
    `flows_kw` has a row for each flow, of which the first is the fleet's total.

    `Formulation` builds it, and each agent gives its `Method` a `share` of it. The root takes upper
    bounds from `value`, and lower ones from `bound_terms`. It is always convex: for a bill that is
    not, it is the stand-in that a `Trial` picks, and `cost` is the true bill.
    """

    price: Vector  # Of a kW in each slot, at the import price unless a trial has changed it.
    constraints: tuple[CouplingConstraint, ...]
    flow_count: int = 1
    cost_scale: float = 1
    sunk_cost: float = 0  # Fixed fees, and demand charges on what is billed whatever the plan is.
    stepped: tuple[SteppedCharge, ...] = ()
    dear_export: DearExport | None = None
    export_share: Vector | float = 0  # That of the trial.
    is_format_1: bool = False  # Then agents of that format may take part, and expect their rules.
    bill: Callable[[Vector], float] | None = None  # Only if the rows leave out a part of it.

    @cached_property
    def allowance(self) -> Vector:
        return np.concatenate([constraint.allowance for constraint in self.constraints])

    @cached_property
    def first_rows(self) -> Indices:
        """Of each constraint, and then the number of all rows."""
        return np.cumsum([0, *(len(constraint.allowance) for constraint in self.constraints)])

    @cached_property
    def rows(self) -> list[slice]:
        """Each constraint's part of the multipliers."""
        firsts = self.first_rows.tolist()
        return list(map(slice, firsts, firsts[1:]))

    @cached_property
    def limits(self) -> dict[int, LimitRows]:
        """By their place among the constraints."""
        return {k: rows for k, rows in enumerate(self.constraints) if isinstance(rows, LimitRows)}

    @property
    def limited(self) -> bool:
        """Whether the site's import is."""
        return any(limit.name == SITE_IMPORT for limit in self.limits.values())

    @property
    def limit_kw(self) -> Vector:
        """The site limit in each slot. Only if `limited`."""
        return next(each.allowance for each in self.limits.values() if each.name == SITE_IMPORT)

    @cached_property
    def penalty_per_kw(self) -> list[float]:
        """What each demand charge takes for one more kW in every slot. With none, one 0."""
        return [rows.price * float(rows.rows_kw(self._flat).max()) for rows in self._peaks] or [0]

    @cached_property
    def weight(self) -> list[Vector]:
        """How much each slot counts under each of them, from 0 to 1."""
        weights = [np.bincount(rows.slot, rows.weight, len(self.price)) for rows in self._peaks]
        return [weight / (float(weight.max()) or 1) for weight in weights] or [self._flat]

    @property
    def is_exact(self) -> bool:
        """Whether `value` is the bill itself, and no stand-in."""
        return not (self.stepped or self.dear_export or self.bill)

    def first_trial(self) -> Trial:
        dear_slots = len(self.dear_export.slots) if self.dear_export else 0
        return Trial(np.zeros(dear_slots), (RELAXED,) * len(self.stepped))

    def trying(self, trial: Trial) -> Self:
        constraints = list(self.constraints)
        for charge, step in zip(self.stepped, trial.steps, strict=True):
            constraints[charge.constraint] = charge.stand_in(self._rows_of(charge), step)
        price = self.price
        if self.dear_export:
            change = trial.export_share - self.export_share
            price = price.copy()
            price[self.dear_export.slots] += change * self.dear_export.premium
        return replace(
            self, price=price, constraints=tuple(constraints), export_share=trial.export_share
        )

    def least_excess(self) -> Self:
        """The objective that takes over when the limits are out of reach."""
        constraints = tuple(
            replace(rows, price=1.0) if isinstance(rows, LimitRows) else rows.free()
            for rows in self.constraints
        )
        return replace(self, price=0 * self.price, constraints=constraints, sunk_cost=0)

    def conceding(self, concessions: Mapping[int, Concession]) -> Self:
        constraints = list(self.constraints)
        for k, concession in concessions.items():
            limit = self.limits[k]
            allowance = limit.allowance + concession.raised_kw
            constraints[k] = replace(
                limit, allowance=allowance, tolerated_kw=concession.tolerated_kw
            )
        return replace(self, constraints=tuple(constraints))

    def share(self, fraction: float, margin_kw: float = 0) -> Self:
        """The objective of a part of the fleet, which may aim a margin within the limits."""
        constraints = list(self.constraints)
        for k, limit in self.limits.items():
            aim_kw = limit.allowance - margin_kw
            if limit.flow != SITE:  # It binds both ways, and the two aims must not cross.
                aim_kw = aim_kw.clip(0)
            constraints[k] = replace(limit, allowance=aim_kw)
        shares = tuple(constraint.share(fraction) for constraint in constraints)
        stepped = tuple(replace(each, fraction=each.fraction * fraction) for each in self.stepped)
        sunk_cost = self.sunk_cost * fraction
        return replace(self, constraints=shares, stepped=stepped, sunk_cost=sunk_cost)

    def excesses_kw(self, flows_kw: Vector) -> dict[int, float]:
        """By how much each limit is exceeded; negative if there is room."""
        return {k: limit.excess_kw(flows_kw[limit.flow]) for k, limit in self.limits.items()}

    def excess_kw(self, total_kw: Vector) -> float:
        """By how much the site limit is exceeded; negative if there is room."""
        return float((total_kw - self.limit_kw).max()) if self.limited else -math.inf

    def value(self, total_kw: Vector) -> float:
        """The objective without the limits, which `excesses_kw` reports instead."""
        charges = sum(rows.cost(total_kw) for rows in self.constraints[: self._charge_count])
        return float(self.price @ total_kw + charges + self.sunk_cost)

    def levels(self, total_kw: Vector) -> list[float]:
        """The overrun of each stepped charge."""
        return [self._rows_of(charge).level_kw(total_kw) for charge in self.stepped]

    def cost(self, total_kw: Vector) -> float:
        """The true bill in the tariff's currency, or the peak in kW if there is no tariff."""
        if self.bill:
            return self.bill(total_kw)
        value = self.value(total_kw)
        for charge, level in zip(self.stepped, self.levels(total_kw), strict=True):
            value += charge.true_cost(level) - self._rows_of(charge).cost(total_kw)
        if self.dear_export:
            dear_kw = total_kw[self.dear_export.slots]
            unpriced_kw = dear_kw.clip(max=0) - self.export_share * dear_kw
            value += float(self.dear_export.premium @ unpriced_kw)
        return value * self.cost_scale

    def first_multipliers(self) -> Vector:
        return np.concatenate([constraint.first_multipliers() for constraint in self.constraints])

    def project(self, point: Vector) -> Vector:
        """The multipliers that each constraint finds `nearest`."""
        if self._only:
            return self._only.nearest(point)
        nearest = np.maximum(point, 0.0)
        for k in self._in_doubt(nearest):
            nearest[self.rows[k]] = self.constraints[k].nearest(point[self.rows[k]])
        return nearest

    def trimmed(self, multipliers: Vector) -> Vector:
        """A solver's multipliers, less its rounding errors."""
        trimmed = np.abs(multipliers)
        if self._only:
            return self._only.trimmed(trimmed)
        for k in self._in_doubt(trimmed):
            trimmed[self.rows[k]] = self.constraints[k].trimmed(trimmed[self.rows[k]])
        return trimmed

    def sums(self, multipliers: Vector) -> Vector:
        """Of each constraint's multipliers."""
        return np.add.reduceat(multipliers, self.first_rows[:-1])

    def flow_prices(self, multipliers: Vector) -> Vector:
        """Aᵀμ: what the multipliers make a kW of each flow cost in each slot."""
        prices = np.zeros((self.flow_count, len(self.price)))
        for constraint, rows in zip(self.constraints, self.rows, strict=True):
            paid = multipliers[rows][constraint.row] * constraint.weight
            prices[constraint.flow] += np.bincount(constraint.slot, paid, len(self.price))
        return prices

    def bound_terms(self, multipliers: Vector) -> tuple[Vector, float]:
        """(p, k) such that no plan within the limits does better than k + the least p · flows."""
        prices = self.flow_prices(multipliers)
        prices[SITE] += self.price
        constant = self.sunk_cost - float((multipliers * self.allowance).sum())
        for constraint, rows in zip(self.constraints, self.rows, strict=True):
            constant += constraint.bound_constant(multipliers[rows])
        return prices, constant

    def of_limits(self, multipliers: Vector) -> Vector:
        """The same multipliers, with 0 for all but the limits."""
        kept = multipliers.copy()
        kept[: self.first_rows[self._charge_count]] = 0
        return kept

    @property
    def _charge_count(self) -> int:
        """The limits come last."""
        return len(self.constraints) - len(self.limits)

    @property
    def _flat(self) -> Vector:
        return np.ones(len(self.price))

    @property
    def _peaks(self) -> list[HighestRow]:
        charges = self.constraints[: self._charge_count]
        return [rows for rows in charges if isinstance(rows, HighestRow)]

    def _rows_of(self, charge: SteppedCharge) -> HighestRow:
        rows = self.constraints[charge.constraint]
        assert isinstance(rows, HighestRow)
        return rows

    @cached_property
    def _only(self) -> CouplingConstraint | None:
        """Most fleets have one constraint, and every round is spared a loop."""
        return self.constraints[0] if len(self.constraints) == 1 else None

    @cached_property
    def _safe_sums(self) -> Vector | None:
        """Multipliers that add up to less need no closer look. None if all need one."""
        if not any(constraint.seldom_binds for constraint in self.constraints):
            return None
        return np.array([c.largest_sum if c.seldom_binds else -1 for c in self.constraints])

    def _in_doubt(self, multipliers: Vector) -> list[int] | range:
        """A site may have hundreds of limits, and this takes one pass over them all."""
        if self._safe_sums is None:
            return range(len(self.constraints))
        return np.flatnonzero(self.sums(multipliers) > self._safe_sums).tolist()
