"""The cells of an xlsx workbook, spelled as delimited text would spell them."""

import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from datetime import datetime, time, timedelta
from itertools import islice

import openpyxl

from peakmesh_agent.timeseries.files.csv_cells import clean
from peakmesh_agent.timeseries.files.layout import date_column
from peakmesh_agent.timeseries.files.numerals import TypedNumber
from peakmesh_agent.timeseries.files.rows import (
    SAMPLE_ROWS,
    Row,
    RowBatch,
    batches_of,
    without_empty_rows,
)
from peakmesh_agent.timeseries.files.vocabulary import fold
from peakmesh_agent.timeseries.phrases import listing, quote
from peakmesh_protocol.errors import InputError

MAX_UNPACKED_BYTES = 50_000_000  # A workbook is read some ten times as slowly as text.


def split_workbook(data: bytes, sheet: str | None) -> tuple[Iterator[RowBatch], str]:
    """The rows that are not empty, and the name of their sheet."""
    try:
        with warnings.catch_warnings(action="ignore"):  # They are about styles and extensions.
            return _split(data, sheet)
    except InputError:
        raise
    except Exception:  # A damaged file raises whatever the zip or XML parser happens to.
        raise InputError(
            "is a damaged workbook, or another kind of archive: unpack it, or save it again as "
            "xlsx or CSV"
        ) from None


def _split(data: bytes, wanted: str | None) -> tuple[Iterator[RowBatch], str]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    if unpacked > MAX_UNPACKED_BYTES:
        raise InputError(
            f"is too large, at {unpacked:,} bytes unpacked: the limit is {MAX_UNPACKED_BYTES:,}, "
            "so save it as CSV or export a shorter period"
        )
    with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        for sheet in sheets.values():
            sheet.reset_dimensions()  # Many writers misstate them.
        if wanted is not None:
            names = [name for name in sheets if fold(name) == fold(wanted)]
            if not names:
                raise InputError(f"has no sheet {quote(wanted)}: it has {listing(sheets)}")
        else:
            heads = {name: islice(_rows(sheets[name].values), SAMPLE_ROWS) for name in sheets}
            filled = {name: [row for row in heads[name] if any(row.cells)] for name in sheets}
            dated = [name for name in sheets if date_column(filled[name])]
            names = dated or [name for name in sheets if filled[name]] or list(sheets)[:1]
        if len(names) > 1:
            raise InputError(f"has several sheets: set sheet to one of {listing(names)}")
        batches = list(without_empty_rows(batches_of(_rows(sheets[names[0]].values))))
        return iter(batches), names[0]


def _rows(values: Iterable[Iterable[object]]) -> Iterator[Row]:
    for number, row in enumerate(values, 1):
        yield Row(number, [_spell(value) for value in row])


def _spell(value: object) -> str:
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min
    if isinstance(value, datetime) and value.year <= 1900:  # How Excel stores 24:00.
        value = value - datetime(1899, 12, 31)
    # Excel's times are fractions of a day, so they fall a hair short of the second.
    if isinstance(value, datetime):
        return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, int | float):
        return TypedNumber(str(value).removesuffix(".0"))
    return "" if value is None else clean(str(value))
