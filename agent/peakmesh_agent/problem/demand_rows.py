"""Makes coupling constraints of a demand charge, one for each billing period in the horizon."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from peakmesh_agent.config.demand import DemandCharge
from peakmesh_agent.config.tariff import PLAIN_CHARGE
from peakmesh_agent.problem.charges import BillingPeriod, ChargeLayout, KnownPeaks
from peakmesh_agent.problem.coupling import HighestRow, TopDays
from peakmesh_protocol.types import Vector


@dataclass(frozen=True)
class Reached:
    """What a charge has reached before the horizon. As a vector, its length is the layout's."""

    open_kw: float
    today_kw: float
    earlier_peaks_kw: Vector  # The `top_days` highest, filled up with zeros.
    floors_kw: Vector  # For each period.

    @classmethod
    def of(cls, layout: ChargeLayout, known: KnownPeaks | None = None) -> Self:
        charge = layout.charge
        known = known or KnownPeaks(tuple(charge.earlier_peaks_kw))
        highest_kw = sorted([*known.earlier_peaks_kw, *[0.0] * charge.top_days])[-charge.top_days :]
        floors_kw = [charge.floor_kw(p.first_day, known.period_peaks_kw) for p in layout.periods]
        return cls(known.open_kw, known.today_kw, np.array(highest_kw), np.array(floors_kw, float))

    def to_vector(self) -> Vector:
        return np.array([self.open_kw, self.today_kw, *self.earlier_peaks_kw, *self.floors_kw])

    @classmethod
    def from_vector(cls, values: Vector, top_days: int) -> Self:
        peaks_kw = values[1:].clip(0)
        earlier_kw, floors_kw = np.split(peaks_kw[1:], [top_days])
        return cls(float(values[0]), float(peaks_kw[0]), earlier_kw, floors_kw)

    def at_least(self, billed_kw: float) -> Self:
        """With this much already paid for in the first period."""
        return replace(self, floors_kw=np.r_[max(self.floors_kw[0], billed_kw), self.floors_kw[1:]])


@dataclass(frozen=True)
class PeriodRows:
    """The cost of a period is that of its floor, plus that of its rows."""

    floor_kw: float
    rows: HighestRow | None  # None if no slot of the period counts.
    kw_per_unit: float = 1  # The billed kW for each unit of the rows' overrun.


def typical_per_kw(charge: DemandCharge) -> float:
    """For stepped prices, their mean slope."""
    if charge.steps is None:
        return charge.per_kw
    last = charge.steps[-1]
    return max(last.per_kw, last.fee / last.from_kw if last.from_kw else 0)


def largest_weight(layout: ChargeLayout) -> float:
    return float(np.bincount(layout.interval, layout.share).max())


def period_rows(layout: ChargeLayout, reached: Reached, cost_scale: float) -> Iterator[PeriodRows]:
    """Which rows there are depends on the layout alone, so all agents have the same."""
    for number, period in enumerate(layout.periods):
        floor_kw = float(reached.floors_kw[number])
        if number == 0:
            known_kw = [reached.today_kw, *reached.earlier_peaks_kw.tolist()]
            floor_kw = max(floor_kw, layout.charge.peak_kw(known_kw))
        if period.applies:
            yield _one_period(layout, period, floor_kw, None if number else reached, cost_scale)


def _one_period(
    layout: ChargeLayout,
    period: BillingPeriod,
    floor_kw: float,
    reached: Reached | None,
    cost_scale: float,
) -> PeriodRows:
    charge = layout.charge
    entries = (layout.interval >= period.intervals.start) & (
        layout.interval < period.intervals.stop
    )
    if charge.name != PLAIN_CHARGE:  # Agents of format 1 expect a row for every slot.
        entries &= layout.share > 0
    if not entries.any():
        return PeriodRows(floor_kw, None)
    intervals, row = np.unique(layout.interval[entries], return_inverse=True)
    # A row over several slots has their multipliers in one. Scaled so, it moves as they would.
    row_scale = math.sqrt(np.bincount(row).max())
    weight_max = largest_weight(layout)
    kw_per_unit = (weight_max or 1) / row_scale
    used_kw = np.where(intervals == 0, reached.open_kw if reached else 0, 0)
    rows = HighestRow(
        name=f"{charge.name} from {period.first_day}",
        row=row,
        slot=layout.slot[entries],
        weight=layout.share[entries] / kw_per_unit,
        allowance=(floor_kw - used_kw) / kw_per_unit,
        price=charge.per_kw * weight_max / row_scale / cost_scale,
    )
    if charge.top_days == 1:
        return PeriodRows(floor_kw, rows, kw_per_unit)

    ordinals = np.array([layout.days[interval].toordinal() for interval in intervals])
    day = ordinals - layout.days[period.intervals.start].toordinal()
    known_kw = np.zeros(0)
    if reached:
        earlier_days = day.max() + 1 + np.arange(charge.top_days)
        day = np.r_[day, 0, earlier_days]
        known_kw = np.r_[reached.today_kw, reached.earlier_peaks_kw]
    # These rows carry the price of a whole day, and the last that of all days.
    day_scale = math.sqrt(np.bincount(day).max())
    scale = np.r_[np.ones(len(intervals)), np.full(len(known_kw) + 1, day_scale)]
    top_days = TopDays(
        name=rows.name,
        row=rows.row,
        slot=rows.slot,
        weight=rows.weight,
        allowance=np.r_[-used_kw, -known_kw, floor_kw] * scale / kw_per_unit,
        price=rows.price,
        top_days=charge.top_days,
        day=day,
        scale=scale,
    )
    return PeriodRows(floor_kw, top_days, kw_per_unit)
