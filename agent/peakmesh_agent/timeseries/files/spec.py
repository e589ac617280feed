"""How a fleet file names a data file. Every agent imports this, so it imports no reader."""

from enum import StrEnum
from typing import Annotated, Literal, get_args

from pydantic import BeforeValidator, Field

from peakmesh_agent.timeseries.horizon import Moment, ZoneName
from peakmesh_protocol.types import Strict


class Quantity(StrEnum):
    POWER = "power"  # kW
    TEMPERATURE = "temperature"  # °C
    PRICE = "price"  # per kWh
    RATIO = "ratio"
    VOLUME = "volume"  # litres in a slot


EnergyUnit = Literal["Wh", "kWh", "MWh"]
UnitName = Literal[
    "W", "kW", "MW", EnergyUnit, "C", "F", "K", "per_kWh", "per_MWh", "cents_per_kWh",
    "L", "m3", "gal", "L_per_h", "L_per_min", "percent",
]  # fmt: skip
DateOrder = Literal["dmy", "mdy", "ymd"]
DecimalMark = Literal[".", ","]
Header = Annotated[str, Field(min_length=1)]
Headers = Header | Annotated[list[Header], Field(min_length=1)]


def _respell(value: object) -> object:
    """Forgives letter case, a degree sign and L/h, but never takes milliwatts for megawatts."""
    if not isinstance(value, str) or value.startswith("mW"):
        return value
    words = {word.lower(): word for word in get_args(UnitName) + get_args(DateOrder)}
    return words.get(value.strip(" °").lower().replace("/", "_per_"), value)


def _check_year(value: object) -> object:
    if value is None or value == "any" or (type(value) is int and 1900 <= value <= 2200):
        return value
    raise ValueError(f'is {value!r:.40}: give a year such as 2023 without quotes, or "any"')


_AnyCase = BeforeValidator(_respell)
Unit = Annotated[UnitName | None, _AnyCase]


class DataFile(Strict):
    """The keys that settle how any table is read."""

    file: str = Field(min_length=1, description="Relative to the file that names it")
    where: dict[str, str | int | list[str]] = Field(
        default_factory=dict,
        description="Keep the rows whose cells match: header = pattern with * and ?, or a list",
    )
    timezone: ZoneName | None = Field(
        None, description="The zone of times that have no offset, if not the horizon's"
    )
    date_order: Annotated[DateOrder | None, _AnyCase] = Field(
        None, description="The order of day, month and year in a date such as 01/02/2026"
    )
    decimal: DecimalMark | None = Field(
        None, description="The decimal mark, where a number such as 1,234 leaves it open"
    )
    encoding: str | None = Field(
        None, description="A code page such as cp1250, if the file is neither Unicode nor cp1252"
    )
    sheet: str | None = Field(None, description="The sheet, if a workbook has several tables")


class FileSeries(DataFile):
    """A series that is read from a table, a meter or weather file, or a feed's saved reply."""

    column: Headers | None = Field(
        None, description="The header of the values, or a unique prefix; a list is summed"
    )
    unit: Unit = Field(None, description="The unit of the values, if the file does not give it")
    stamps: Literal["start", "end"] | None = Field(
        None, description="Which end of its interval a time marks: start, unless the file says end"
    )
    cumulative: bool | None = Field(None, description="The column is a meter's running total")
    scale: float = Field(1, description="Multiplies the values; -1 turns generation into a load")
    time_column: Headers | None = Field(
        None, description="The header of the times, or those of the date and the time of day"
    )
    max_gap_minutes: float = Field(
        120, ge=0, description="Gaps up to this long are filled, with a warning"
    )
    empty: float | None = Field(
        None, description="The number that an empty cell or a dash stands for, usually 0"
    )
    year: Annotated[int | Literal["any"] | None, BeforeValidator(_check_year)] = Field(
        None, description='The year of the file that stands for the horizon\'s, or "any"'
    )
    step_minutes: float | None = Field(
        None, ge=1 / 60, le=1440, description="The minutes from row to row, if rows have no dates"
    )
    start: Moment | None = Field(
        None, description="When the first row with no date begins; the horizon's first midnight"
    )
    watch: bool = Field(False, description="A live fleet reads the file again when it changes")
    estimate: float | None = Field(None, description="With watch, the value where none is known")


class SessionTable(DataFile):
    """A table with a row for each charging session: arrival, departure and energy."""

    arrival_column: Headers | None = Field(
        None, description="The header of the arrivals, or those of their date and time of day"
    )
    departure_column: Headers | None = Field(
        None, description="The header of the departures, or those of their date and time of day"
    )
    energy_column: Header | None = Field(None, description="The header of the energy charged")
    unit: Annotated[EnergyUnit | None, _AnyCase] = Field(
        None, description="The unit of the energy, if the file does not give it"
    )
    power_column: Header | None = Field(
        None, description="The header of each session's highest power, in kW unless it says W"
    )
    power_max_kw: float | None = Field(
        None,
        gt=0,
        le=1e6,
        description="The chargers' power; by default 7.4, or more where a session needed more",
    )
    id_column: Header | None = Field(
        None, description="The header of the session ids: rows that repeat an id count once"
    )
    claimed_energy_column: Header | None = Field(
        None, description="For replay --told claimed: the header of the energy that was asked for"
    )
    claimed_departure_column: Headers | None = Field(
        None, description="For replay --told claimed: the header of the departure that was given"
    )
