"""A column of numbers: its decimal mark and its unit."""

from dataclasses import dataclass
from functools import lru_cache
from operator import indexOf

import numpy as np

from peakmesh_agent.timeseries.files import vocabulary
from peakmesh_agent.timeseries.files.numerals import is_missing, split_amount
from peakmesh_agent.timeseries.files.spec import DecimalMark
from peakmesh_agent.timeseries.files.table import Column, Table
from peakmesh_agent.timeseries.files.units import Unit, is_unit, unit_in
from peakmesh_agent.timeseries.phrases import listing, quote
from peakmesh_agent.timeseries.resampling import Indices
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import Vector


@dataclass(frozen=True)
class NumberColumn:
    """A column together with how its cells are to be read."""

    table: Table
    column: Column
    decimal: DecimalMark
    unit: Unit

    def values(self, rows: Indices) -> Vector:
        """In the quantity's own unit. NaN stands for whatever is missing or unreadable."""
        numbers = self.column.numbers(self.decimal)[rows]
        sound = np.isfinite(numbers) & ~self.table.overfull[rows]
        return np.where(sound, numbers, np.nan) * self.unit.factor + self.unit.shift

    def check(self, rows: Indices) -> None:
        """Refuses unreadable cells. Only rows that are used are checked, so the rest may be bad."""
        overfull = rows[self.table.overfull[rows]]
        if overfull.size:
            raise InputError(
                f"row {self.table.row_numbers[overfull[0]]} has more cells than the header: put "
                "quotes around cells that hold the separator, as a decimal comma may"
            )
        bad = rows[np.isinf(self.column.numbers(self.decimal)[rows])]
        if bad.size:
            raise InputError(
                f"{self.table.cite(bad[0], self.column)} is not a number with the decimal mark "
                f"{self.decimal!r}: correct the cell, or empty it"
            )

    def __str__(self) -> str:
        comma = ", decimal comma" if self.decimal == "," else ""
        return f"{quote(self.column.name)} in {self.unit.name}{comma}"


def choose_decimal(table: Table, column: Column) -> DecimalMark:
    found = column.evidence
    if "." in found and "," in found:
        raise InputError(
            f"{_example(table, column, '.')} has a decimal point, but {quote(found[','])} in the "
            "same column has a comma: make them alike, or set decimal to '.' or ','"
        )
    if "," in found or "." in found or "open" not in found:
        return "," if "," in found else "."
    mark: DecimalMark = "," if "," in found["open"] else "."
    nearby = {
        kind
        for other in table.columns
        if other.is_numeric
        for kind in other.evidence
        if kind in (".", ",")
    }
    if len(nearby) == 1:
        return "," if "," in nearby else "."
    # 987 beside 1,234 suggests thousands; otherwise the separator shows the writer's convention.
    if "whole" not in found and (mark == ",") == (table.separator == ";"):
        return mark
    raise InputError(
        f"{_example(table, column, 'open')} may have a decimal or a thousands mark: set decimal "
        "to '.' or ','"
    )


def stated_unit(table: Table, column: Column, rows: Indices) -> Unit | None:
    """From the cells, the header, or a column of units."""
    texts = _units_in_cells(column) or [column.name]
    beside = _unit_column(table, column) if unit_in(texts[0]) is None else None
    if beside is not None:
        texts = [text for text in beside.distinct(rows) if not is_missing(text)] or texts
    if len({unit_in(text) for text in texts}) > 1:
        raise InputError(
            f"{quote(column.name)} mixes the units {listing(texts)}: keep one of them with where, "
            "or make them alike"
        )
    return unit_in(texts[0])


@lru_cache(maxsize=64)
def _units_in_cells(column: Column) -> list[str]:
    amounts = filter(None, map(split_amount, column.spellings))
    texts = dict.fromkeys(amount["unit"] for amount in amounts if amount["unit"])
    return [text for text in texts if text not in "$€£¥"]


def _unit_column(table: Table, column: Column) -> Column | None:
    found = [
        other
        for other in table.columns
        if not other.is_numeric
        and (vocabulary.UNIT.intersection(other.words.split()) or _holds_units(other))
    ]
    beside = [other for other in found if other.position == column.position + 1]
    return next(iter(beside or (found if len(found) == 1 else [])), None)


def _holds_units(column: Column) -> bool:
    # A lone letter is more often a flag, as F for final, than a unit.
    labels = list(dict.fromkeys(column.sample))
    tails = [cell[max(cell.rfind("("), 0) :] for cell in labels[:5]]  # "Import (kW)"
    return len(tails) < 5 and any(len(tail) > 1 and is_unit(tail) for tail in tails)


def _example(table: Table, column: Column, kind: str) -> str:
    return table.cite(indexOf(column.cells, column.evidence[kind]), column)
