"""A file's body as named columns of text."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import chain, islice
from operator import countOf
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from peakmesh_agent.timeseries.files.layout import TableLayout
from peakmesh_agent.timeseries.files.numerals import (
    decimal_evidence,
    is_missing,
    parse_numbers,
    spellings_in,
    split_amount,
)
from peakmesh_agent.timeseries.files.packed_cells import PackedCells
from peakmesh_agent.timeseries.files.rows import (
    SAMPLE_ROWS,
    check_size,
    peek,
)
from peakmesh_agent.timeseries.files.spec import DataFile, DecimalMark
from peakmesh_agent.timeseries.files.stamp_columns import StampColumn, read_stamps
from peakmesh_agent.timeseries.files.vocabulary import fold, wording
from peakmesh_agent.timeseries.phrases import listing, quote
from peakmesh_agent.timeseries.resampling import Indices
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import Vector

RowFilter: TypeAlias = tuple[tuple[str, tuple[str, ...]], ...]  # `where`, fit to be a cache's key.

_MANY_LABELS = 10_000


@dataclass(eq=False)
class Column:
    """Its cells, and each way of reading them that has been asked for."""

    name: str
    position: int
    cells: Sequence[str]
    _numbers: dict[str, Vector] = field(default_factory=dict)

    @cached_property
    def words(self) -> str:
        return wording(self.name)

    @cached_property
    def sample(self) -> list[str]:
        """Cells that are not missing, from all along the column."""
        stride = (len(self.cells) - countOf(self.cells, "")) // SAMPLE_ROWS + 1
        first = islice(filter(None, self.cells), SAMPLE_ROWS // 3)
        spread = islice(filter(None, self.cells), 0, None, stride)
        return [cell for cell in chain(first, spread) if not is_missing(cell)]

    def mostly(self, test: Callable[[str], object]) -> bool:
        return sum(bool(test(cell)) for cell in self.sample) > len(self.sample) / 2

    @cached_property
    def is_numeric(self) -> bool:
        return self.mostly(split_amount)

    @cached_property
    def varies(self) -> bool:
        first = self.cells[0]
        return any(cell != first for cell in self.cells)

    @cached_property
    def never_repeats(self) -> bool:
        """As a long column of times or row ids does. Its `labels` would take much memory."""
        return len(set(islice(self.cells, _MANY_LABELS))) == _MANY_LABELS

    @cached_property
    def holds_labels(self) -> bool:
        """Such as the names of registers, or a status."""
        has_words = any(cell[:1].isalpha() for cell in self.sample)
        return has_words and not self.is_numeric and not self.never_repeats

    @cached_property
    def stamps(self) -> StampColumn:
        return read_stamps(self.cells)

    @cached_property
    def spellings(self) -> list[str]:
        return spellings_in(self.cells)

    @cached_property
    def is_empty(self) -> NDArray[np.bool_]:
        """Blank or a dash. A word such as "unavailable" says that the value is not known."""
        return np.fromiter((not cell.strip("-–—") for cell in self.cells), np.bool_)

    @cached_property
    def evidence(self) -> dict[str, str]:
        return decimal_evidence(self.spellings)

    @cached_property
    def labels(self) -> list[str]:
        return list(dict.fromkeys(self.cells))

    @cached_property
    def codes(self) -> Indices:
        """Each cell's place in `labels`."""
        place = {label: at for at, label in enumerate(self.labels)}
        return np.fromiter((place[cell] for cell in self.cells), np.intp)

    def distinct(self, rows: Indices) -> list[str]:
        return [self.labels[code] for code in np.unique(self.codes[rows])]

    def numbers(self, decimal: DecimalMark) -> Vector:
        if decimal not in self._numbers:
            self._numbers[decimal] = parse_numbers(self.cells, decimal)
        return self._numbers[decimal]


