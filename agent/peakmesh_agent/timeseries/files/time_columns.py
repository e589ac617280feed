"""The columns that tell the time, and the instants that their cells stand for."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo, available_timezones

from peakmesh_agent.timeseries.files import vocabulary
from peakmesh_agent.timeseries.files.dates import (
    DAY_S,
    ZONE_H,
    Stamp,
    has_date,
    is_date,
    midnight_s,
    parse_serial,
    parse_stamp,
)
from peakmesh_agent.timeseries.files.local_time import Instant, localize
from peakmesh_agent.timeseries.files.table import Column, Indices, Table, names
from peakmesh_agent.timeseries.phrases import quote
from peakmesh_protocol.errors import InputError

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
        return any(s and s.offset_s is not None for c in self.columns for s in c.stamps[:50])

    @property
    def has_ranges(self) -> bool:
        return any(stamp and stamp.until for stamp in self.columns[-1].stamps[:50])

    @property
    def counts_hours(self) -> bool:
        """The time of day is a number from 1, of the hour or the half-hour that a row covers."""
        return len(self.columns) == 2 and _periods_a_day(self.columns[1]) > 0

    def cell(self, row: int) -> str:
        return " ".join(column.cells[row] for column in self.columns).strip()

    def read(self, rows: Indices, order: str | None, zone: tzinfo) -> list[Instant | None]:
        days = [self._midnight(row, order) for row in rows]
        if self.counts_hours:
            return _numbered(self.columns[1], rows, days, zone)
        instants: list[Instant | None] = []
        for row, day in zip(rows, days, strict=True):
            stamp = self._time_of_day(row)
            if day is None or stamp is None:
                instants.append(None)
                continue
            wall = day + (stamp.seconds or 0)
            if stamp.offset_s is None:
                instants.append(localize(wall, zone))
            else:
                instants.append(Instant(wall - stamp.offset_s, wall - stamp.offset_s, wall))
        return instants

    def _midnight(self, row: int, order: str | None) -> int | None:
        stamp = self.columns[0].stamps[row]
        if stamp and self.until and stamp.until and stamp.until.numbers:
            stamp = stamp.until
        if not stamp or not stamp.numbers:
            return None
        return midnight_s(stamp.numbers, order if stamp.mark and order else "ymd")

    def _time_of_day(self, row: int) -> Stamp | None:
        parts = [column.cells[row] for column in self.columns[1:]]
        if parts and all(part.isdecimal() and len(part) <= 2 for part in parts):
            return parse_stamp(f"{parts[0]}:{parts[1] if parts[1:] else 0:0>2}")
        if parts and _HHMM.fullmatch(parts[0]):
            return parse_stamp(f"{parts[0][:2]}:{parts[0][-2:]}")
        stamp = self.columns[-1].stamps[row]
        if stamp is None or stamp.until is None:
            return None if self.until else stamp
        own, other = (stamp.until, stamp) if self.until else (stamp, stamp.until)
        return replace(own, offset_s=other.offset_s) if own.offset_s is None else own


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
    if len(columns) > 3 or not any(map(has_date, columns[0].stamps)):
        raise InputError(
            f"{table.cite(0, columns[0])} is not a date: set {key} to the header of the dates, "
            "or to a list of it and that of the time of day"
        )
    return TimeSource(columns)


def no_time_source(table: Table, key: str) -> InputError:
    return InputError(
        f"no column is clearly one of times: set {key} to one of {names(table.columns)}, and "
        "write times such as 2026-01-14 18:30"
    )


@lru_cache(maxsize=16)
def date_order(table: Table, sources: tuple[TimeSource, ...], given: str | None) -> str | None:
    """None if no date needs one. Every row has its say, whichever rows are used."""
    example = {
        stamp.numbers: (row, column, stamp.mark)
        for column in {source.columns[0]: None for source in sources}
        for row, stamp in reversed(list(enumerate(column.stamps)))
        if stamp and stamp.numbers and stamp.mark
    }
    if not example:
        return None
    if given:
        return given
    dmy, mdy = (
        {n for n in example if midnight_s(n, order) is not None} for order in ("dmy", "mdy")
    )
    open_dates = [numbers for numbers in example if numbers[0] != numbers[1]]
    if dmy > mdy or (dmy == mdy and (not open_dates or example[open_dates[0]][2] == ".")):
        return "dmy"  # Nobody puts the month first between dots.
    if mdy > dmy:
        return "mdy"
    if dmy == mdy:
        cause = f"{table.cite(*example[open_dates[-1]][:2])} may have the day or the month first"
    else:
        places = [table.cite(*example[min(only)][:2]) for only in (dmy - mdy, mdy - dmy)]
        cause = f"{places[0]} has the day first, but {places[1]} has the month first"
    raise InputError(f"{cause}: set date_order to 'dmy' or 'mdy'")


def choose_zone(table: Table, source: TimeSource, given: str | None, default: str) -> ZoneInfo:
    if given or source.has_offsets:
        return ZoneInfo(given or default)
    if source.is_universal:
        return _zone_in_header(source)
    labels = [
        c.labels[0] for c in table.columns if c.words in vocabulary.ZONE and len(c.labels) == 1
    ]
    named = [cell for cell in labels + table.titles if "/" in cell or cell in ("UTC", "GMT")]
    zone = ZoneInfo(next((cell for cell in named if cell in _zone_names()), default))
    # CET may or may not include summer time, so such a name can only confirm a zone.
    hinted = {
        ZONE_H[word]
        for c in source.columns
        for word in c.words.split()
        if word in ZONE_H.keys() - {"z"}
    }
    offsets = {zone.utcoffset(datetime(2025, month, 1)) for month in (1, 7)}
    if not {timedelta(hours=hours) for hours in hinted} <= offsets:
        raise InputError(
            f"the header {source.name} names another zone than {zone}: set timezone to the file's "
            "own, such as 'Europe/Berlin'"
        )
    return zone


def describe(source: TimeSource, order: str | None, zone: tzinfo) -> str:
    spelling = f", {ORDERS[order]}" if order else ""
    return f"{source.name}{spelling}, {'with offsets' if source.has_offsets else f'in {zone}'}"


@lru_cache(maxsize=1)
def _zone_names() -> set[str]:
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
    if hours and not any(stamp and stamp.seconds for stamp in date.stamps):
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


def _numbered(
    column: Column, rows: Indices, days: list[int | None], zone: tzinfo
) -> list[Instant | None]:
    step_s = DAY_S / _periods_a_day(column)
    counts = [int(column.cells[row]) if _is_count(column.cells[row]) else 0 for row in rows]
    highest: dict[int | None, int] = defaultdict(int)
    for day, count in zip(days, counts, strict=True):
        highest[day] = max(highest[day], count)
    instants: list[Instant | None] = []
    for day, count in zip(days, counts, strict=True):
        if day is None or not count:
            instants.append(None)
            continue
        wall = day + (count - 1) * step_s
        start = localize(day, zone).early
        # When the clocks change, some files count on to 23 or 25 and others follow the clock.
        if highest[day] * step_s == localize(day + DAY_S, zone).early - start:
            instants.append(Instant(start + wall - day, start + wall - day, wall))
        else:
            instants.append(localize(wall, zone))
    return instants
