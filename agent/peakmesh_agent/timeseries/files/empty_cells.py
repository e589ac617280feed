"""Empty cells that stand for a value, because the user or the file says so."""

import re

import numpy as np
from numpy.typing import NDArray

from peakmesh_agent.timeseries.files.number_columns import NumberColumn
from peakmesh_agent.timeseries.files.spec import FileSeries, Quantity
from peakmesh_agent.timeseries.files.table import Table
from peakmesh_agent.timeseries.files.vocabulary import wording
from peakmesh_agent.timeseries.resampling import Indices
from peakmesh_protocol.types import Vector

_NOTHING_FLOWED = re.compile(
    r"(no|zero|geen|kein|keine|pas de|pas d|aucune|sin|nessun|nessuna|ingen|inget) "
    r"(consumption|usage|production|generation|injection|offtake|verbruik|afname|injectie"
    r"|productie|verbrauch|bezug|einspeisung|erzeugung|consommation|consumo|forbruk|forbrug"
    r"|forbrukning)"
)


def fill_empty_cells(values: Vector, numbers: NumberColumn, rows: Indices, spec: FileSeries) -> str:
    """Changes the values of these rows in place, and returns what was understood, if anything."""
    if not np.isnan(values).any():
        return ""
    unit = numbers.unit
    is_empty = numbers.column.is_empty[rows]
    if spec.empty is not None:
        values[is_empty] = spec.empty * unit.factor + unit.shift
        return f", {spec.empty:g} where empty"
    if spec.cumulative or unit.quantity not in (Quantity.POWER, Quantity.VOLUME):
        return ""
    is_zero = is_empty & _rows_marked_zero(numbers.table)[rows]
    values[is_zero] = 0
    return ", 0 where empty and marked as no consumption" if is_zero.any() else ""


def _rows_marked_zero(table: Table) -> NDArray[np.bool_]:
    """The rows with a status such as "No consumption". "No data" is no such status."""
    marked = np.zeros(len(table.row_numbers), np.bool_)
    for column in table.columns:
        if column.holds_labels:
            says_so = [bool(_NOTHING_FLOWED.fullmatch(wording(label))) for label in column.labels]
            marked |= np.array(says_so)[column.codes]
    return marked
