"""The cells of delimited text."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from peakmesh_agent.timeseries.files.dates import is_date
from peakmesh_protocol.errors import InputError

MAX_BYTES = 50_000_000
MAX_ROWS = 1_100_000  # More than a sheet holds, and two years of minutes.
MAX_CELLS = 10_000_000
SAMPLE_ROWS = 300  # The layout is worked out from these, so title rows must be fewer.

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
_WRAPPED = re.compile(r"=\"(.*)\"|'(.*?)'?")


class Row(NamedTuple):
    number: int  # As an editor or a spreadsheet shows it.
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def split_text(text: str) -> tuple[list[Row], str]:
    """The rows that are not empty, and the separator."""
    if text.lstrip()[:1] in ("<", "{"):
        raise InputError("holds HTML, XML or JSON, not a table: export it as CSV or xlsx")
    check_size(text.count("\n"), 0)
    lines = text.split("\n")
    separator = max(SEPARATORS, key=lambda separator: _fit(lines, separator))
    return gather(_split(lines, separator)), separator


def gather(rows: Iterable[Row]) -> list[Row]:
    kept = []
    cells = 0
    for row in rows:
        cells += len(row.cells)
        check_size(row.number, cells)
        if any(row.cells):
            kept.append(row)
    return kept


def check_size(rows: int, cells: int) -> None:
    if rows > MAX_ROWS or cells > MAX_CELLS:
        raise InputError(
            f"is too large: the limits are {MAX_ROWS:,} rows and {MAX_CELLS:,} cells, so export "
            "a shorter period"
        )


def _fit(lines: list[str], separator: str) -> tuple[int, int]:
    """The right separator sets dates free, and cuts most rows into as many cells."""
    rows: list[list[str]] = []
    with suppress(InputError):
        filled = (row.cells for row in _split(lines, separator) if any(row.cells))
        rows.extend(cells for cells in islice(filled, SAMPLE_ROWS) if len(cells) > 1)
    dated = sum(any(map(is_date, cells[:40])) for cells in rows)
    return dated, max(Counter(map(len, rows)).values(), default=0)


def _split(lines: list[str], separator: str) -> Iterator[Row]:
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            # A note may run over a few lines; a quote that is left open swallows the rows below.
            if reader.line_num - number > 20 or (reader.line_num == len(lines) > number + 1):
                raise csv.Error
            yield Row(number, [clean(cell) for cell in cells])
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"row {number} has a quote that is not closed, or a huge cell: correct the row"
        ) from None


def clean(cell: str) -> str:
    """Without outer spaces, or the wrapping that makes a spreadsheet keep a cell as text."""
    cell = cell.strip().strip("\ufeff\u200b\u200e\u200f")
    wrapped = _WRAPPED.fullmatch(cell)
    if wrapped is None:
        return cell
    return wrapped[1] or wrapped[2] or ""
