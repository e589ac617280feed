"""A long column of text in little memory."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import TypeVar, overload

BATCH_ROWS = 4096
JOINT = "\0"  # No cell has one: `text.decode` refuses it, and XML cannot hold it.

Item = TypeVar("Item")


def in_batches(items: Iterable[Item]) -> Iterator[list[Item]]:
    remaining = iter(items)
    return iter(lambda: list(islice(remaining, BATCH_ROWS)), [])


class PackedCells(Sequence[str]):
    """Keeps each batch of cells as one string, as a string for each cell costs 60 bytes more."""

    def __init__(self) -> None:
        self._batches: list[str] = []
        self._first_rows: list[int] = []
        self._count = 0
        self._open_batch = -1
        self._open_cells: list[str] = []

    def extend(self, cells: list[str]) -> None:
        if cells:
            self._batches.append(JOINT.join(cells))
            self._first_rows.append(self._count)
            self._count += len(cells)

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(batch.split(JOINT) for batch in self._batches)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        if isinstance(index, slice):
            return [self[row] for row in range(self._count)[index]]
        row = range(self._count)[index]
        batch = bisect_right(self._first_rows, row) - 1
        if batch != self._open_batch:
            self._open_cells = self._batches[batch].split(JOINT)
            self._open_batch = batch
        return self._open_cells[row - self._first_rows[batch]]
