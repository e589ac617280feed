"""The cells of delimited text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice

from peakmesh_agent.timeseries.files.dates import is_date
from peakmesh_agent.timeseries.files.packed_cells import BATCH_ROWS
from peakmesh_agent.timeseries.files.rows import (
    SAMPLE_ROWS,
    RowBatch,
    check_size,
    without_empty_rows,
)
from peakmesh_protocol.errors import InputError

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}

_BLOCK_CHARACTERS = 100_000
_LONGEST_NOTE_LINES = 20
_INVISIBLE = "\ufeff\u200b\u200e\u200f"
_WRAPPED = re.compile(r"=\"(.*)\"|'(.*?)'?")


def split_text(text: str) -> tuple[Iterator[RowBatch], str]:
    """The rows that are not empty, and the separator."""
    line_count = text.count("\n") + 1
    check_size(line_count, 0)
    separator = max(SEPARATORS, key=lambda separator: _fit(text, separator))
    batches = map(_cleaned, _split(text, separator, line_count))
    return without_empty_rows(batches), separator


def clean(cell: str) -> str:
    """Without outer spaces, or the wrapping that makes a spreadsheet keep a cell as text."""
    cell = cell.strip().strip(_INVISIBLE)
    wrapped = _WRAPPED.fullmatch(cell)
    if wrapped is None:
        return cell
    return wrapped[1] or wrapped[2] or ""


def _cleaned(batch: RowBatch) -> RowBatch:
    columns = []
    for column in batch.columns:
        joined = "".join(column)
        needs_more = any(mark in joined for mark in f"='{_INVISIBLE}")
        columns.append(list(map(clean if needs_more else str.strip, column)))
    return replace(batch, columns=columns)


def _fit(text: str, separator: str) -> tuple[int, int]:
    """The right separator sets dates free, and cuts most rows into as many cells."""
    reader = csv.reader(_lines(text), delimiter=separator, skipinitialspace=True)
    rows: list[list[str]] = []
    with suppress(csv.Error):
        rows.extend(cells for cells in islice(filter(any, reader), SAMPLE_ROWS) if len(cells) > 1)
    dated = sum(any(is_date(clean(cell)) for cell in cells[:40]) for cells in rows)
    return dated, max(Counter(map(len, rows)).values(), default=0)


def _lines(text: str) -> Iterator[str]:
    """Each with its line feed, and one more at the end, so that an open quote runs into it."""
    return chain(chain.from_iterable(map(io.StringIO, _blocks(text))), ["\n"])


def _blocks(text: str) -> Iterator[str]:
    """Whole lines, some thousands at a time. A list of all would be far larger than the text."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK_CHARACTERS) + 1 or len(text)
        yield text[start:end]
        start = end


def _split(text: str, separator: str, line_count: int) -> Iterator[RowBatch]:
    reader = csv.reader(_lines(text), delimiter=separator, skipinitialspace=True)
    while True:
        first = reader.line_num + 1
        rows: list[list[str]] = []
        try:
            rows.extend(islice(reader, BATCH_ROWS))
        except csv.Error:
            raise _open_quote(first + sum(map(_height, rows))) from None
        if not rows:
            return
        numbers: Sequence[int] = range(first, first + len(rows))
        if numbers[-1] != reader.line_num:
            numbers = _line_numbers(rows, first, line_count)
        yield RowBatch.of(numbers, rows)


def _line_numbers(rows: list[list[str]], number: int, line_count: int) -> list[int]:
    """A note may run over a few lines, but a quote that is left open swallows the rows below."""
    numbers = []
    for cells in rows:
        height = _height(cells)
        reaches_the_end = height > 3 and number + height > line_count + 1
        if height > _LONGEST_NOTE_LINES + 1 or reaches_the_end:
            raise _open_quote(number)
        numbers.append(number)
        number += height
    return numbers


def _height(cells: list[str]) -> int:
    return "".join(cells).count("\n") + 1


def _open_quote(number: int) -> InputError:
    return InputError(
        f"row {number} has a quote that is not closed, or a huge cell: correct the row"
    )
