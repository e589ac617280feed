"""Rows of cells, one at a time for working out a layout, and in batches for getting through it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, compress, zip_longest
from typing import NamedTuple

from peakmesh_agent.timeseries.files.packed_cells import in_batches
from peakmesh_protocol.errors import InputError

MAX_ROWS = 3_300_000  # Six years of minutes, or three with a row for import and one for export.
MAX_CELLS = 30_000_000
SAMPLE_ROWS = 300  # The layout is worked out from these, so title rows must be fewer.


class Row(NamedTuple):
    number: int  # As an editor or a spreadsheet shows it.
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class RowBatch:
    """Some thousands of rows, held by column. Python is too slow to visit millions of rows."""

    numbers: Sequence[int]
    widths: list[int]  # How many cells each row had before short ones were padded.
    columns: list[list[str]]

    @classmethod
    def of(cls, numbers: Sequence[int], rows: list[list[str]]) -> "RowBatch":
        widths = list(map(len, rows))
        check_size(max(numbers), max(widths) * len(rows))
        return cls(numbers, widths, list(map(list, zip_longest(*rows, fillvalue=""))))

    def __len__(self) -> int:
        return len(self.numbers)

    def column(self, position: int) -> list[str]:
        return self.columns[position] if position < len(self.columns) else [""] * len(self)

    def row(self, at: int) -> Row:
        return Row(self.numbers[at], [column[at] for column in self.columns[: self.widths[at]]])

    def keep(self, flags: list[bool]) -> "RowBatch":
        if all(flags):
            return self
        return RowBatch(
            list(compress(self.numbers, flags)),
            list(compress(self.widths, flags)),
            [list(compress(column, flags)) for column in self.columns],
        )

    def between(self, first: int, stop: int) -> "RowBatch":
        columns = [column[first:stop] for column in self.columns]
        return RowBatch(self.numbers[first:stop], self.widths[first:stop], columns)


def batches_of(rows: Iterable[Row]) -> Iterator[RowBatch]:
    for batch in in_batches(rows):
        yield RowBatch.of([row.number for row in batch], [row.cells for row in batch])


def rows_of(batches: Iterable[RowBatch]) -> Iterator[Row]:
    return (batch.row(at) for batch in batches for at in range(len(batch)))


def without_empty_rows(batches: Iterable[RowBatch]) -> Iterator[RowBatch]:
    cells = 0
    for batch in batches:
        cells += sum(batch.widths)
        check_size(0, cells)
        if batch.columns and all(batch.columns[0]):
            yield batch
        elif batch.columns:
            yield batch.keep(list(map(any, zip(*batch.columns, strict=True))))


def peek(batches: Iterator[RowBatch]) -> tuple[list[Row], Iterator[RowBatch]]:
    """The first SAMPLE_ROWS rows, and the batches again from their beginning."""
    taken = []
    head: list[Row] = []
    for batch in batches:
        taken.append(batch)
        head += map(batch.row, range(min(len(batch), SAMPLE_ROWS - len(head))))
        if len(head) == SAMPLE_ROWS:
            break
    return head, chain(taken, batches)


def from_row(number: int, batches: Iterable[RowBatch]) -> Iterator[RowBatch]:
    for batch in batches:
        if len(batch) and batch.numbers[0] < number:
            yield batch.keep([each >= number for each in batch.numbers])
        else:
            yield batch


def check_size(rows: int, cells: int) -> None:
    if rows > MAX_ROWS or cells > MAX_CELLS:
        raise InputError(
            f"is too large: the limits are {MAX_ROWS:,} rows and {MAX_CELLS:,} cells, so export "
            "a shorter period"
        )
