"""Lets the readings of one year stand for another, date by date."""

from collections import defaultdict
from datetime import date, timedelta, tzinfo
from typing import Literal

import numpy as np

from peakmesh_agent.timeseries.files.dates import DAY_S
from peakmesh_agent.timeseries.files.local_time import seasonal_offsets_s
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.phrases import utc_datetime
from peakmesh_agent.timeseries.resampling import Indices, TimedValues
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import Vector

_MARGIN = timedelta(days=2)  # The file's zone may be a day from the horizon's.
_MOST_SHARED_DATES = 12  # Months that come from different years may overlap where they meet.


def move_to_horizon(
    times: Vector, zone: tzinfo, stamped_at_end: bool, year: int | Literal["any"], horizon: Horizon
) -> tuple[Indices, Vector]:
    """Which of the times to use, in their new order, and the seconds to add to each.

    Times move by whole days, so noon by the sun stays noon. A missing 29 February repeats the
    28th. A horizon that runs past the end of the file's year goes on with its beginning.
    """
    standard = times + min(seasonal_offsets_s(zone))
    # A reading stamped 24:00 belongs to the day that it ends.
    day_of_row = (standard - (1 if stamped_at_end else 0)) // DAY_S
    days, firsts, counts = np.unique(day_of_row, return_index=True, return_counts=True)
    rows_of: dict[date, Indices] = {}
    same_date: dict[tuple[int, int], list[date]] = defaultdict(list)
    for day, first, count in zip(days, firsts, counts, strict=True):
        source = utc_datetime(day * DAY_S).date()
        rows_of[source] = np.arange(first, first + count)
        same_date[source.month, source.day].append(source)
    years = ", ".join(map(str, sorted({source.year for source in rows_of})))
    if year == "any" and len(rows_of) - len(same_date) > _MOST_SHARED_DATES:
        raise InputError(f"has the same dates in several years: set year to one of {years}")

    rows = []
    shifts_s = []
    horizon_year = horizon.start_utc.astimezone(horizon.zone).year
    for target in _days_of_years(horizon):
        sources = _of_year(same_date[target.month, target.day], year, target.year - horizon_year)
        if not sources and (target.month, target.day) == (2, 29) and same_date[3, 1]:
            sources = _of_year(same_date[2, 28], year, target.year - horizon_year)
        for source in sources:
            rows.append(rows_of[source])
            shifts_s.append(np.full(len(rows_of[source]), (target - source).total_seconds()))
    if not rows:
        raise InputError(f"has no values for the year {year}: set year to one of {years}")
    used = np.concatenate(rows)
    shift_s = np.concatenate(shifts_s)
    order = np.argsort(times[used] + shift_s, kind="stable")
    return used[order], shift_s[order]


def move_values(
    timed: TimedValues, zone: tzinfo, year: int | Literal["any"], horizon: Horizon
) -> TimedValues:
    stamped_at_end = np.array_equal(timed.times, timed.ends)
    used, shift_s = move_to_horizon(timed.times, zone, stamped_at_end, year, horizon)
    once_each = np.unique(timed.times[used] + shift_s, return_index=True)[1]
    return timed.take(used[once_each]).shifted(shift_s[once_each])


def describe_year(year: int | Literal["any"] | None) -> str:
    if year is None:
        return ""
    return ", for any year" if year == "any" else f", with {year} for the horizon's year"


def year_with_values(timed: TimedValues, horizon: Horizon) -> int | None:
    """The latest other year in which the file has values on the horizon's first date."""
    known = timed.known()
    middle = horizon.start_utc + min(timedelta(hours=12), (horizon.end_utc - horizon.start_utc) / 2)
    middle = middle.astimezone(horizon.zone)
    if (middle.month, middle.day) == (2, 29):
        middle = middle.replace(day=28)
    first_year = utc_datetime(known.starts[0]).year - 1
    for year in range(utc_datetime(known.ends[-1]).year + 1, first_year - 1, -1):
        then = middle.replace(year=year).timestamp()
        if year != middle.year and np.any((known.starts <= then) & (then < known.ends)):
            return year
    return None


def _days_of_years(horizon: Horizon) -> list[date]:
    """The horizon's whole years, so that a message can say which part the file covers."""
    start = horizon.start_utc.astimezone(horizon.zone).date()
    end = (horizon.end_utc - timedelta(seconds=1)).astimezone(horizon.zone).date()
    first = min(date(start.year, 1, 1), start - _MARGIN)
    last = max(date(end.year, 12, 31), end + _MARGIN)
    return [first + timedelta(days=day) for day in range((last - first).days + 1)]


def _of_year(sources: list[date], year: int | Literal["any"], years_on: int) -> list[date]:
    if year == "any":
        return sources
    following_on = [source for source in sources if source.year == year + years_on]
    return following_on or [source for source in sources if source.year == year]
