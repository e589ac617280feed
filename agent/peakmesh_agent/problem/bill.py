"""The exact bill for a total power, line by line."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import Literal

import numpy as np

from peakmesh_agent.config.calendar import month_number
from peakmesh_agent.config.tariff import Tariff
from peakmesh_agent.problem.charges import ChargeLayout, lay_out, slot_weights
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_protocol.types import Vector


@dataclass(frozen=True)
class BillLine:
    kind: Literal["import", "export", "demand", "fixed"]
    name: str
    cost: float  # Negative for what is earned.
    quantity: float  # In kWh for energy, the billed kW for a demand charge, or months or days.
    period: date | None = None  # The first day, if a demand charge is billed by periods.
    peak_kw: float = 0  # A demand charge's own peak, which is less than `quantity` under a floor.


@dataclass(frozen=True)
class Bill:
    """Which lines there are depends on the tariff and the horizon alone, so bills can be zipped."""

    lines: tuple[BillLine, ...]

    @property
    def total(self) -> float:
        return math.fsum(line.cost for line in self.lines)


def bill_for(total_kw: Vector, tariff: Tariff, horizon: Horizon) -> Bill:
    """The slots begin at the horizon's start, and there may be more than a plan can have.

    Each period that the slots touch pays its demand charges in full, and fixed fees are shared out
    by time.
    """
    if len(total_kw) != horizon.slots:
        horizon = horizon.moved(horizon.start_utc.timestamp(), len(total_kw))
    bought_kwh = total_kw.clip(min=0) * horizon.slot_h
    sold_kwh = (-total_kw).clip(min=0) * horizon.slot_h
    paid = float(tariff.import_prices(horizon) @ bought_kwh)
    earned = float(tariff.export_prices(horizon) @ sold_kwh)
    lines = [
        BillLine("import", "energy bought", paid, float(bought_kwh.sum())),
        BillLine("export", "energy sold", 0 - earned, float(sold_kwh.sum())),
    ]
    for charge in tariff.charges:
        layout = lay_out(charge, tariff.calendar, horizon)
        lines += _demand_lines(layout, total_kw, dated=charge.period is not None)
    lines += _fixed_lines(tariff, horizon)
    return Bill(tuple(lines))


def paid_for_kw(tariff: Tariff, horizon: Horizon) -> Vector:
    """What each slot may draw and raise no demand charge. May be infinite."""
    least_kw = np.full(horizon.slots, np.inf)
    for charge in tariff.charges:
        layout = lay_out(charge, tariff.calendar, horizon)
        weights = slot_weights(charge, tariff.calendar, horizon)
        for period in layout.periods:
            if not period.applies:
                continue
            top_kw = charge.top_kw(period.earlier_peaks_kw)
            free_kw = charge.free_up_to_kw(max(period.floor_kw, charge.peak_kw(top_kw)))
            # Any day may come up to this, even if all of them do.
            day_kw = min(
                (charge.top_days * free_kw - sum(top_kw[days:])) / days
                for days in range(1, charge.top_days + 1)
            )
            inside = np.isin(layout.interval, np.arange(len(layout.days))[period.intervals])
            slots = layout.slot[inside & (layout.share > 0)]
            least_kw[slots] = np.minimum(least_kw[slots], day_kw / weights[slots])
    return least_kw


def _demand_lines(layout: ChargeLayout, total_kw: Vector, *, dated: bool) -> Iterator[BillLine]:
    charge = layout.charge
    demands_kw = layout.demands_kw(total_kw).tolist()
    measured_kw: dict[date, float] = {}
    for period in layout.periods:
        daily_kw: dict[date, float] = {}
        days = layout.days[period.intervals]
        for day, demand_kw in zip(days, demands_kw[period.intervals], strict=True):
            daily_kw[day] = max(daily_kw.get(day, 0), demand_kw)
        peak_kw = charge.peak_kw([*daily_kw.values(), *period.earlier_peaks_kw])
        billed_kw = max(peak_kw, charge.floor_kw(period.first_day, measured_kw))
        measured_kw[period.first_day] = peak_kw
        if period.applies:
            yield BillLine(
                kind="demand",
                name=charge.name,
                cost=charge.cost(billed_kw),
                quantity=billed_kw,
                period=period.first_day if dated else None,
                peak_kw=peak_kw,
            )


def _fixed_lines(tariff: Tariff, horizon: Horizon) -> Iterator[BillLine]:
    """Local times are subtracted, so that a day with a clock change is still one day."""
    start = horizon.start_utc.astimezone(horizon.zone).replace(tzinfo=None)
    end = horizon.end_utc.astimezone(horizon.zone).replace(tzinfo=None)
    if tariff.fixed_per_month:
        months = _months_at(end, tariff) - _months_at(start, tariff)
        yield BillLine("fixed", "monthly fee", tariff.fixed_per_month * months, months)
    if tariff.fixed_per_day:
        days = (end - start) / timedelta(days=1)
        yield BillLine("fixed", "daily fee", tariff.fixed_per_day * days, days)


def _months_at(local: datetime, tariff: Tariff) -> float:
    """Billing months since the year 0, with the part of the current one that has passed."""
    first = tariff.calendar.period_of(local.date())
    length = tariff.calendar.period_after(first) - first
    return month_number(first) + (local - datetime.combine(first, time())) / length
