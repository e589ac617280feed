"""Lists the coupling constraints of a site: its demand charges, its export price and its limits.

A new limit on a sum of loads goes into `Wiring.limits`, and is picked up here. A new kind of charge
is added in `Formulation.objective`, as one of the shapes in coupling.py. Nothing else changes.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from peakmesh_agent.config.demand import DemandCharge
from peakmesh_agent.config.tariff import PLAIN_CHARGE, Tariff
from peakmesh_agent.config.wiring import SITE_IMPORT, Limit, Supply, Wiring
from peakmesh_agent.problem.bill import bill_for
from peakmesh_agent.problem.charges import ChargeLayout, KnownPeaks, lay_out
from peakmesh_agent.problem.coupling import (
    SITE,
    CouplingConstraint,
    EveryRow,
    HighestRow,
    LimitRows,
)
from peakmesh_agent.problem.demand_rows import Reached, largest_weight, period_rows, typical_per_kw
from peakmesh_agent.problem.nonconvex import DearExport, SteppedCharge
from peakmesh_agent.problem.objective import Objective, variation
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_protocol.types import Vector

LIMIT_PENALTY = 100.0  # Per kW over a limit: far above what a kW can save.
UNLIMITED_KW = 1e6  # Stands for no limit, in rows that exist in case one is set at run time.
_PRICE_LEVEL_SHARE = 0.1  # Of the prices' size in `cost_scale`, beside all of their variation.


@dataclass(frozen=True)
class Formulation:
    """Every agent builds the same objective with this, from the shared settings.

    A live fleet also plans with what its meter knows. That travels as one vector, which `measured`
    makes and `objective` reads. It changes allowances, and never which rows there are.
    """

    horizon: Horizon
    tariff: Tariff | None
    wiring: Wiring
    live: bool = False
    import_limit_may_drop: bool = False

    @cached_property
    def circuit_limits(self) -> list[Limit]:
        """Each has a flow of its own, in this order after the site's."""
        return [limit for limit in self.wiring.limits if limit.circuit is not None]

    def flow_weights(self, supply: Supply) -> Vector:
        """The share of a load's power in each flow."""
        return np.array([1, *(self.wiring.weight(each, supply) for each in self.circuit_limits)])

    def flows_kw(self, loads: list[tuple[Supply, Vector]]) -> Vector:
        """(flows, slots), for these powers at these places."""
        flows_kw = np.zeros((1 + len(self.circuit_limits), self.horizon.slots))
        for supply, power_kw in loads:
            flows_kw += np.outer(self.flow_weights(supply), power_kw)
        return flows_kw

    def measured(self, known: Mapping[str, KnownPeaks], import_limit_kw: Vector | None) -> Vector:
        """Empty for a single plan, and for a fleet that uses only the keys of format 1."""
        parts = [np.zeros(0)]
        if self._measures_peaks:
            parts += [Reached.of(at, known.get(at.charge.name)).to_vector() for at in self._layouts]
        if self.import_limit_may_drop:
            unlimited_kw = np.full(self.horizon.slots, UNLIMITED_KW)
            given_kw = unlimited_kw if import_limit_kw is None else import_limit_kw
            parts.append(np.minimum(given_kw, unlimited_kw))
        return np.concatenate(parts)

    def with_peaks_scaled(self, measured: Vector, factor: float) -> Vector:
        peaks = len(measured) - self.horizon.slots * self.import_limit_may_drop
        return np.append(measured[:peaks] * factor, measured[peaks:])

    def objective(self, billed_kw: float = 0, measured: Vector | None = None) -> Objective:
        """`billed_kw` is the peak so far under `demand_charge_per_kw`."""
        if measured is None:
            measured = self.measured({}, None)
        slots = self.horizon.slots
        run_time_limit_kw = measured[-slots:] if self.import_limit_may_drop else None
        limits = list(self._limit_rows(run_time_limit_kw))
        flow_count = 1 + len(self.circuit_limits)
        if self.tariff is None:
            peak = HighestRow(name="peak", price=1, floored=False, **_each_slot(np.zeros(slots)))
            return Objective(np.zeros(slots), (peak, *limits), flow_count, is_format_1=not limits)

        scale = self._cost_scale
        constraints: list[CouplingConstraint] = []
        stepped = []
        sunk_cost = self._fixed_fees
        for layout, reached in self._reached(billed_kw, measured):
            charge = layout.charge
            for period in period_rows(layout, reached, scale):
                sunk_cost += charge.cost(period.floor_kw)
                if period.rows is None:
                    continue
                if charge.steps:
                    place = len(constraints)
                    stepped.append(
                        SteppedCharge(place, charge, period.floor_kw, period.kw_per_unit, scale)
                    )
                constraints.append(period.rows)
        loss = self._export_loss / scale
        if (loss > 0).any():
            constraints.append(_export_rows(loss))
        if not constraints:  # The methods need a row to agree on.
            constraints.append(HighestRow(name="peak", price=0, **_each_slot(np.zeros(slots))))
        dear = np.flatnonzero(loss < 0)
        objective = Objective(
            price=self._import_price / scale,
            constraints=(*constraints, *limits),
            flow_count=flow_count,
            cost_scale=scale,
            sunk_cost=sunk_cost / scale,
            is_format_1=self._is_format_1,
            stepped=tuple(stepped),
            dear_export=DearExport(dear, -loss[dear]) if dear.size else None,
            bill=partial(_bill, self.tariff, self.horizon) if self._ratchets_itself else None,
        )
        return objective.trying(objective.first_trial())

    def _limit_rows(self, run_time_limit_kw: Vector | None) -> Iterator[LimitRows]:
        limits_kw = {limit.name: limit.kw(self.horizon) for limit in self.wiring.limits}
        import_kw = limits_kw.get(SITE_IMPORT)
        if run_time_limit_kw is not None:
            import_kw = np.minimum(run_time_limit_kw, np.inf if import_kw is None else import_kw)
        if import_kw is not None:
            yield LimitRows(name=SITE_IMPORT, price=LIMIT_PENALTY, **_each_slot(import_kw))
        flows = {limit.name: flow for flow, limit in enumerate(self.circuit_limits, 1)}
        for limit in self.wiring.limits:
            for sign, binds in [(1, limit.on_import), (-1, limit.on_export)]:
                if binds and limit.name != SITE_IMPORT:
                    yield LimitRows(
                        name=limit.name,
                        flow=flows.get(limit.name, SITE),
                        price=LIMIT_PENALTY,
                        seldom_binds=True,
                        **_each_slot(limits_kw[limit.name], sign),
                    )

    def _reached(
        self, billed_kw: float, measured: Vector
    ) -> Iterator[tuple[ChargeLayout, Reached]]:
        for layout in self._layouts:
            reached = Reached.of(layout)
            if self._measures_peaks:
                values, measured = np.split(measured, [len(reached.to_vector())])
                reached = Reached.from_vector(values, layout.charge.top_days)
            plain = layout.charge.name == PLAIN_CHARGE
            yield layout, reached.at_least(billed_kw) if plain else reached

    @property
    def _is_format_1(self) -> bool:
        assert self.tariff is not None
        more_limits = any(limit.name != SITE_IMPORT for limit in self.wiring.limits)
        return not (self.tariff.demand or self.tariff.has_export_price or more_limits)

    @property
    def _measures_peaks(self) -> bool:
        return self.live and bool(self.tariff and self.tariff.demand)

    @cached_property
    def _layouts(self) -> list[ChargeLayout]:
        tariff = self.tariff
        assert tariff is not None
        charges = tariff.charges
        if not charges and not self._export_loss.any():  # Format 1 has its rows even if it is free.
            free = DemandCharge.model_construct(
                name=PLAIN_CHARGE, weight=tariff.peak_weight, billed_kw=tariff.billed_peak_kw
            )
            charges = [free]
        # Format 1 has no room for the multipliers of a second period.
        by_period = self._measures_peaks
        return [lay_out(each, tariff.calendar, self.horizon, live=by_period) for each in charges]

    @property
    def _ratchets_itself(self) -> bool:
        """Whether a peak within the horizon can raise a later floor, which the rows leave out."""
        return not self.live and any(
            layout.charge.ratchet and len(layout.periods) > 1 for layout in self._layouts
        )

    @cached_property
    def _import_price(self) -> Vector:
        """Of a kW for a slot."""
        assert self.tariff is not None
        return self.tariff.import_prices(self.horizon) * self.horizon.slot_h

    @cached_property
    def _export_loss(self) -> Vector:
        """How much less a kW earns than it costs."""
        assert self.tariff is not None
        return self._import_price - self.tariff.export_prices(self.horizon) * self.horizon.slot_h

    @cached_property
    def _fixed_fees(self) -> float:
        tariff = self.tariff
        if tariff is None or not (tariff.fixed_per_day or tariff.fixed_per_month):
            return 0
        lines = bill_for(np.zeros(self.horizon.slots), tariff, self.horizon).lines
        return sum(line.cost for line in lines if line.kind == "fixed")

    @cached_property
    def _cost_scale(self) -> float:
        price = self._import_price
        spread = variation(price) + np.abs(self._export_loss).sum() / 2
        energy_scale = spread + _PRICE_LEVEL_SHARE * np.abs(price).sum()
        demand_scale = sum(typical_per_kw(at.charge) * largest_weight(at) for at in self._layouts)
        return float(demand_scale + energy_scale) or 1.0


def _each_slot(allowance: Vector, sign: float = 1) -> dict[str, Any]:
    """The fields of a constraint with the rows sign · flow[s] ≤ allowance[s]."""
    slots = np.arange(len(allowance))
    weight = np.full(len(slots), float(sign))
    return {"row": slots, "slot": slots, "weight": weight, "allowance": allowance}


def _export_rows(loss: Vector) -> EveryRow:
    """All energy is at the import price, and what is fed in pays the difference back."""
    slots = np.flatnonzero(loss > 0)
    return EveryRow(
        name="export price",
        row=np.arange(len(slots)),
        slot=slots,
        weight=-np.ones(len(slots)),
        allowance=np.zeros(len(slots)),
        prices=loss[slots],
    )


def _bill(tariff: Tariff, horizon: Horizon, total_kw: Vector) -> float:
    return bill_for(total_kw, tariff, horizon).total
