"""The columns that tell the time, and the instants that their cells stand for."""

import re
from dataclasses import dataclass
from datetime import tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from peakmesh_agent.timeseries.files import vocabulary
from peakmesh_agent.timeseries.files.dates import (
    DAY_S,
    ZONE_H,
    is_date,
    midnight_s,
    parse_serial,
    parse_stamp,
)
from peakmesh_agent.timeseries.files.local_time import Instants, localize, seasonal_offsets_s
from peakmesh_agent.timeseries.files.packed_cells import PackedCells, in_batches
from peakmesh_agent.timeseries.files.stamp_columns import StampColumn, WrittenDate, read_stamps
from peakmesh_agent.timeseries.files.table import Column, Table, names
from peakmesh_agent.timeseries.phrases import quote
from peakmesh_agent.timeseries.resampling import Indices
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import Vector

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

_HHMM = re.compile(r"[0-2]\d\.?[0-5]\d")


@dataclass(frozen=True)
class TimeSource:
    """One time for each row, from a column of dates and perhaps others for the time of day."""

    columns: tuple[Column, ...]
    until: bool = False  # Reads the far end of cells that hold a range.

    @property
    def name(self) -> str:
        return " + ".join(quote(column.name) for column in self.columns)

    @property
    def words(self) -> str:
        # Two times may share a date, as "Start date", "Start time" and "End time" do.
        own = self.columns[-1].words
        named = vocabulary.START.search(own) or vocabulary.END.search(own)
        return own if named else " ".join(column.words for column in self.columns)

    @property
    def is_end(self) -> bool:
        return self.until or bool(vocabulary.END.search(self.words) and not self.is_start)

    @property
    def is_start(self) -> bool:
        return not self.until and bool(vocabulary.START.search(self.words))

    @property
    def is_universal(self) -> bool:
        text = " ".join(column.words for column in self.columns)
        return bool(vocabulary.UNIVERSAL.intersection(text.split()))

    @property
    def has_offsets(self) -> bool:
        return any(not np.isnan(column.stamps.offset_s[:50]).all() for column in self.columns)

    @property
    def has_ranges(self) -> bool:
        return self.columns[-1].stamps.until is not None

    @property
    def counts_hours(self) -> bool:
        """The time of day is a number from 1, of the hour or the half-hour that a row covers."""
        return len(self.columns) == 2 and _periods_a_day(self.columns[1]) > 0

    def cell(self, row: int) -> str:
        return " ".join(column.cells[row] for column in self.columns).strip()

    def read(self, rows: Indices, order: str | None, zone: tzinfo) -> Instants:
        dates = self.columns[0].stamps
        if self.until and dates.until is not None:
            dates = dates.until
        days = dates.midnights(order)[rows]
        if self.counts_hours:
            return _numbered(self.columns[1], rows, days, zone)
        times = self._times_of_day()
        if self.until and times.until is not None:
            times = times.until
        instants = localize(days + times.seconds[rows], zone)
        offsets_s = times.offset_s[rows]
        instants.fix(~np.isnan(offsets_s), instants.wall - offsets_s)
        return instants

    def _times_of_day(self) -> StampColumn:
        if len(self.columns) == 1:
            return self.columns[0].stamps
        last = self.columns[-1]
        if len(self.columns) == 2 and all(_spell_time(cell) == cell for cell in set(last.cells)):
            return last.stamps
        texts = map(_spell_time, *(column.cells for column in self.columns[1:]))
        cells = PackedCells()
        for batch in in_batches(texts):
            cells.extend(batch)
        return read_stamps(cells)


@lru_cache(maxsize=4096)
def _spell_time(*parts: str) -> str:
    """An hour and a minute that stand apart, or as 1830, become 18:30."""
    if all(part.isdecimal() and len(part) <= 2 for part in parts):
        minute = parts[1] if len(parts) > 1 else "0"
        return f"{parts[0]}:{minute:0>2}"
    if _HHMM.fullmatch(parts[0]):
        return f"{parts[0][:2]}:{parts[0][-2:]}"
    return parts[-1]