@dataclass(eq=False)
class Table:
    """The body of a file, by column. Its cells are still text.

    `loader` makes one for each version of a file, and every series that names the file
    shares it. A reader finds columns with `column` and rows with `select`. Rows are counted from
    0 here; `row_numbers` has the numbers that a user sees, for messages.
    """

    columns: list[Column]
    row_numbers: Indices
    overfull: NDArray[np.bool_]  # Rows with more cells than the header.
    titles: list[list[str]]  # The rows above the header.
    is_dated: bool
    separator: str  # Empty in a workbook and in JSON.
    description: str  # What was understood, as `peakmesh check` prints it.
    warnings: list[str]

    def column(self, name: str, key: str) -> Column:
        """By its header, a unique prefix of it, or its place, as in `column 3`."""
        wanted = fold(name).removesuffix("...")  # Messages cut a long header short.
        found = (
            [column for column in self.columns if fold(column.name) == wanted]
            or [column for column in self.columns if f"column {column.position + 1}" == wanted]
            or [column for column in self.columns if fold(column.name).startswith(wanted)]
        )
        if not found:
            raise InputError(
                f"has no column {quote(name)}: set {key} to one of {names(self.columns)}"
            )
        if len(found) > 1:
            places = [f"'column {each.position + 1}' for {quote(each.name)}" for each in found]
            raise InputError(
                f"{quote(name)} fits several columns: in {key}, give more of the header that you "
                f"mean, or its place: {', '.join(places[:12])}"
            )
        return found[0]

    def select(self, where: RowFilter) -> Indices:
        rows = np.arange(len(self.row_numbers))
        for name, patterns in where:
            column = self.column(name, "the key in where")
            fits = np.array([matches(label, patterns) for label in column.labels])
            kept = fits[column.codes[rows]]
            if not kept.any():
                raise InputError(
                    f"no row has {listing(patterns)} under {quote(column.name)}: in where, give "
                    f"one of {listing(column.distinct(rows))}"
                )
            rows = rows[kept]
        return rows

    def cite(self, row: int | np.intp, column: Column) -> str:
        """A cell, as a message names it."""
        cell = column.cells[int(row)]
        return f"row {self.row_numbers[row]}: {quote(cell)} under {quote(column.name)}"


def names(columns: list[Column]) -> str:
    return listing(column.name for column in columns)


def as_tuple(value: str | int | list[str] | None) -> tuple[str, ...]:
    if value is None:
        return ()
    return tuple(value) if isinstance(value, list) else (str(value),)


def filter_of(spec: DataFile) -> RowFilter:
    return tuple((name, as_tuple(patterns)) for name, patterns in spec.where.items())


def matches(label: str, patterns: Iterable[str]) -> bool:
    # Brackets are common in labels, so they stand for themselves.
    return any(fnmatchcase(fold(label), fold(each).replace("[", "[[]")) for each in patterns)


def tabulate(layout: TableLayout, separator: str, description: str) -> Table:
    first_rows, body = peek(layout.body)
    if not first_rows:
        raise InputError("has no rows of values under its header: export it again")
    usual_width = Counter(len(row.cells) for row in first_rows).most_common(1)[0][0]
    header = layout.header or [""] * usual_width
    width = len(header)
    # Packing would forget which cells of a workbook are numbers, and a workbook is small.
    columns: list[PackedCells | list[str]] = [PackedCells() if separator else [] for _ in header]
    number_batches = []
    overfull_batches = []
    for batch in body:
        check_size(0, width * (len(columns[0]) + len(batch)))
        for position, column in enumerate(columns):
            column.extend(batch.column(position))
        number_batches.append(np.array(batch.numbers, np.intp))
        overfull = np.zeros(len(batch), np.bool_)
        for cells in batch.columns[width:]:
            overfull |= np.fromiter(map(bool, cells), np.bool_)
        overfull_batches.append(overfull)
    row_numbers = np.concatenate(number_batches)
    return Table(
        columns=[
            Column(name or f"column {at + 1}", at, columns[at]) for at, name in enumerate(header)
        ],
        row_numbers=row_numbers,
        overfull=np.concatenate(overfull_batches) & bool(separator),
        titles=[row.cells for row in layout.titles],
        is_dated=layout.is_dated,
        separator=separator,
        description=f"{description}, rows {row_numbers[0]} to {row_numbers[-1]}",
        warnings=layout.warnings,
    )
