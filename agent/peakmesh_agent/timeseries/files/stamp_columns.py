"""A whole column of dates and times as arrays, fast enough for years of minutes."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from peakmesh_agent.timeseries.files.dates import (
    DAY_S,
    Stamp,
    midnight_s,
    parse_serial,
    parse_stamp,
)
from peakmesh_agent.timeseries.files.packed_cells import JOINT, in_batches
from peakmesh_protocol.types import Vector

NO_DATE = -1
_UNKNOWN = -2
_MOST_REMEMBERED = 200_000  # Over the seconds of a day, and some tens of megabytes at most.
_FIELDS = np.dtype([("date", np.int32), ("seconds", np.float64), ("offset_s", np.float32)])
_Fields: TypeAlias = tuple[int, float, float]

# Each pattern matches any cell and its JOINT. Its groups are empty if the cell has another form.
_OR_ANY_CELL = rf"{JOINT}|[^{JOINT}]*{JOINT}"
_DATE_THEN_CLOCK = re.compile(
    rf"([^:{JOINT}]*\d,?[ T])((?:[01]?\d|2[0-3]):[0-5]\d)(?::([0-5]\d(?:\.\d+)?))?"
    rf"((?: ?[APap][Mm])?(?: ?(?:Z|[A-Z]{{3,4}}|[-+]\d\d(?::?\d\d)?))?){_OR_ANY_CELL}"
)
_COMPACT = re.compile(rf"((?:199|20\d)\d{{5}}[ :T]?)(\d{{4}}(?:\d\d)?Z?)()(){_OR_ANY_CELL}")
# From .999 of a day, rounding may reach the next one.
_EXCEL = re.compile(rf"([2-7]\d{{4}}[.,])(?!999)(\d+)()(){_OR_ANY_CELL}")
_ALL_UNIX = re.compile(rf"(?:1[0-8][0-9]{{8}}(?:[0-9]{{3}})?{JOINT})*+")


class _Keys(NamedTuple):
    """For a batch of cells, what fixes each one's date, and its time of day."""

    spelling: object  # Keys of different spellings mean different things.
    dates: Sequence[Hashable]  # "" where a cell has another spelling.
    times: Sequence[Hashable]
    extra_s: Vector  # To be added to the time of day.


class WrittenDate(NamedTuple):
    """As `Stamp` has it."""

    numbers: tuple[int, int, int]
    mark: str


@dataclass(frozen=True)
class StampColumn:
    """What `Stamp` says of one cell, for each row."""

    dates: list[WrittenDate]  # Each once, in the order in which they first come.
    date_codes: NDArray[np.int32]  # Places in `dates`, or NO_DATE.
    seconds: Vector  # Since midnight; NaN if the cell is no date or time.
    offset_s: NDArray[np.float32]  # NaN if the cell has none.
    until: "StampColumn | None" = None  # The far ends, if the cells hold ranges.

    def midnights(self, order: str | None) -> Vector:
        """The start of each row's date, in seconds since 1970 on the wall clock, or NaN."""
        starts = [
            midnight_s(date.numbers, order if date.mark and order else "ymd") for date in self.dates
        ]
        return np.array([*starts, None], np.float64)[self.date_codes]  # NO_DATE takes the last.

    def first_row(self, date: WrittenDate) -> int:
        return int(np.argmax(self.date_codes == self.dates.index(date)))


def read_stamps(cells: Sequence[str]) -> StampColumn:
    first_stamps = filter(None, map(parse_stamp, cells[:50]))
    if any(stamp.until for stamp in first_stamps):
        return _read_ranges(cells, parse_stamp)
    parser = _RememberingParser()
    column = parser.column(np.concatenate([parser.read(batch) for batch in in_batches(cells)]))
    offsets = np.unique(column.offset_s[np.abs(column.offset_s) > 0])
    if len(offsets) > 3 and offsets.max() < 0:
        # No zone has so many offsets: 18:00-18:15 is a range.
        return _read_ranges(cells, lambda cell: parse_stamp(" - ".join(cell.rsplit("-", 1))))
    return column


def _read_ranges(cells: Iterable[str], parse: Callable[[str], Stamp | None]) -> StampColumn:
    parser = _RememberingParser()
    both_ends = (parser.both_ends(parse(cell)) for cell in cells)
    ranges = np.fromiter(both_ends, np.dtype([("start", _FIELDS), ("end", _FIELDS)]))
    return parser.column(ranges["start"], until=parser.column(ranges["end"]))