@lru_cache(maxsize=8)
def find_time_sources(table: Table) -> list[TimeSource]:
    dates = [column for column in table.columns if column.mostly(is_date)]
    dates = dates or [
        column
        for column in table.columns
        if (vocabulary.TIME.search(column.words) or column.name == "column 1")
        and column.mostly(parse_serial)
    ]
    times = [column for column in table.columns if _is_time_of_day(column)]
    sources: list[TimeSource] = []
    for date in dates:
        sources += _sources_of(table, date, dates, times)
    return sources


def named_time_source(table: Table, headers: tuple[str, ...], key: str) -> TimeSource:
    columns = tuple(table.column(header, key) for header in headers)
    # Naming the date alone, or the time of day alone, brings its other half along.
    for source in find_time_sources(table):
        if set(columns) <= set(source.columns):
            return source
    if len(columns) > 3 or not columns[0].stamps.dates:
        raise InputError(
            f"{table.cite(0, columns[0])} is not a date: set {key} to the header of the dates, "
            "or to a list of it and that of the time of day"
        )
    return TimeSource(columns)


def no_time_source(table: Table, key: str) -> InputError:
    return InputError(
        f"no column is clearly one of times: set {key} to one of {names(table.columns)}, and "
        "write times such as 2026-01-14 18:30. If the rows have no dates, set step_minutes"
    )


@lru_cache(maxsize=16)
def date_order(table: Table, sources: tuple[TimeSource, ...], given: str | None) -> str | None:
    """None if no date needs one. Every row has its say, whichever rows are used."""
    date_columns = list(dict.fromkeys(source.columns[0] for source in sources))
    column_of = {
        date: column for column in date_columns for date in column.stamps.dates if date.mark
    }
    if not column_of:
        return None
    if given:
        return given

    def cite(date: WrittenDate) -> str:
        return table.cite(column_of[date].stamps.first_row(date), column_of[date])

    dmy = {date for date in column_of if midnight_s(date.numbers, "dmy") is not None}
    mdy = {date for date in column_of if midnight_s(date.numbers, "mdy") is not None}
    if dmy > mdy:
        return "dmy"
    if mdy > dmy:
        return "mdy"
    if dmy == mdy:
        open_dates = [date for date in column_of if date.numbers[0] != date.numbers[1]]
        header = date_columns[0].words
        if "mm dd yy" in header:
            return "mdy"
        # Nobody puts the month first between dots.
        if not open_dates or open_dates[-1].mark == "." or "dd mm yy" in header:
            return "dmy"
        cause = f"{cite(open_dates[0])} may have the day or the month first"
    else:
        cause = (
            f"{cite(min(dmy - mdy))} has the day first, but {cite(min(mdy - dmy))} has the month "
            "first"
        )
    raise InputError(f"{cause}: set date_order to 'dmy' or 'mdy'")


def stated_zone(table: Table, source: TimeSource, default: tzinfo) -> tzinfo | None:
    """The zone that the table names for these times. Cells with offsets need none."""
    if source.has_offsets:
        return default
    if source.is_universal:
        return _zone_in_header(source)
    cells = [
        column.cells[0]
        for column in table.columns
        if column.words in vocabulary.ZONE and not column.varies
    ]
    cells += [cell for row in table.titles for cell in row]
    named = [cell for cell in cells if "/" in cell or cell in ("UTC", "GMT")]
    return next((ZoneInfo(cell) for cell in named if cell in zone_names()), None)


def check_zone(source: TimeSource, zone: tzinfo) -> None:
    """CET may or may not include summer time, so a header that says so only confirms a zone."""
    if source.has_offsets or source.is_universal:
        return
    words = {word for column in source.columns for word in column.words.split()} - {"z"}
    if not {ZONE_H[word] * 3600.0 for word in words & ZONE_H.keys()} <= seasonal_offsets_s(zone):
        raise InputError(
            f"the header {source.name} names another zone than {zone}: set timezone to the file's "
            "own, such as 'Europe/Berlin'"
        )


