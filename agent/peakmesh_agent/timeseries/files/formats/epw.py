"""EnergyPlus weather files: a typical year, in the standard time of the place."""

import re
from datetime import UTC, datetime, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from peakmesh_agent.timeseries.files.local_time import fixed_zone, localize
from peakmesh_agent.timeseries.files.other_years import move_values
from peakmesh_agent.timeseries.files.readings import Readings, SeriesRequest
from peakmesh_agent.timeseries.files.spec import Quantity
from peakmesh_agent.timeseries.files.table import as_tuple
from peakmesh_agent.timeseries.files.vocabulary import wording
from peakmesh_agent.timeseries.phrases import quote
from peakmesh_agent.timeseries.resampling import TimedValues
from peakmesh_protocol.errors import InputError

_FIELDS = {"dry bulb temperature": 6, "dew point temperature": 7}
_MISSING_C = 99.9
_LEAP_YEAR = 2000  # The file's own years are ignored, and this one has every date.


def recognises(text: str) -> bool:
    return text.startswith("LOCATION,") and bool(re.search("^DATA PERIODS,", text[:20_000], re.M))


class EpwFile:
    def __init__(self, text: str) -> None:
        self._place = ""
        self._zone: tzinfo | None = None
        self._rows_per_hour = 1
        self._row_numbers: list[int] = []
        self._walls: list[float] = []  # In _LEAP_YEAR, as if the wall clock showed UTC.
        self._cells: list[list[str]] = []
        for number, line in enumerate(text.split("\n"), 1):
            try:
                self._add(number, [cell.strip(' "') for cell in line.split(",")])
            except (ValueError, IndexError, OverflowError):
                raise InputError(
                    f"row {number}: {quote(line)} is not as the EPW format has it: correct the row"
                ) from None

    def read(self, request: SeriesRequest) -> Readings:
        spec = request.spec
        if request.quantity != Quantity.TEMPERATURE:
            raise InputError(
                f"an EPW file gives temperatures, not {request.quantity}: name a CSV file"
            )
        if spec.where or spec.cumulative or spec.unit not in (None, "C"):
            raise InputError(
                "an EPW file holds temperatures in C: remove where, cumulative and unit"
            )
        request.refuse_keys(("empty", "start", "step_minutes"), "an EPW file")
        if self._zone is None:
            raise InputError("has no LOCATION row with a time zone: is it an EPW file?")
        field = _choose_field(as_tuple(spec.column))
        zone = ZoneInfo(spec.timezone) if spec.timezone else self._zone
        on_the_wall = move_values(self._temperatures(field), UTC, "any", request.horizon)
        times = localize(on_the_wall.times, zone).early
        once_each = np.unique(times, return_index=True)[1]
        timed = on_the_wall.shifted(times - on_the_wall.times).take(once_each)
        understood = f"EPW for {quote(self._place)}, any year, in {zone}; {field} in C"
        return Readings(timed, are_amounts=False, understood=understood)

    def _add(self, number: int, cells: list[str]) -> None:
        if cells[0].upper() == "LOCATION":
            self._place = cells[1]
            while not cells[-1]:
                cells.pop()
            # Counted from the end, as the name of a place may hold a comma.
            self._zone = fixed_zone(float(cells[-2]))
        elif cells[0].upper() == "COMMENTS 2" and "Irradiance Time Offset" in ",".join(cells):
            # PVGIS writes its row for 00:00 UTC as 01:00, whatever zone LOCATION names.
            self._zone = fixed_zone(1)
        elif cells[0].upper() == "DATA PERIODS":
            self._rows_per_hour = max(int(cells[2]), 1)
        elif cells[0].isdecimal():
            month, day, hour, minute = map(int, cells[1:5])
            if not 1 <= hour <= 24 or not 0 <= minute <= 60:
                raise ValueError
            if self._rows_per_hour == 1 or minute == 0:
                minute = 60
            hour_begins = datetime(_LEAP_YEAR, month, day, hour - 1, tzinfo=UTC)
            self._walls.append(hour_begins.timestamp() + minute * 60)
            self._row_numbers.append(number)
            self._cells.append(cells[: max(_FIELDS.values()) + 1])

    def _temperatures(self, field: str) -> TimedValues:
        celsius = np.empty(len(self._cells))
        for at, cells in enumerate(self._cells):
            try:
                celsius[at] = float(cells[_FIELDS[field]] or "nan")
            except (ValueError, IndexError):
                raise InputError(
                    f"row {self._row_numbers[at]} has no number for the {field}: correct the row"
                ) from None
        celsius[np.abs(celsius) >= _MISSING_C] = np.nan
        if np.isnan(celsius).all():
            raise InputError("has no temperatures: use another weather file")
        walls = np.array(self._walls)
        starts = walls - 3600 / self._rows_per_hour
        timed = TimedValues(np.array(self._row_numbers), walls, starts, walls, celsius)
        return timed.take(np.argsort(walls, kind="stable"))


def _choose_field(headers: tuple[str, ...]) -> str:
    wanted = wording(" and ".join(headers)).replace(" ", "") or "dry"
    fields = [name for name in _FIELDS if name.replace(" ", "").startswith(wanted)]
    if len(fields) != 1:
        raise InputError("in an EPW file, set column to 'dry bulb' (the default) or 'dew point'")
    return fields[0]
