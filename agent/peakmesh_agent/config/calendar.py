"""The calendar of a tariff: its billing periods, seasons and public holidays."""

from calendar import monthrange
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from itertools import groupby
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.series import Series
from peakmesh_protocol.types import Vector

_SUNDAY = 6
_ANY_SUNDAY = date(2023, 1, 1)
_ANY_LEAP_YEAR = 2024


def _parse_holiday(value: object) -> str:
    if type(value) is date:
        return value.isoformat()
    if isinstance(value, str):
        text = f"{_ANY_LEAP_YEAR}-{value}" if len(value) == len("12-25") else value
        with suppress(ValueError):
            if date.fromisoformat(text).isoformat() == text:
                return value
    raise ValueError(f'is {value!s:.40}: give a date as 2026-04-06, or "12-25" for every year')


Holiday = Annotated[str, BeforeValidator(_parse_holiday)]
Months = Annotated[list[Annotated[int, Field(ge=1, le=12)]], Field(min_length=1, max_length=12)]
PeriodLength = Literal["month", "year"]


def month_number(day: date) -> int:
    """Months since the year 0, so that they can be subtracted."""
    return day.year * 12 + day.month - 1


def slot_days(horizon: Horizon) -> list[date]:
    """The local date of each slot's middle."""
    first_s = horizon.start_utc.timestamp()
    slot_s = horizon.slot_minutes * 60
    zone = horizon.zone
    middles_s = (first_s + (slot + 0.5) * slot_s for slot in range(horizon.slots))
    return [datetime.fromtimestamp(middle_s, zone).date() for middle_s in middles_s]


@dataclass(frozen=True)
class Calendar:
    """A billing period is known by its first local day, and is of the month of that day."""

    billing_day: int = 1
    holidays: frozenset[str] = frozenset()

    def period_of(self, day: date, length: PeriodLength | None = "month") -> date:
        """The first day of the period that holds `day`. A year begins in January."""
        step = 12 if length == "year" else 1
        month = month_number(day) // step * step
        first = self._billing_date(month)
        return first if first <= day else self._billing_date(month - step)

    def period_after(self, first: date, length: PeriodLength | None = "month") -> date:
        return self._billing_date(month_number(first) + (12 if length == "year" else 1))

    def is_holiday(self, day: date) -> bool:
        return day.isoformat() in self.holidays or f"{day:%m-%d}" in self.holidays

    def values(self, series: Series, horizon: Horizon) -> Vector:
        """The series in each slot. On a holiday, a weekly pattern gives its Sunday."""
        values = series.on(horizon)
        if not self.holidays or series.pattern is None:
            return values
        values = values.copy()
        first = 0
        for day, slots in groupby(slot_days(horizon)):
            count = len(list(slots))
            if day.weekday() != _SUNDAY and self.is_holiday(day):
                local = horizon.slot_start(first).astimezone(horizon.zone)
                start = local.replace(tzinfo=UTC) + timedelta(days=(_ANY_SUNDAY - day).days)
                sunday = horizon.model_copy(update={"timezone": "UTC"})
                values[first : first + count] = series.on(sunday.moved(start.timestamp(), count))
            first += count
        return values

    def _billing_date(self, month: int) -> date:
        """A short month's period begins on its last day."""
        year, months_in = divmod(month, 12)
        last_day = monthrange(year, months_in + 1)[1]
        return date(year, months_in + 1, min(self.billing_day, last_day))
