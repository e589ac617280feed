"""Weather tables whose format fixes what their cells leave open: TMY3, PVGIS and NSRDB."""

import re
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from typing import Literal

from peakmesh_agent.timeseries.files.formats.title_zone import title_fields
from peakmesh_agent.timeseries.files.local_time import fixed_zone
from peakmesh_agent.timeseries.files.numerals import parse_number
from peakmesh_agent.timeseries.files.spec import FileSeries, Quantity
from peakmesh_agent.timeseries.files.table import Column, Table, as_tuple
from peakmesh_agent.timeseries.files.units import UNITS, unit_in
from peakmesh_agent.timeseries.files.vocabulary import wording
from peakmesh_protocol.errors import InputError


@dataclass(frozen=True)
class WeatherFormat:
    name: str
    zone: tzinfo | None  # None if the title that should give it is lost.
    is_typical_year: bool = False  # Its months come from different years, and stand for any.
    stamps: Literal["start", "end"] | None = None
    # The units of columns by the words of their headers. The first of a quantity is its default.
    units: dict[str, str] = field(default_factory=dict)

    def complete(self, spec: FileSeries, table: Table, quantity: Quantity) -> FileSeries:
        """Adds the keys that the user would otherwise have to give. The user's own stay."""
        if self.zone is None and spec.timezone is None:
            raise InputError(
                f"is {self.name}, but has lost the title row that gives its zone: set timezone to "
                "the standard time of the place, such as 'Etc/GMT+5' for UTC-5"
            )
        by_words = {column.words: column for column in table.columns}
        fitting = [
            by_words[words].name
            for words, unit in self.units.items()
            if words in by_words and UNITS[unit].quantity == quantity
        ]
        headers = as_tuple(spec.column) or tuple(fitting[:1])
        units = {self.units.get(table.column(header, "column").words) for header in headers}
        unit = units.pop() if len(units) == 1 else None
        keys = {
            "column": list(headers) or None,
            "unit": spec.unit or (unit if unit and UNITS[unit].quantity == quantity else None),
            "stamps": spec.stamps or self.stamps,
            "year": spec.year or ("any" if self.is_typical_year else None),
        }
        return spec.model_copy(update=keys)


def recognise(table: Table) -> WeatherFormat | None:
    return _tmy3(table) or _pvgis(table) or _nsrdb(table) or _open_meteo(table)


def _tmy3(table: Table) -> WeatherFormat | None:
    """The title is: station number, name, state, hours from UTC, latitude, longitude, height."""
    headers = {column.words for column in table.columns}
    if not {"date mm dd yyyy", "time hh mm"} <= headers:
        return None
    if not headers & {"dry bulb c", "ghi w m 2"}:
        return None
    zone = None
    for title in table.titles:
        cells = [cell for cell in title if cell]
        if len(cells) >= 7 and cells[0][:1].isdecimal():
            zone = _zone(cells[-4])  # Counted from the end, as the name may hold a comma.
    return WeatherFormat(
        "TMY3", zone, is_typical_year=True, stamps="end", units={"dry bulb c": "C"}
    )


def _pvgis(table: Table) -> WeatherFormat | None:
    """Both its typical years and its series of real years are in UTC."""
    columns = {_pvgis_name(column): column for column in table.columns}
    has_title = "latitude decimal degrees" in title_fields(table)
    has_times = any(re.fullmatch(r"\d{8}:\d{4}", column.cells[0]) for column in table.columns)
    if not (has_title or has_times) or not columns.keys() & {"t2m", "g h", "g i", "h sun"}:
        return None
    is_typical_year = "time utc" in columns or "g h" in columns
    units = {}
    for name, usual_unit in (("t2m", "C"), ("p", "W")):
        if name in columns:
            stated = unit_in(columns[name].name)
            units[columns[name].words] = stated.name if stated else usual_unit
    return WeatherFormat("PVGIS", UTC, is_typical_year, units=units)


def _pvgis_name(column: Column) -> str:
    """An added row of units makes "T2m (°C)" of a header. PVGIS's own brackets follow no space."""
    return wording(column.name.partition(" (")[0])


def _nsrdb(table: Table) -> WeatherFormat | None:
    """Also SAM's own weather files. "Time Zone" is that of the rows, unlike "Local Time Zone"."""
    fields = title_fields(table)
    if not {"source", "latitude", "time zone"} <= fields.keys():
        return None
    zone = _zone(fields["time zone"])
    if zone is None:
        return None
    dates = table.columns[0].stamps.dates
    years = {date.numbers[0] for date in dates}
    is_typical_year = len(years) > 2 and len(dates) <= 366
    units = dict.fromkeys(("temperature", "tdry", "dew point", "tdew"), "C")
    return WeatherFormat("NSRDB", zone, is_typical_year, units=units)


def _open_meteo(table: Table) -> WeatherFormat | None:
    """Its title names a zone too, but its times keep one offset even across a clock change."""
    offset_s = parse_number(title_fields(table).get("utc offset seconds", ""), ".")
    zone = fixed_zone(offset_s / 3600)
    return WeatherFormat("Open-Meteo", zone) if zone else None


def _zone(hours: str) -> tzinfo | None:
    return fixed_zone(parse_number(hours.replace(",", "."), "."))
