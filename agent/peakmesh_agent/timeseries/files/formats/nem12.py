"""NEM12, the interval meter file of Australia's electricity market.

The first cell of a row gives its kind. A 200 row names a connection (NMI), a channel, a unit and
an interval. Each 300 row under it has a date, that day's values from midnight, and their quality.
400 rows give the quality of parts of the day before them. Times are UTC+10 all year.
"""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np

from peakmesh_agent.timeseries.files.dates import DAY_S, midnight_s, parse_serial, parse_stamp
from peakmesh_agent.timeseries.files.local_time import seasonal_offsets_s
from peakmesh_agent.timeseries.files.numerals import parse_number
from peakmesh_agent.timeseries.files.other_years import describe_year, move_values
from peakmesh_agent.timeseries.files.readings import Readings, SeriesRequest
from peakmesh_agent.timeseries.files.rows import Row
from peakmesh_agent.timeseries.files.spec import Quantity
from peakmesh_agent.timeseries.files.table import as_tuple, matches
from peakmesh_agent.timeseries.files.units import settle_unit, unit_in
from peakmesh_agent.timeseries.phrases import duration, listing, others, quote
from peakmesh_agent.timeseries.resampling import TimedValues
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import Vector

_MARKET_TIME = ZoneInfo("Etc/GMT-10")  # Those names reverse the sign.
_DIRECTIONS = {"E": "import", "B": "export", "Q": "reactive", "K": "reactive"}
_QUALITY = re.compile(r"[AEFNSV](\d\d)?")
_NULL = "N"  # The quality of an interval that was not measured, whose value is written as 0.


@dataclass(frozen=True)
class _Channel:
    nmi: str
    suffix: str  # Such as E1.
    unit: str
    intervals_a_day: int


@dataclass(frozen=True)
class _Day:
    row_number: int
    channel: _Channel
    midnight: int  # As if the wall clock showed UTC.
    values: Vector  # NaN where missing.
    updated: float  # As the digits of its date and time; 0 if it does not say.
    fault: str  # Told only if the horizon needs this day.


def recognises(head: list[Row]) -> bool:
    for row, following in pairwise(head[:20]):
        if _kind(row) == "100" and row.cell(1).upper() == "NEM13":
            raise InputError("is NEM13, which has no intervals: ask for the NEM12 file")
        if _kind(row) == "100" and row.cell(1).upper() == "NEM12":
            return True
        if _kind(row) == "200" and row.cell(7)[:1].isalpha() and _kind(following) == "300":
            return True
    return False


class Nem12File:
    def __init__(self, rows: Iterable[Row]) -> None:
        self._days: list[_Day] = []
        channel = None
        for row in rows:
            kind = _kind(row)
            if kind == "200":
                channel = _read_channel(row)
            elif kind == "300" and channel is None:
                raise InputError(f"row {row.number} has no 200 row above it: export the file again")
            elif kind == "300" and channel is not None:
                self._days.append(_read_day(row, channel))
            elif kind == "400" and self._days and row.cell(3).upper() == _NULL:
                _blank_out(self._days[-1], row)
        if not self._days:
            raise InputError("is NEM12, but has no 300 row of values: export it again")

    def read(self, request: SeriesRequest) -> Readings:
        spec = request.spec
        if request.quantity != Quantity.POWER:
            raise InputError(f"is NEM12, which gives energy, not {request.quantity}")
        unused = ("cumulative", "date_order", "empty", "stamps", "start", "step_minutes")
        request.refuse_keys((*unused, "time_column"), "NEM12, which fixes how it is read")
        days = _of_one_connection(self._days, request)
        suffixes = _choose_channels(days, as_tuple(spec.column))
        days = [_in_kwh(day, request) for day in days if day.channel.suffix in suffixes]
        zone = ZoneInfo(spec.timezone) if spec.timezone else _MARKET_TIME
        offset_s = min(seasonal_offsets_s(zone))
        timed = _add_up(_latest_versions(days), suffixes).shifted(-offset_s)
        if spec.year is not None:
            timed = move_values(timed, zone, spec.year, request.horizon)
        _check_needed_days(days, timed, request)
        if np.isnan(timed.values).all():
            raise InputError(f"has no values for {listing(suffixes)}: check column")
        understood = (
            f"NEM12 for {quote(days[0].channel.nmi)}, in UTC{offset_s / 3600:+g}"
            f"{describe_year(spec.year)}; {' + '.join(map(_describe, suffixes))}; "
            f"step {duration(DAY_S / days[0].channel.intervals_a_day)}"
        )
        return Readings(timed, are_amounts=True, understood=understood)


def _kind(row: Row) -> str:
    return row.cell(0).removesuffix(".0")  # As a program that took it for a number saves it.


