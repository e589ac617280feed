"""What drivers said of their need and departure, where a table of charging sessions has it."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from peakmesh_agent.timeseries.files import time_columns
from peakmesh_agent.timeseries.files.formats.title_zone import choose_zone
from peakmesh_agent.timeseries.files.loader import load_file
from peakmesh_agent.timeseries.files.number_columns import NumberColumn, choose_decimal, stated_unit
from peakmesh_agent.timeseries.files.spec import Quantity, SessionTable
from peakmesh_agent.timeseries.files.table import Column, Table, as_tuple, names
from peakmesh_agent.timeseries.files.text import naming
from peakmesh_agent.timeseries.files.time_columns import TimeSource
from peakmesh_agent.timeseries.files.units import settle_unit
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.resampling import Indices
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import Vector

_CLAIMED = re.compile(r"estimat|request|expect|plan|target|claim")
_ENERGY = re.compile(r"energ|wh\b")
_NO = ("false", "no", "0")


@dataclass(frozen=True)
class Claim:
    """None where the driver said nothing."""

    energy_kwh: float | None = None
    departure_s: float | None = None


def read_claims(
    spec: SessionTable, base: Path, horizon: Horizon, row_numbers: list[int]
) -> dict[int, Claim]:
    """By row. ACN's files mark made-up claims with a "false" in the column `claimed`."""
    with naming(spec.file):
        table = load_file(spec, base)
        assert isinstance(table, Table)  # Its sessions have been read.
        rows = np.flatnonzero(np.isin(table.row_numbers, row_numbers))
        energy, departure = _energy_column(table, spec), _departure_source(table, spec)
        if energy is None and departure is None:
            raise InputError(
                "no column is clearly what drivers claimed: set claimed_energy_column or "
                f"claimed_departure_column to one of {names(table.columns)}, or replay with "
                "--told truth or --told nothing"
            )
        for flag in (column for column in table.columns if column.words == "claimed"):
            rows = rows[[flag.cells[row].strip().lower() not in _NO for row in rows.tolist()]]
        energy_kwh = departure_s = np.full(len(rows), np.nan)
        if energy is not None:
            energy_kwh = _energy_kwh(table, spec, energy, rows)
        if departure is not None:
            order = time_columns.date_order(table, (departure,), spec.date_order)
            zone = choose_zone(table, departure, spec.timezone, horizon.zone, [])
            departure_s = departure.read(rows, order, zone).early
    return {
        int(number): Claim(kwh if kwh > 0 else None, None if math.isnan(time_s) else time_s)
        for number, kwh, time_s in zip(
            table.row_numbers[rows], energy_kwh.tolist(), departure_s.tolist(), strict=True
        )
    }


def _energy_column(table: Table, spec: SessionTable) -> Column | None:
    if spec.claimed_energy_column is not None:
        return table.column(spec.claimed_energy_column, "claimed_energy_column")
    found = [
        column
        for column in table.columns
        if column.is_numeric and _CLAIMED.search(column.words) and _ENERGY.search(column.words)
    ]
    if len(found) > 1:
        raise InputError(f"set claimed_energy_column to one of {names(found)}")
    return found[0] if found else None


def _departure_source(table: Table, spec: SessionTable) -> TimeSource | None:
    key = "claimed_departure_column"
    if spec.claimed_departure_column is not None:
        return time_columns.named_time_source(table, as_tuple(spec.claimed_departure_column), key)
    sources = time_columns.find_time_sources(table)
    found = [each for each in sources if _CLAIMED.search(each.words) and not each.is_start]
    if len(found) > 1:
        raise InputError(f"set {key} to one of {', '.join(each.name for each in found)}")
    return found[0] if found else None


def _energy_kwh(table: Table, spec: SessionTable, column: Column, rows: Indices) -> Vector:
    stated = stated_unit(table, column, rows)
    unit = settle_unit(column.name, stated, Quantity.POWER, spec.unit, [], amounts_only=True)
    numbers = NumberColumn(table, column, spec.decimal or choose_decimal(table, column), unit)
    numbers.check(rows)
    return numbers.values(rows)
