"""The stays of cars, from a table with a row for each charging session."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from peakmesh_agent.timeseries.files import time_columns, vocabulary
from peakmesh_agent.timeseries.files.dates import DAY_S
from peakmesh_agent.timeseries.files.formats.title_zone import choose_zone
from peakmesh_agent.timeseries.files.loader import load_file
from peakmesh_agent.timeseries.files.local_time import localize
from peakmesh_agent.timeseries.files.number_columns import NumberColumn, choose_decimal, stated_unit
from peakmesh_agent.timeseries.files.numerals import is_missing
from peakmesh_agent.timeseries.files.spec import Headers, Quantity, SessionTable
from peakmesh_agent.timeseries.files.table import (
    Column,
    Table,
    as_tuple,
    filter_of,
    names,
)
from peakmesh_agent.timeseries.files.text import naming
from peakmesh_agent.timeseries.files.time_columns import TimeSource
from peakmesh_agent.timeseries.files.units import UNITS, settle_unit, unit_in
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.phrases import others, quote, span, utc_datetime
from peakmesh_agent.timeseries.resampling import Indices
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import Vector

USUAL_POWER_KW = 7.4  # One phase at 32 A.

_PLANNED = re.compile(r"estimat|request|expect|plan|target|done")
_ENERGY = re.compile(r"energ|consum|verbr|deliver|charged|volume")


class NoSessionError(InputError):
    """The table is sound, and has no session in the horizon."""


@dataclass(frozen=True)
class ChargingSession:
    row: int
    arrival: datetime  # In UTC, and inside the horizon, as is the departure.
    departure: datetime
    energy_kwh: float
    power_max_kw: float


@dataclass(frozen=True)
class Sessions:
    stays: list[ChargingSession]
    understood: str
    warnings: list[str]


@dataclass
class _RowWarnings:
    """One warning for each kind of trouble, however many rows have it."""

    table: Table
    warnings: list[str]

    def note(self, rows: Indices, trouble: str) -> None:
        if len(rows):
            row = self.table.row_numbers[rows[0]]
            self.warnings.append(f"row {row} {trouble}{others(len(rows))}")


def read_sessions(spec: SessionTable, base: Path, horizon: Horizon) -> Sessions:
    """A stay that crosses an end of the horizon is cut there, and so is its energy, by time."""
    start = horizon.start_utc.timestamp()
    end = horizon.end_utc.timestamp()
    with naming(spec.file):
        table = load_file(spec, base)
        if not isinstance(table, Table) or not table.is_dated:
            raise InputError(
                "is no table with a column of dates: give a row for each session, with times such "
                "as 2026-01-14 18:30 and commas, semicolons or tabs between the columns"
            )
        row_warnings = _RowWarnings(table, list(table.warnings))
        rows = _once_each(table, spec, row_warnings)
        energy = _energy(table, spec, rows, row_warnings.warnings)
        arrive, leave, timing = _times(table, spec, rows, horizon, row_warnings)
        inside = (arrive < end) & (leave > start) & (leave > arrive)
    if not inside.any():
        raise NoSessionError(
            f"{spec.file}: has no session in the horizon, {span(start, end, horizon.zone)}. Its "
            f"arrivals cover {span(np.nanmin(arrive), np.nanmax(arrive), horizon.zone)}: move the "
            "horizon's start, or check date_order and where"
        )
    with naming(spec.file):
        kwh = _amounts(energy, rows[inside])
        row_warnings.note(rows[inside][np.isnan(kwh)], "has no energy, and is skipped")
        kept = np.flatnonzero(inside)[~np.isnan(kwh)]
        rows = rows[kept]
        arrive = arrive[kept]
        leave = leave[kept]
        kwh = kwh[~np.isnan(kwh)]
        mean_kw = kwh * 3600 / (leave - arrive)
        power_kw, rating = _power_kw(table, spec, rows, mean_kw, row_warnings)
    first = arrive.clip(start)
    last = leave.clip(None, end)
    due_kwh = kwh * ((last - first) / (leave - arrive))
    stays = [
        ChargingSession(
            int(row), utc_datetime(since), utc_datetime(until), float(due), float(power)
        )
        for row, since, until, due, power in zip(
            table.row_numbers[rows], first, last, due_kwh, power_kw, strict=True
        )
    ]
    new = arrive >= start
    understood = (
        f"{spec.file}: {table.description}; {timing}; {energy}; {rating}; "
        f"{new.sum()} arrive, for {kwh[new].sum():.2f} kWh; "
        f"{(new & (leave > end)).sum()} of them leave after the end; "
        f"{(~new).sum()} more were already plugged in; {due_kwh.sum():.2f} kWh falls in the horizon"
    )
    return Sessions(stays, understood, [f"{spec.file}: {text}" for text in row_warnings.warnings])


def _once_each(table: Table, spec: SessionTable, row_warnings: _RowWarnings) -> Indices:
    rows = table.select(filter_of(spec))
    if spec.id_column is None:
        return rows
    column = table.column(spec.id_column, "id_column")
    kept = np.array([is_missing(column.cells[row]) for row in rows], np.bool_)
    kept[np.unique(column.codes[rows], return_index=True)[1]] = True
    row_warnings.note(rows[~kept], "repeats an id, and is skipped")
    return rows[kept]


def _time_source(table: Table, given: Headers | None, key: str, departs: bool) -> TimeSource:
    if given is not None:
        source = time_columns.named_time_source(table, as_tuple(given), key)
        return TimeSource(source.columns, until=departs and source.has_ranges)
    found = time_columns.find_time_sources(table)
    if len(found) == 1 and found[0].has_ranges:
        return TimeSource(found[0].columns, until=departs)
    named = [source for source in found if (source.is_end if departs else source.is_start)]
    named = [source for source in named if not _PLANNED.search(source.words)] or named
    if len(named) == 1:
        return named[0]
    if len(found) == 2 and not any(source.is_start or source.is_end for source in found):
        return found[1] if departs else found[0]
    choices = ", ".join(source.name for source in (named or found)[:12]) or names(table.columns)
    raise InputError(
        f"no one column is clearly that of the {'departures' if departs else 'arrivals'}: set "
        f"{key}; there are {choices}"
    )


def _times(
    table: Table, spec: SessionTable, rows: Indices, horizon: Horizon, row_warnings: _RowWarnings
) -> tuple[Vector, Vector, str]:
    """Arrivals and departures in seconds since 1970, or NaN, and what was understood."""
    arrival = _time_source(table, spec.arrival_column, "arrival_column", departs=False)
    departure = _time_source(table, spec.departure_column, "departure_column", departs=True)
    if arrival == departure:
        raise InputError(f"{arrival.name} cannot be both times: set departure_column to another")
    order = time_columns.date_order(table, (arrival, departure), spec.date_order)
    arrival_zone = choose_zone(table, arrival, spec.timezone, horizon.zone, row_warnings.warnings)
    departure_zone = choose_zone(table, departure, spec.timezone, horizon.zone, [])
    came = arrival.read(rows, order, arrival_zone)
    left = departure.read(rows, order, departure_zone)
    arrive = came.early
    leave = left.after(arrive)
    if arrival.columns[0] is departure.columns[0]:  # An overnight stay has the date of its arrival.
        next_day = localize(left.wall + DAY_S, departure_zone).after(arrive)
        leave = np.where(left.wall < came.wall, next_day, leave)
    start = horizon.start_utc.timestamp()
    end = horizon.end_utc.timestamp()
    # A missing time leaves open whether the stay matters, so only the other can rule it out.
    matters = ~(arrive >= end) & ~((leave <= start) & ~(arrive >= start))
    no_arrival = rows[matters & np.isnan(arrive)]
    _refuse_bad_times(table, arrival, no_arrival)
    row_warnings.note(no_arrival, "has no arrival, and is skipped")
    no_departure = rows[matters & ~np.isnan(arrive) & np.isnan(leave)]
    _refuse_bad_times(table, departure, no_departure)
    row_warnings.note(no_departure, "has no departure, and is skipped")
    if np.isnan(arrive).all():
        raise InputError(f"{arrival.name} has no times: check arrival_column and date_order")
    backwards = rows[matters & (leave < arrive)]
    if backwards.size:
        row = backwards[0]
        raise InputError(
            f"row {table.row_numbers[row]}: the departure {quote(departure.cell(row))} is before "
            f"the arrival {quote(arrival.cell(row))}: correct the row, or check date_order, "
            "arrival_column and departure_column"
        )
    row_warnings.note(rows[matters & (leave == arrive)], "lasts no time, and is skipped")
    return (
        arrive,
        leave,
        f"from {time_columns.describe(arrival, order, arrival_zone)}, until {departure.name}",
    )


def _refuse_bad_times(table: Table, source: TimeSource, rows: Indices) -> None:
    for row in rows:
        blank = any(is_missing(column.cells[row]) for column in source.columns)
        if not blank and any(map(str.isdigit, source.cell(row))):
            raise InputError(
                f"row {table.row_numbers[row]}: {quote(source.cell(row))} under {source.name} is "
                "not a date and time: correct the cell, or check date_order"
            )


def _energy(table: Table, spec: SessionTable, rows: Indices, warnings: list[str]) -> NumberColumn:
    if spec.energy_column is not None:
        found = [table.column(spec.energy_column, "energy_column")]
    else:
        found = next(filter(None, _energy_columns(table)))
        found = [column for column in found if not _PLANNED.search(column.words)] or found
    if len(found) > 1:
        raise InputError(
            f"no one column is clearly that of the energy: set energy_column to one of "
            f"{names(found)}"
        )
    column = found[0]
    stated = stated_unit(table, column, rows)
    unit = settle_unit(column.name, stated, Quantity.POWER, spec.unit, warnings, amounts_only=True)
    return NumberColumn(table, column, spec.decimal or choose_decimal(table, column), unit)


def _energy_columns(table: Table) -> Iterator[list[Column]]:
    """The candidates, likeliest first."""
    timing = {
        column for source in time_columns.find_time_sources(table) for column in source.columns
    }
    numeric = [column for column in table.columns if column.is_numeric and column not in timing]
    yield [column for column in numeric if _is_in_energy_units(column)]
    yield [column for column in numeric if _ENERGY.search(column.words)]
    yield [column for column in numeric if not vocabulary.IDENTITY.search(column.words)]
    yield table.columns


def _is_in_energy_units(column: Column) -> bool:
    unit = unit_in(column.name)
    return unit is not None and unit.is_amount and unit.quantity == Quantity.POWER


def _amounts(numbers: NumberColumn, rows: Indices) -> Vector:
    numbers.check(rows)
    values = numbers.values(rows)
    negative = rows[values < 0]
    if negative.size:
        place = numbers.table.cite(negative[0], numbers.column)
        raise InputError(f"{place} is negative: correct the cell, or leave the row out with where")
    return values


def _power_kw(
    table: Table, spec: SessionTable, rows: Indices, mean_kw: Vector, row_warnings: _RowWarnings
) -> tuple[Vector, str]:
    """Each charger's power, and what was understood."""
    usual_kw = spec.power_max_kw or USUAL_POWER_KW
    power_kw = np.full(len(rows), usual_kw)
    rating = f"chargers of {usual_kw:g} kW"
    assumed = np.full(len(rows), spec.power_max_kw is None)
    if spec.power_column is not None:
        column = table.column(spec.power_column, "power_column")
        unit = unit_in(column.name) or UNITS["kW"]
        if unit.is_amount or unit.quantity != Quantity.POWER:
            raise InputError(f"{quote(column.name)} is in {unit.name}: correct power_column")
        numbers = NumberColumn(table, column, spec.decimal or choose_decimal(table, column), unit)
        stated_kw = _amounts(numbers, rows)
        power_kw = np.where(stated_kw > 0, stated_kw, power_kw)
        rating = f"power {numbers}"
        assumed &= ~(stated_kw > 0)
    short = mean_kw > power_kw * (1 + 1e-9)
    row_warnings.note(
        rows[short & assumed],
        f"needs more than the assumed {usual_kw:g} kW, and gets what it needs: set power_max_kw",
    )
    row_warnings.note(
        rows[short & ~assumed],
        "took more energy than its charger can give in the time: check power_max_kw and unit",
    )
    return np.where(short & assumed, mean_kw, power_kw), rating
