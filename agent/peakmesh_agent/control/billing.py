"""The highest weighted demand of the billing period so far."""

from calendar import monthrange
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

from pydantic import BaseModel, Field


def period_of(time_s: float, zone: ZoneInfo, billing_day: int) -> date:
    """The local date on which the period began. A short month resets on its last day."""

    def reset_in(month: date) -> date:
        return month.replace(day=min(billing_day, monthrange(month.year, month.month)[1]))

    today = datetime.fromtimestamp(time_s, zone).date()
    if (reset := reset_in(today)) <= today:
        return reset
    return reset_in(today.replace(day=1) - timedelta(days=1))


class BilledPeak(BaseModel):
    period: date = date.min
    peak_kw: float = Field(0, ge=0, le=1e9)
    metered: bool = False  # Once a meter has spoken, planned totals no longer count.

    def at(self, period: date) -> float:
        return self.peak_kw if period == self.period else 0

    def add(self, period: date, demand_kw: float) -> None:
        """An earlier period is ignored: a host that boots with a wrong date must not erase ours."""
        if period > self.period:
            self.period, self.peak_kw = period, 0
        if period == self.period:
            self.peak_kw = min(max(self.peak_kw, demand_kw), 1e9)
