"""When each row of a series happened, in order."""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from peakmesh_agent.timeseries.files import time_columns
from peakmesh_agent.timeseries.files.dates import DAY_S
from peakmesh_agent.timeseries.files.local_time import Instant, localize
from peakmesh_agent.timeseries.files.mixed_series import refuse_mixed_series
from peakmesh_agent.timeseries.files.table import Indices, RowFilter, Table
from peakmesh_agent.timeseries.files.time_columns import TimeSource
from peakmesh_agent.timeseries.phrases import quote
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import Vector


@dataclass(frozen=True)
class Timeline:
    source: TimeSource
    zone: ZoneInfo
    understood: str
    rows: Indices
    times: Vector  # Seconds since 1970, never falling.
    ends: Vector | None  # If the file gives them; NaN where it gives nonsense.
    skipped: NDArray[np.bool_]  # The clocks jump over these times.
    unread: list[tuple[int, float]]  # Rows with no time, each with that of a neighbour.
    whole_days: bool  # From one step after a midnight to another, as the ends of intervals run.


@lru_cache(maxsize=16)
def read_timeline(
    table: Table,
    where: RowFilter,
    headers: tuple[str, ...],
    given_order: str | None,
    given_zone: str | None,
    default_zone: str,
) -> Timeline:
    source, end_source = _choose_sources(table, headers)
    order = time_columns.date_order(table, (source,), given_order)
    zone = time_columns.choose_zone(table, source, given_zone, default_zone)
    selected = table.select(where)
    instants = source.read(selected, order, zone)
    timed = [(row, at) for row, at in zip(selected.tolist(), instants, strict=True) if at]
    if not timed:
        raise InputError(
            f"row {table.row_numbers[selected[0]]}: {quote(source.cell(selected[0]))} is not a "
            "date and time: check time_column and date_order"
        )
    unread = []
    near = timed[0][1].early
    for row, instant in zip(selected.tolist(), instants, strict=True):
        if instant is None:
            unread.append((row, near))
        else:
            near = instant.early
    if np.sign(np.diff([instant.early for _, instant in timed])).sum() < 0:
        timed.reverse()  # Newest first.
    rows = np.array([row for row, _ in timed], np.intp)
    starts = [at for _, at in timed]
    times = _unfold(starts, zone)
    refuse_mixed_series(table, rows, times, where)
    ends = None if end_source is None else _ends(starts, times, end_source.read(rows, order, zone))
    by_time = np.argsort(times, kind="stable")
    walls = [starts[at].wall for at in (*by_time[:2], by_time[-1])]
    until = "" if end_source is None else f", until {end_source.name}"
    return Timeline(
        source=source,
        zone=zone,
        understood=time_columns.describe(source, order, zone) + until,
        rows=rows[by_time],
        times=times[by_time],
        ends=None if ends is None else ends[by_time],
        skipped=np.array([instant.skipped for instant in starts])[by_time],
        unread=unread,
        whole_days=walls[-1] % DAY_S == 0 and 0 < walls[0] % DAY_S == walls[1] - walls[0],
    )


@lru_cache(maxsize=16)
def _choose_sources(table: Table, headers: tuple[str, ...]) -> tuple[TimeSource, TimeSource | None]:
    """That of each row, and that of the end of its interval if there is one as well."""
    found = time_columns.find_time_sources(table)
    # A date that never changes is that of the export or of the bill.
    found = [c for c in found if any(len(column.labels) > 1 for column in c.columns)] or found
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


def _unfold(instants: list[Instant], zone: ZoneInfo) -> Vector:
    """A time in the repeated hour is the later one if it, or a later time, has already come."""
    times = np.array([instant.early for instant in instants])
    latest: dict[float, float] = {}
    for at, instant in enumerate(instants):
        if instant.late != instant.early:
            day = instant.wall // DAY_S
            if instant.early <= latest.get(day, -np.inf):
                times[at] = instant.late
            latest[day] = max(instant.early, latest.get(day, -np.inf))
    for at, (instant, following) in enumerate(pairwise(instants)):
        # An interval that ends as the clocks go back may still carry the old time: 03:00, 02:15.
        if following.early != following.late and following.wall <= instant.wall:
            just_before = localize(instant.wall - 1, zone)
            if instant.early == instant.late and just_before.early != just_before.late:
                times[at] = just_before.early + 1
    return times


def _ends(starts: list[Instant], times: Vector, ends: list[Instant | None]) -> Vector:
    lengths = np.full(len(times), np.nan)
    for at, (start, end) in enumerate(zip(starts, ends, strict=True)):
        if end is not None:
            lengths[at] = end.after(times[at]) - times[at]
            if start.early != start.late and end.wall > start.wall and end.early == end.late:
                lengths[at] = end.wall - start.wall  # Each 02:00 to 03:00 lasts an hour.
            elif -DAY_S < end.wall - start.wall < -DAY_S / 2:
                lengths[at] = end.wall - start.wall + DAY_S  # 23:45 to 00:00, under one date.
    ends_s = times + lengths
    # Some files give the last second, minute or day of the interval in place of its end.
    slack = np.diff(np.sort(times)) - lengths[np.argsort(times)][:-1]
    for last in (1, 60, DAY_S):
        if slack.size and np.mean(np.abs(slack - last) < 0.5) > 0.5:
            ends_s += last
    return np.where(ends_s > times, ends_s, np.nan)
