"""A file as named columns, parsed once however many loads name it."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from peakmesh_agent.timeseries.files.csv_cells import (
    MAX_BYTES,
    SAMPLE_ROWS,
    SEPARATORS,
    check_size,
    split_text,
)
from peakmesh_agent.timeseries.files.dates import Stamp, parse_column
from peakmesh_agent.timeseries.files.layout import TableLayout, find_layout
from peakmesh_agent.timeseries.files.numerals import (
    decimal_evidence,
    is_missing,
    parse_number,
    split_amount,
)
from peakmesh_agent.timeseries.files.spec import DataFile, DecimalMark
from peakmesh_agent.timeseries.files.text import decode, read_bytes
from peakmesh_agent.timeseries.files.vocabulary import fold, wording
from peakmesh_agent.timeseries.phrases import listing, quote
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import Vector

Indices: TypeAlias = NDArray[np.intp]
RowFilter: TypeAlias = tuple[tuple[str, tuple[str, ...]], ...]  # `where`, fit to be a cache's key.


@dataclass(eq=False)
class Column:
    name: str
    position: int
    cells: list[str]
    _numbers: dict[str, Vector] = field(default_factory=dict)

    @cached_property
    def words(self) -> str:
        return wording(self.name)

    @cached_property
    def sample(self) -> list[str]:
        """Cells that are not missing, from all along the column."""
        filled = [cell for cell in self.cells if cell]
        spread = filled[: SAMPLE_ROWS // 3] + filled[:: len(filled) // SAMPLE_ROWS + 1]
        return [cell for cell in spread if not is_missing(cell)]

    def mostly(self, test: Callable[[str], object]) -> bool:
        return sum(bool(test(cell)) for cell in self.sample) > len(self.sample) / 2

    @cached_property
    def is_numeric(self) -> bool:
        return self.mostly(split_amount)

    @cached_property
    def stamps(self) -> list[Stamp | None]:
        return parse_column(self.cells)

    @cached_property
    def evidence(self) -> dict[str, str]:
        return decimal_evidence(self.cells)

    @cached_property
    def labels(self) -> list[str]:
        return list(dict.fromkeys(self.cells))

    @cached_property
    def codes(self) -> Indices:
        """Each cell's place in `labels`."""
        place = {label: at for at, label in enumerate(self.labels)}
        return np.array([place[cell] for cell in self.cells], np.intp)

    def distinct(self, rows: Indices) -> list[str]:
        return [self.labels[code] for code in np.unique(self.codes[rows])]

    def numbers(self, decimal: DecimalMark) -> Vector:
        if decimal not in self._numbers:
            self._numbers[decimal] = np.array([parse_number(c, decimal) for c in self.cells])
        return self._numbers[decimal]


@dataclass(eq=False)
class Table:
    """The body of a file, by column. Its cells are still text.

    `load_table` makes one for each version of a file, and every series that names the file
    shares it. A reader finds columns with `column` and rows with `select`. Rows are counted from
    0 here; `row_numbers` has the numbers that a user sees, for messages.
    """

    columns: list[Column]
    row_numbers: Indices
    overfull: NDArray[np.bool_]  # Rows with more cells than the header.
    titles: list[str]  # The cells above the header.
    separator: str  # Empty in a workbook.
    description: str  # What was understood, as `peakmesh check` prints it.
    warnings: list[str]

    def column(self, name: str, key: str) -> Column:
        """By its header, a unique prefix of it, or its place, as in `column 3`."""
        wanted = fold(name)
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
            raise InputError(
                f"{quote(name)} fits several columns, {names(found)}: in {key}, give more of the "
                f"header, or its place, as in 'column {found[-1].position + 1}'"
            )
        return found[0]

    def select(self, where: RowFilter) -> Indices:
        rows = np.arange(len(self.row_numbers))
        for name, patterns in where:
            column = self.column(name, "the key in where")
            wanted = [fold(pattern) for pattern in patterns]
            fits = np.array([_matches(fold(label), wanted) for label in column.labels])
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
        return f"row {self.row_numbers[row]}: {quote(column.cells[row])} under {quote(column.name)}"


def names(columns: list[Column]) -> str:
    return listing(column.name for column in columns)


def as_tuple(value: str | int | list[str] | None) -> tuple[str, ...]:
    if value is None:
        return ()
    return tuple(value) if isinstance(value, list) else (str(value),)


def filter_of(spec: DataFile) -> RowFilter:
    return tuple((name, as_tuple(patterns)) for name, patterns in spec.where.items())


def load_table(spec: DataFile, base: Path) -> Table:
    path = base / spec.file
    return _load(path.absolute(), file_version(path), spec.encoding, spec.sheet)


def file_version(path: Path) -> tuple[int, int] | None:
    """Changes when the file does. If there is none, reading it will say why."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_size, status.st_mtime_ns


@lru_cache(maxsize=8)
def _load(path: Path, _version: object, encoding: str | None, sheet: str | None) -> Table:
    data = read_bytes(path, MAX_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old or password-protected workbook: save it as xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        from peakmesh_agent.timeseries.files.workbook import split_workbook

        rows, sheet = split_workbook(data, sheet)
        return _tabulate(find_layout(rows), "", f"sheet {quote(sheet)}")
    text, encoding = decode(data, encoding)
    rows, separator = split_text(text)
    return _tabulate(find_layout(rows), separator, f"{encoding}, {SEPARATORS[separator]}")


def _tabulate(layout: TableLayout, separator: str, form: str) -> Table:
    body = layout.body
    header = layout.header
    width = len(header) or Counter(len(row.cells) for row in body).most_common(1)[0][0]
    check_size(0, width * len(body))
    header = header or [""] * width
    return Table(
        columns=[
            Column(name or f"column {at + 1}", at, [row.cell(at) for row in body])
            for at, name in enumerate(header)
        ],
        row_numbers=np.array([row.number for row in body], np.intp),
        overfull=np.array([bool(separator) and any(row.cells[width:]) for row in body]),
        titles=[cell for row in layout.titles for cell in row.cells if cell],
        separator=separator,
        description=f"{form}, rows {body[0].number} to {body[-1].number}",
        warnings=layout.warnings,
    )


def _matches(label: str, patterns: list[str]) -> bool:
    # Brackets are common in labels, so they stand for themselves.
    return any(fnmatchcase(label, pattern.replace("[", "[[]")) for pattern in patterns)