def describe(source: TimeSource, order: str | None, zone: tzinfo) -> str:
    spelling = f", {ORDERS[order]}" if order else ""
    return f"{source.name}{spelling}, {'with offsets' if source.has_offsets else f'in {zone}'}"


@lru_cache(maxsize=1)
def zone_names() -> set[str]:
    return available_timezones()


def _zone_in_header(source: TimeSource) -> ZoneInfo:
    header = " ".join(column.name for column in source.columns).lower()
    match = re.search(r"(?:utc|gmt) ?([-+]\d\d?):?(\d\d)?", header)
    hours = int(match[1]) if match else 0
    if (match and int(match[2] or 0)) or not -12 <= hours <= 14:
        raise InputError(f"the zone in the header {source.name} is not clear: set timezone")
    return ZoneInfo(f"Etc/GMT{-hours:+}" if hours else "UTC")  # Those names reverse the sign.


def _is_time_of_day(column: Column) -> bool:
    lasting = re.search(r"dur|dauer|duur|length|elapsed", column.words)
    if column.words in ("time", "hhmm") and column.mostly(_HHMM.fullmatch):
        return True
    return not lasting and column.mostly(lambda cell: parse_stamp(cell) and not is_date(cell))


def _sources_of(
    table: Table, date: Column, dates: list[Column], times: list[Column]
) -> list[TimeSource]:
    """A date with no time of its own pairs with each time of day that belongs to it."""
    if date.mostly(_is_after_midnight):
        return [TimeSource((date,))]
    own = [time for time in times if _owner(time, dates, times) is date]
    if own:
        return [TimeSource((date, time)) for time in own]
    counted = [column for column in table.columns if column.mostly(_is_count)]
    hours = [column for column in counted if vocabulary.HOUR.intersection(column.words.split())]
    minutes = [column for column in counted if column.words in vocabulary.MINUTE]
    if hours and not np.any(date.stamps.seconds > 0):
        return [TimeSource((date, hours[0], *minutes[:1]))]
    return [TimeSource((date,))]


def _is_after_midnight(cell: str) -> bool:
    stamp = parse_stamp(cell) or parse_serial(cell)
    return bool(stamp and stamp.seconds)


def _owner(time: Column, dates: list[Column], times: list[Column]) -> Column:
    if len(dates) == len(times):
        return dates[times.index(time)]
    return ([date for date in dates if date.position < time.position] or dates[:1])[-1]


def _is_count(cell: str) -> bool:
    return cell.isdecimal() and len(cell) <= 3 and int(cell) <= 100


@lru_cache(maxsize=16)
def _periods_a_day(column: Column) -> int:
    """0 unless the cells count a day's hours, half-hours or quarters from 1."""
    counts = {int(cell) for cell in column.labels if _is_count(cell)}
    if not counts or min(counts) == 0 or max(counts) < 23 or not column.mostly(_is_count):
        return 0
    return 24 if max(counts) <= 25 else 48 if max(counts) <= 50 else 96


def _numbered(column: Column, rows: Indices, days: Vector, zone: tzinfo) -> Instants:
    step_s = DAY_S / _periods_a_day(column)
    label_counts = [int(label) if _is_count(label) else 0 for label in column.labels]
    counts = np.array(label_counts)[column.codes[rows]]
    walls = np.where(counts > 0, days + (counts - 1) * step_s, np.nan)
    distinct_days, day_of_row = np.unique(days, return_inverse=True)
    highest = np.zeros(len(distinct_days))
    np.maximum.at(highest, day_of_row, counts)
    day_starts = localize(distinct_days, zone).early
    day_lengths_s = localize(distinct_days + DAY_S, zone).early - day_starts
    # When the clocks change, some files count on to 23 or 25 and others follow the clock.
    counts_on = highest * step_s == day_lengths_s
    instants = localize(walls, zone)
    instants.fix(counts_on[day_of_row], day_starts[day_of_row] + walls - days)
    return instants
