"""Rows of several meters, sensors or registers in one column, which must not pass for one."""

from collections.abc import Callable
from difflib import SequenceMatcher
from itertools import takewhile

import numpy as np

from peakmesh_agent.timeseries.files import vocabulary
from peakmesh_agent.timeseries.files.table import Column, RowFilter, Table, matches
from peakmesh_agent.timeseries.files.time_columns import find_time_sources
from peakmesh_agent.timeseries.phrases import listing, quote
from peakmesh_agent.timeseries.resampling import Indices
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import Vector

_MOST_GROUPED = 24  # Grouping compares every pair of labels, and a meter has few registers.
_MOST_OFFERED = 6
_MANY_CLASHES = 0.2


def refuse_mixed_series(table: Table, rows: Indices, times: Vector, where: RowFilter) -> None:
    """Labels that take turns, as day and night tariffs do, still make one series."""
    timing = {column for source in find_time_sources(table) for column in source.columns}
    filtered = {table.column(name, "where") for name, _ in where}
    suspects: dict[Column, tuple[float, bool]] = {}
    for column in table.columns:
        identity = bool(vocabulary.IDENTITY.search(column.words))
        if column in timing or (column.is_numeric and not identity) or column.never_repeats:
            continue
        codes = column.codes[rows]
        kinds = len(np.unique(codes))
        if not 1 < kinds <= len(rows) / 2:
            continue
        in_blocks = _in_blocks(codes) and column not in filtered
        shared = _share_of_clashes(codes, times)
        if shared > _MANY_CLASHES or ((identity or in_blocks) and _overlap(codes, times)):
            suspects[column] = (shared, identity)
    if not suspects:
        return
    column = max(suspects, key=lambda column: suspects[column])
    groups = group_labels(column, rows, times)
    choices = " or ".join(where_for(column, group) for group in groups[:_MOST_OFFERED])
    others_stay = ", beside the other keys of where" if filtered - {column} else ""
    raise InputError(
        f"{len(groups)} series share the column of values, as {quote(column.name)} shows: "
        f"{listing(column.distinct(rows))}. Keep the one that you mean, with {choices}{others_stay}"
    )


def group_labels(column: Column, rows: Indices, times: Vector) -> list[list[str]]:
    """The labels of each series. Those of one series take turns, and together miss few times."""
    labels = column.distinct(rows)
    codes = column.codes[rows]
    # Sensors that merely never report at the same moment do not take turns.
    may_be_sensors = vocabulary.IDENTITY.search(column.words) or _in_blocks(codes)
    are_sensors = may_be_sensors and _share_of_clashes(codes, times) <= _MANY_CLASHES
    if are_sensors or len(labels) > _MOST_GROUPED:
        return [[label] for label in labels]
    all_times, time_codes = np.unique(times, return_inverse=True)
    present = {}
    for label in labels:
        present[label] = np.zeros(len(all_times), np.bool_)
        present[label][time_codes[codes == column.labels.index(label)]] = True
    groups = []
    while labels:
        first = labels.pop(0)
        group = [first]
        taken = present[first].copy()
        # "Import night" takes turns with "Export day" too, so the likest name has first claim.
        for label in sorted(labels, key=lambda label: -_likeness(first, label)):
            if np.mean(taken[present[label]]) < 0.02:  # The clocks repeat an hour.
                group.append(label)
                taken |= present[label]
        if taken.mean() < 0.9:
            group = [first]
        labels = [label for label in labels if label not in group]
        groups.append(group)
    return groups


def wider_where(
    table: Table,
    where: RowFilter,
    read_times: Callable[[Indices], Vector],
    gap: tuple[float, float],
) -> str:
    """Advice, if `where` left out labels that belong to the series and would fill the gap."""
    for name, _ in where:
        column = table.column(name, "where")
        kept = set(column.distinct(table.select(where)))
        rows = table.select(tuple(other for other in where if other[0] != name))
        times = read_times(rows)
        in_gap = set(column.distinct(rows[(times >= gap[0]) & (times < gap[1])]))
        for group in group_labels(column, rows, times):
            left_out = [label for label in group if label not in kept]
            if kept <= set(group) and in_gap.intersection(left_out):
                return (
                    f"those times are under {listing(left_out)}, which takes turns with "
                    f"{listing(sorted(kept))}, so keep them all, with {where_for(column, group)}"
                )
    return ""


def where_for(column: Column, group: list[str]) -> str:
    """The key that keeps these labels and no others, ready to be pasted."""
    prefix = _shared_beginning(group).rstrip()
    suffix = _shared_beginning([label[::-1] for label in group])[::-1].lstrip()
    value: str | list[str] = [label[:200] for label in group]
    if len(group) == 1:
        value = value[0]
    else:
        for pattern in (f"*{suffix}", f"{prefix}*"):
            if {label for label in column.labels if matches(label, [pattern])} == set(group):
                value = pattern
    return f"where = {{ {column.name[:200]!r} = {value!r} }}"


def _in_blocks(codes: Indices) -> bool:
    """Whether all rows of one label come before those of the next."""
    return bool(np.count_nonzero(np.diff(codes)) == len(np.unique(codes)) - 1)


def _shared_beginning(labels: list[str]) -> str:
    shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*labels, strict=False))
    return "".join(letters[0] for letters in shared)


def _likeness(one: str, other: str) -> float:
    return SequenceMatcher(None, one[:100], other[:100]).ratio()


def _share_of_clashes(codes: Indices, times: Vector) -> float:
    """Of the rows, those that have the time of the one before and another label."""
    order = np.lexsort((codes, times))
    return float(np.mean((np.diff(times[order]) == 0) & (np.diff(codes[order]) != 0)))


def _overlap(codes: Indices, times: Vector) -> bool:
    """Whether a label comes back after another, unlike that of a meter that was replaced."""
    changes = np.count_nonzero(np.diff(codes[np.argsort(times, kind="stable")]))
    return bool(changes >= len(np.unique(codes)))