class _RememberingParser:
    """Parses a cell only if its date or its time of day is new.

    Two years of minutes are a million different cells, but only 730 dates and 1,440 times. What
    a cell means is still decided in `dates` alone.
    """

    def __init__(self) -> None:
        self._codes: dict[WrittenDate, int] = {}
        self._known_dates: dict[object, dict[Hashable, int]] = defaultdict(dict)
        self._known_times: dict[object, dict[Hashable, int]] = defaultdict(dict)
        self._seconds: list[float] = []  # The known times point into these two.
        self._offsets_s: list[float] = []

    def read(self, cells: list[str]) -> NDArray[np.void]:
        keys = _take_apart(cells)
        known_dates = self._known_dates[keys.spelling]
        known_times = self._known_times[keys.spelling]
        rows = range(len(cells))
        row_of_date = dict(zip(keys.dates, rows, strict=True))
        examples = {row for date, row in row_of_date.items() if date not in known_dates}
        new_times = set(keys.times).difference(known_times)
        if new_times:
            examples.update(row for row in rows if keys.times[row] in new_times)
        for row in sorted(examples):
            self._learn(cells[row], keys, row)

        fields = np.empty(len(cells), _FIELDS)
        dates = np.fromiter(map(known_dates.get, keys.dates, repeat(_UNKNOWN)), np.int32)
        times = np.fromiter(map(known_times.get, keys.times, repeat(_UNKNOWN)), np.int32)
        is_known = (dates != _UNKNOWN) & (times != _UNKNOWN)
        places, place_of_row = np.unique(times[is_known], return_inverse=True)
        seconds = np.array([self._seconds[place] for place in places.tolist()])
        offsets_s = np.array([self._offsets_s[place] for place in places.tolist()])
        fields["date"] = dates
        fields["seconds"][is_known] = seconds[place_of_row] + keys.extra_s[is_known]
        fields["offset_s"][is_known] = offsets_s[place_of_row]
        for row in np.flatnonzero(~is_known).tolist():
            fields[row] = self._fields(parse_stamp(cells[row]) or parse_serial(cells[row]))
        return fields

    def _learn(self, cell: str, keys: _Keys, row: int) -> None:
        known_dates = self._known_dates[keys.spelling]
        known_times = self._known_times[keys.spelling]
        is_known = keys.dates[row] in known_dates and keys.times[row] in known_times
        if is_known or keys.dates[row] == "" or len(self._seconds) >= _MOST_REMEMBERED:
            return
        stamp = parse_stamp(cell) or parse_serial(cell)
        if stamp is None or stamp.until is not None:
            return
        code, seconds, offset_s = self._fields(stamp)
        known_dates[keys.dates[row]] = code
        known_times[keys.times[row]] = len(self._seconds)
        self._seconds.append(round(seconds - keys.extra_s[row], 3))
        self._offsets_s.append(offset_s)

    def both_ends(self, stamp: Stamp | None) -> tuple[_Fields, _Fields]:
        """An end that has no date or no offset takes that of the other."""
        start = self._fields(stamp)
        if stamp is None or stamp.until is None:
            return start, self._fields(None)
        start_code, start_s, start_offset_s = start
        end_code, end_s, end_offset_s = self._fields(stamp.until)
        if end_code == NO_DATE:
            end_code = start_code
        if math.isnan(start_offset_s):
            start_offset_s = end_offset_s
        if math.isnan(end_offset_s):
            end_offset_s = start_offset_s
        return (start_code, start_s, start_offset_s), (end_code, end_s, end_offset_s)

    def column(self, fields: NDArray[np.void], until: StampColumn | None = None) -> StampColumn:
        dates = list(self._codes)
        return StampColumn(dates, fields["date"], fields["seconds"], fields["offset_s"], until)

    def _fields(self, stamp: Stamp | None) -> _Fields:
        if stamp is None:
            return NO_DATE, math.nan, math.nan
        code = NO_DATE
        if stamp.numbers:
            code = self._codes.setdefault(WrittenDate(stamp.numbers, stamp.mark), len(self._codes))
        return code, stamp.seconds or 0, math.nan if stamp.offset_s is None else stamp.offset_s


def _take_apart(cells: list[str]) -> _Keys:
    joined = JOINT.join(cells) + JOINT
    if _ALL_UNIX.fullmatch(joined):
        numbers = np.fromiter(map(int, cells), np.int64)
        days, milliseconds = np.divmod(
            np.where(numbers < 1e10, numbers * 1000, numbers), DAY_S * 1000
        )
        return _Keys(_ALL_UNIX, days.tolist(), [0] * len(cells), milliseconds / 1000)
    example = cells[len(cells) // 2] + JOINT
    for spelling in (_DATE_THEN_CLOCK, _COMPACT, _EXCEL):
        if spelling.findall(example)[0][0]:
            dates, clocks, seconds, zones = zip(*spelling.findall(joined), strict=True)
            extra_s = np.zeros(len(cells))
            if any(seconds):
                extra_s = np.array([float(each or 0) for each in seconds])
            times = list(zip(clocks, zones, strict=True)) if any(zones) else clocks
            return _Keys(spelling, dates, times, extra_s)
    return _Keys(None, cells, cells, np.zeros(len(cells)))
