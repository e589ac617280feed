"""EnergyPlus weather files: a typical year, in the standard time of the place."""

import calendar
from dataclasses import dataclass
from datetime import date, timedelta, timezone
from functools import lru_cache
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from peakmesh_agent.timeseries.files.csv_cells import MAX_BYTES
from peakmesh_agent.timeseries.files.dates import midnight_s
from peakmesh_agent.timeseries.files.local_time import localize
from peakmesh_agent.timeseries.files.resampling import TimedValues
from peakmesh_agent.timeseries.files.spec import FileSeries
from peakmesh_agent.timeseries.files.table import as_tuple, file_version
from peakmesh_agent.timeseries.files.text import decode, read_bytes
from peakmesh_agent.timeseries.files.vocabulary import wording
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.phrases import quote
from peakmesh_protocol.errors import InputError

_FIELDS = {"dry bulb temperature": 6, "dew point temperature": 7}
_MISSING_C = 99.9


@dataclass(frozen=True, eq=False)
class _Year:
    place: str
    offset_h: float
    step_s: float
    days: dict[tuple[int, int], list[tuple[int, float, float]]]  # Row, seconds and temperature.


def read_epw(spec: FileSeries, base: Path, horizon: Horizon) -> tuple[TimedValues, str]:
    """The temperatures in the horizon's years, and what was understood."""
    if spec.where or spec.cumulative or spec.unit not in (None, "C"):
        raise InputError("an EPW file holds temperatures in C: remove where, cumulative and unit")
    wanted = wording(" and ".join(as_tuple(spec.column))).replace(" ", "") or "dry"
    fields = [name for name in _FIELDS if name.replace(" ", "").startswith(wanted)]
    if len(fields) != 1:
        raise InputError("in an EPW file, set column to 'dry bulb' (the default) or 'dew point'")
    path = (base / spec.file).absolute()
    year = _load(path, file_version(path), spec.encoding, _FIELDS[fields[0]])
    first = horizon.start_utc - timedelta(days=1)
    last = horizon.end_utc + timedelta(days=1)
    if len(year.days) < 365:  # Part of a year does not join up with the next.
        first = horizon.start_utc.astimezone(horizon.zone)
        last = (horizon.end_utc - timedelta(seconds=1)).astimezone(horizon.zone)
    timed = _lay_out(year, range(first.year, last.year + 1), spec.timezone)
    zone = spec.timezone or f"UTC{year.offset_h:+g}"
    return timed, f"EPW for {quote(year.place)}, any year, in {zone}; {fields[0]} in C"


@lru_cache(maxsize=8)
def _lay_out(typical: _Year, years: range, zone_name: str | None) -> TimedValues:
    zone = ZoneInfo(zone_name) if zone_name else timezone(timedelta(hours=typical.offset_h))
    readings: list[tuple[int, float, float]] = []
    for year in years:
        days = typical.days
        if calendar.isleap(year) and (2, 28) in days and (3, 1) in days:
            days = {(2, 29): days[2, 28], **days}
        for (month, day), records in days.items():
            midnight = midnight_s((year, month, day), "ymd")
            if midnight is not None:
                readings += [(n, localize(midnight + s, zone).early, c) for n, s, c in records]
    if not readings or np.isnan([celsius for _, _, celsius in readings]).all():
        raise InputError("has no temperatures for the horizon's year: use another weather file")
    table = np.array(readings)
    rows, times, values = table[np.unique(table[:, 1], return_index=True)[1]].T
    return TimedValues(rows.astype(np.intp), times, times - typical.step_s, times, values)


@lru_cache(maxsize=8)
def _load(path: Path, _version: object, encoding: str | None, field: int) -> _Year:
    text = decode(read_bytes(path, MAX_BYTES), encoding)[0]
    place = ""
    offset_h = None
    per_hour = 1
    days: dict[tuple[int, int], list[tuple[int, float, float]]] = {}
    for number, line in enumerate(text.split("\n"), 1):
        cells = [cell.strip(' "') for cell in line.split(",")]
        try:
            if cells[0].upper() == "LOCATION":
                # Counted from the end, as the name of a place may hold a comma.
                place = cells[1]
                offset_h = float(line.rstrip(", ").split(",")[-2].strip(' "'))
            elif cells[0].upper() == "DATA PERIODS":
                per_hour = max(int(cells[2]), 1)
            elif cells[0].isdecimal():
                month, day, hour, minute = map(int, cells[1:5])
                date(2000, month, day)
                if not 1 <= hour <= 24 or not 0 <= minute <= 60:
                    raise ValueError
                seconds = (hour - 1) * 3600 + (minute * 60 if per_hour > 1 and minute else 3600)
                celsius = float(cells[field] or "nan")
                celsius = celsius if abs(celsius) < _MISSING_C else np.nan
                days.setdefault((month, day), []).append((number, seconds, celsius))
        except (ValueError, IndexError, OverflowError):
            raise InputError(
                f"row {number}: {quote(line)} is not as the EPW format has it: correct the row"
            ) from None
    if offset_h is None or not -12 <= offset_h <= 14:
        raise InputError("has no LOCATION row with a time zone: is it an EPW file?")
    return _Year(place, offset_h, 3600 / per_hour, days)