def _read_channel(row: Row) -> _Channel:
    minutes = parse_number(row.cell(8), ".")
    if not (1 <= minutes <= 1440 and minutes % 1 == 0 and 1440 % minutes == 0):
        raise InputError(
            f"row {row.number}: {quote(row.cell(8))} is no interval of NEM12: the ninth cell of a "
            "200 row has the minutes, such as 5, 15 or 30"
        )
    suffix = row.cell(4) or row.cell(3)
    return _Channel(row.cell(1), suffix.upper(), row.cell(7), int(1440 // minutes))


def _read_day(row: Row, channel: _Channel) -> _Day:
    stamp = parse_stamp(row.cell(1)) or parse_serial(row.cell(1))
    is_clear = stamp and stamp.numbers and not stamp.mark
    midnight = midnight_s(stamp.numbers, "ymd") if is_clear and stamp and stamp.numbers else None
    if midnight is None:
        raise InputError(
            f"row {row.number}: {quote(row.cell(1))} is no date of NEM12: write it as 20260114"
        )
    after_date = row.cells[2:]
    count = next(
        (at for at, cell in enumerate(after_date) if _QUALITY.fullmatch(cell.upper())), None
    )
    if count is None:
        count = max((at + 1 for at, cell in enumerate(after_date) if cell), default=0)
    cells = after_date[:count]
    # NEM12 has no thousands marks, so a comma was put there by a spreadsheet.
    values = np.array([parse_number(cell, "," if "," in cell else ".") for cell in cells])
    fault = ""
    if count != channel.intervals_a_day:
        fault = f"has {count} values, where its 200 row promises {channel.intervals_a_day}"
    elif np.isinf(values).any():
        fault = f"has {quote(cells[np.isinf(values).argmax()])}, which is not a number"
    if fault or row.cell(2 + count).upper() == _NULL:
        values = np.full(channel.intervals_a_day, np.nan)
    updated = parse_number(row.cell(2 + count + 3), ".")
    updated = updated if math.isfinite(updated) else 0
    return _Day(row.number, channel, midnight, values, updated, fault)


def _blank_out(day: _Day, row: Row) -> None:
    if not all(re.fullmatch(r"[1-9]\d{0,3}", row.cell(place)) for place in (1, 2)):
        raise InputError(f"row {row.number} has no first and last interval: correct the row")
    day.values[int(row.cell(1)) - 1 : int(row.cell(2))] = np.nan


def _of_one_connection(days: list[_Day], request: SeriesRequest) -> list[_Day]:
    all_nmis = list(dict.fromkeys(day.channel.nmi for day in days))
    nmis = all_nmis
    for key, patterns in request.spec.where.items():
        if key.upper() != "NMI":
            raise InputError(
                f"is NEM12, which has no {quote(key)}: choose a channel with column, as in "
                "column = 'E1', and a connection with where = { NMI = '...' }"
            )
        nmis = [nmi for nmi in nmis if matches(nmi, as_tuple(patterns))]
    if len(nmis) != 1:
        raise InputError(
            f"has the connections {listing(all_nmis)}: keep one, with where = {{ NMI = '...' }}"
        )
    return [day for day in days if day.channel.nmi == nmis[0]]


def _choose_channels(days: list[_Day], named: tuple[str, ...]) -> list[str]:
    present = list(dict.fromkeys(day.channel.suffix for day in days))
    chosen = list(dict.fromkeys(name.strip().upper() for name in named))
    if not chosen and len(present) == 1:
        return present
    if chosen and set(chosen) <= set(present):
        return chosen
    imports = [suffix for suffix in present[:12] if suffix.startswith("E")]
    advice = "set column to one of them"
    if imports:
        value = repr(imports if len(imports) > 1 else imports[0])
        advice += f". All that the site draws is column = {value}"
    raise InputError(f"has the channels {', '.join(map(_describe, present[:12]))}: {advice}")


def _describe(suffix: str) -> str:
    direction = _DIRECTIONS.get(suffix[:1])
    return f"{quote(suffix)} ({direction})" if direction else quote(suffix)


def _in_kwh(day: _Day, request: SeriesRequest) -> _Day:
    channel = day.channel
    stated = unit_in(channel.unit.lower())
    if stated is None and request.spec.unit is None:
        raise InputError(
            f"{_describe(channel.suffix)} is in {quote(channel.unit)}, which is no unit of real "
            "energy: set column to another channel"
        )
    unit = settle_unit(channel.suffix, stated, Quantity.POWER, request.spec.unit, request.warnings)
    hours = 1 if unit.is_amount else 24 / channel.intervals_a_day
    return replace(day, values=day.values * unit.factor * hours)


def _latest_versions(days: list[_Day]) -> dict[tuple[int, str], _Day]:
    """By midnight and channel. A day is sent again when a reading replaces an estimate."""
    by_age = sorted(days, key=lambda day: day.updated)
    return {(day.midnight, day.channel.suffix): day for day in by_age}


def _add_up(days: dict[tuple[int, str], _Day], suffixes: list[str]) -> TimedValues:
    """A day that lacks one of the channels is missing."""
    row_numbers = []
    edges = []
    totals = []
    for midnight in sorted({midnight for midnight, _ in days}):
        parts = [days[midnight, suffix] for suffix in suffixes if (midnight, suffix) in days]
        count = math.lcm(*(len(part.values) for part in parts))
        total = np.full(count, 0.0 if len(parts) == len(suffixes) else np.nan)
        for part in parts:
            pieces = count // len(part.values)
            total += np.repeat(part.values / pieces, pieces)
        row_numbers.append(np.full(count, parts[0].row_number))
        edges.append(midnight + np.arange(count + 1) * (DAY_S / count))
        totals.append(total)
    starts = np.concatenate([day[:-1] for day in edges])
    ends = np.concatenate([day[1:] for day in edges])
    return TimedValues(np.concatenate(row_numbers), starts, starts, ends, np.concatenate(totals))


def _check_needed_days(days: list[_Day], timed: TimedValues, request: SeriesRequest) -> None:
    edges = request.horizon.edges_s()
    rows = set(timed.row_numbers[(timed.ends > edges[0]) & (timed.starts < edges[-1])].tolist())
    midnights = {day.midnight for day in days if day.row_number in rows}
    latest = _latest_versions(days)
    replaced = []
    for day in days:
        if day.midnight not in midnights:
            continue
        if latest[day.midnight, day.channel.suffix] is not day:
            replaced.append(day.row_number)
        elif day.fault:
            raise InputError(f"row {day.row_number} {day.fault}: correct the row")
    if replaced:
        request.warnings.append(
            f"row {replaced[0]} is replaced by a later version of its day{others(len(replaced))}"
        )
