"""When each row of a series happened, in order."""

from dataclasses import dataclass, replace
from datetime import tzinfo
from functools import lru_cache
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from peakmesh_agent.timeseries.files import time_columns
from peakmesh_agent.timeseries.files.dates import DAY_S
from peakmesh_agent.timeseries.files.local_time import Instants, localize
from peakmesh_agent.timeseries.files.mixed_series import refuse_mixed_series
from peakmesh_agent.timeseries.files.other_years import describe_year, move_to_horizon
from peakmesh_agent.timeseries.files.table import RowFilter, Table
from peakmesh_agent.timeseries.files.time_columns import TimeSource
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.phrases import quote
from peakmesh_agent.timeseries.resampling import Indices
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import Vector


@dataclass(frozen=True)
class Timeline:
    source: TimeSource
    zone: tzinfo
    understood: str
    rows: Indices
    times: Vector  # Seconds since 1970, never falling.
    ends: Vector | None  # If the file gives them; NaN where it gives nonsense.
    skipped: NDArray[np.bool_]  # The clocks jump over these times.
    unread_rows: Indices  # They have no time.
    unread_times: Vector  # For each of them, the time of a neighbour.
    whole_days: bool  # From one step after a midnight to another, as the ends of intervals run.

    def for_horizon(
        self, year: int | Literal["any"], stamped_at_end: bool, horizon: Horizon
    ) -> "Timeline":
        """The rows of one year, at the same dates in the horizon's."""
        used, shift_s = move_to_horizon(self.times, self.zone, stamped_at_end, year, horizon)
        neighbours = np.searchsorted(self.times, self.unread_times).clip(0, len(self.times) - 1)
        shift_of_row = np.full(len(self.times), np.nan)
        shift_of_row[used] = shift_s
        return replace(
            self,
            understood=self.understood + describe_year(year),
            rows=self.rows[used],
            times=self.times[used] + shift_s,
            ends=None if self.ends is None else self.ends[used] + shift_s,
            skipped=self.skipped[used],
            unread_times=self.unread_times + shift_of_row[neighbours],
        )


@lru_cache(maxsize=16)
def read_timeline(
    table: Table, where: RowFilter, headers: tuple[str, ...], given_order: str | None, zone: tzinfo
) -> Timeline:
    source, end_source = choose_sources(table, headers)
    order = time_columns.date_order(table, (source,), given_order)
    rows = table.select(where)
    starts = source.read(rows, order, zone)
    readable = np.flatnonzero(~np.isnan(starts.early))
    if not readable.size:
        raise InputError(
            f"row {table.row_numbers[rows[0]]}: {quote(source.cell(rows[0]))} is not a date and "
            "time: check time_column and date_order"
        )
    unread = np.flatnonzero(np.isnan(starts.early))
    unread_rows = rows[unread]
    unread_times = starts.early[readable[(np.searchsorted(readable, unread) - 1).clip(0)]]
    if np.sign(np.diff(starts.early[readable])).sum() < 0:
        readable = readable[::-1]  # Newest first.
    rows = rows[readable]
    starts = starts.take(readable)
    times = _unfold(starts, zone)
    refuse_mixed_series(table, rows, times, where)
    ends = None if end_source is None else _ends(starts, times, end_source.read(rows, order, zone))
    by_time = np.argsort(times, kind="stable")
    walls = starts.wall[[*by_time[:2], by_time[-1]]]
    until = "" if end_source is None else f", until {end_source.name}"
    return Timeline(
        source=source,
        zone=zone,
        understood=time_columns.describe(source, order, zone) + until,
        rows=rows[by_time],
        times=times[by_time],
        ends=None if ends is None else ends[by_time],
        skipped=starts.skipped[by_time],
        unread_rows=unread_rows,
        unread_times=unread_times,
        whole_days=walls[-1] % DAY_S == 0 and 0 < walls[0] % DAY_S == walls[1] - walls[0],
    )


@lru_cache(maxsize=16)
def choose_sources(table: Table, headers: tuple[str, ...]) -> tuple[TimeSource, TimeSource | None]:
    """That of each row, and that of the end of its interval if there is one as well."""
    found = time_columns.find_time_sources(table)
    # A date that never changes is that of the export or of the bill.
    found = [c for c in found if any(column.varies for column in c.columns)] or found
    ends = [source for source in found if source.is_end]
    if headers:
        starts = [time_columns.named_time_source(table, headers, "time_column")]
    else:
        starts = [source for source in found if not source.is_end] or ends
        starts = [source for source in starts if source.is_start] or starts
        starts = [
            source for source in starts if source.has_offsets or source.is_universal
        ] or starts
    if not starts:
        raise time_columns.no_time_source(table, "time_column")
    if len(starts) == 2 and _chained(*starts):
        return starts[0], starts[1]
    if len(starts) > 1:
        choices = ", ".join(source.name for source in starts[:12])
        raise InputError(f"has several columns of times: set time_column to one of {choices}")
    start = starts[0]
    if start.has_ranges:
        return start, replace(start, until=True)
    alike = [
        source
        for source in ends
        if (source.has_offsets, source.is_universal) == (start.has_offsets, start.is_universal)
    ]
    return start, alike[0] if len(alike) == 1 and not start.is_end else None


def _chained(start: TimeSource, end: TimeSource) -> bool:
    """Whether each row's second time is mostly the first time of a neighbour."""
    count = min(len(start.columns[0].cells), 100)
    firsts = {start.cell(row) for row in range(count)}
    ends = [end.cell(row) for row in range(count) if end.cell(row) > start.cell(row)]
    return sum(cell in firsts for cell in ends) >= count / 2


def _unfold(instants: Instants, zone: tzinfo) -> Vector:
    """A time in the repeated hour is the later one if it, or a later time, has already come."""
    times = instants.early.copy()
    latest: dict[float, float] = {}
    for at in np.flatnonzero(instants.repeat_s):
        day = instants.wall[at] // DAY_S
        if instants.early[at] <= latest.get(day, -np.inf):
            times[at] += instants.repeat_s[at]
        latest[day] = max(instants.early[at], latest.get(day, -np.inf))
    # An interval that ends as the clocks go back may still carry the old time: 03:00, 02:15.
    repeats = instants.repeat_s > 0
    goes_back = instants.wall[1:] <= instants.wall[:-1]
    before_repeat = np.flatnonzero(goes_back & repeats[1:] & ~repeats[:-1])
    just_before = localize(instants.wall[before_repeat] - 1, zone)
    has_old_time = just_before.repeat_s > 0
    times[before_repeat[has_old_time]] = just_before.early[has_old_time] + 1
    return times


def _ends(starts: Instants, times: Vector, ends: Instants) -> Vector:
    lengths = ends.after(times) - times
    on_the_wall = ends.wall - starts.wall
    # Each of the two rows from 02:00 to 03:00 lasts an hour.
    leaves_repeat = (starts.repeat_s > 0) & (ends.repeat_s == 0) & (on_the_wall > 0)
    lengths[leaves_repeat] = on_the_wall[leaves_repeat]
    # 23:45 to 00:00, under one date.
    overnight = (on_the_wall > -DAY_S) & (on_the_wall < -DAY_S / 2)
    lengths[overnight] = on_the_wall[overnight] + DAY_S
    ends_s = times + lengths
    # Some files give the last second, minute or day of the interval in place of its end.
    slack = np.diff(np.sort(times)) - lengths[np.argsort(times)][:-1]
    for last in (1, 60, DAY_S):
        if slack.size and np.mean(np.abs(slack - last) < 0.5) > 0.5:
            ends_s += last
    return np.where(ends_s > times, ends_s, np.nan)
