"""Rows of several meters, sensors or registers in one column, which must not pass for one."""

import numpy as np

from peakmesh_agent.timeseries.files import vocabulary
from peakmesh_agent.timeseries.files.table import Column, Indices, RowFilter, Table
from peakmesh_agent.timeseries.files.time_columns import find_time_sources
from peakmesh_agent.timeseries.phrases import listing, quote
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import Vector


def refuse_mixed_series(table: Table, rows: Indices, times: Vector, where: RowFilter) -> None:
    """Labels that take turns, as day and night tariffs do, still make one series."""
    timing = {column for source in find_time_sources(table) for column in source.columns}
    filtered = {table.column(name, "where") for name, _ in where}
    suspects = []
    for column in table.columns:
        identity = bool(vocabulary.IDENTITY.search(column.words))
        if column in timing or (column.is_numeric and not identity):
            continue
        codes = column.codes[rows]
        kinds = len(np.unique(codes))
        if not 1 < kinds <= len(rows) / 2:
            continue
        in_blocks = np.count_nonzero(np.diff(codes)) == kinds - 1 and column not in filtered
        shared = _share_of_clashes(codes, times)
        if shared > 0.2 or ((identity or in_blocks) and _overlap(codes, times)):
            suspects.append((shared, identity, -column.position, column))
    if suspects:
        raise _advice(max(suspects, key=lambda suspect: suspect[:3])[3], rows)


def _share_of_clashes(codes: Indices, times: Vector) -> float:
    """Of the rows, those that have the time of the one before and another label."""
    order = np.lexsort((codes, times))
    return float(np.mean((np.diff(times[order]) == 0) & (np.diff(codes[order]) != 0)))


def _overlap(codes: Indices, times: Vector) -> bool:
    """Whether a label comes back after another, unlike that of a meter that was replaced."""
    changes = np.count_nonzero(np.diff(codes[np.argsort(times, kind="stable")]))
    return bool(changes >= len(np.unique(codes)))


def _advice(column: Column, rows: Indices) -> InputError:
    labels = column.distinct(rows)
    return InputError(
        f"{len(labels)} series share the column of values, as {quote(column.name)} shows: "
        f"{listing(labels)}. Keep one, as in where = {{ {quote(column.name)} = "
        f"{quote(labels[0])} }}"
    )
