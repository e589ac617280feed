"""Finds out what kind of file it is, and parses it once however many loads name it."""

import re
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from peakmesh_agent.timeseries.files.csv_cells import SEPARATORS, split_text
from peakmesh_agent.timeseries.files.formats import epw, nem12
from peakmesh_agent.timeseries.files.formats.undated import find_undated_layout, lacks_dates
from peakmesh_agent.timeseries.files.layout import find_layout
from peakmesh_agent.timeseries.files.readings import SeriesFile
from peakmesh_agent.timeseries.files.rows import RowBatch, peek, rows_of
from peakmesh_agent.timeseries.files.spec import DataFile, DecimalMark
from peakmesh_agent.timeseries.files.table import Table, tabulate
from peakmesh_agent.timeseries.files.text import decode, read_bytes
from peakmesh_agent.timeseries.phrases import quote
from peakmesh_protocol.errors import InputError

MAX_BYTES = 200_000_000
_JSON_OR_XML = re.compile(r"\s*(<|\{|\[\s*[\[\]{])")
_JSON_UNDER_A_REMARK = re.compile(r"\s*(```|//|#).*\n\s*[\[{]\s*[\"{]")


class _Options(NamedTuple):
    """The keys that change how a file is parsed."""

    encoding: str | None
    sheet: str | None
    undated: bool
    decimal: DecimalMark | None


def load_file(spec: DataFile, base: Path, undated: bool = False) -> Table | SeriesFile:
    """`undated` is the user's word that the rows have no dates, whatever their numbers suggest."""
    path = base / spec.file
    options = _Options(spec.encoding, spec.sheet, undated, spec.decimal if undated else None)
    return _load(path.absolute(), _version(path), options)


def parse_bytes(data: bytes) -> Table | SeriesFile:
    """For what came over the network."""
    return _parse(data, "", _Options(encoding=None, sheet=None, undated=False, decimal=None))


def _version(path: Path) -> tuple[int, int] | None:
    """Changes when the file does. If there is none, reading it will say why."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_size, status.st_mtime_ns


@lru_cache(maxsize=8)
def _load(path: Path, _version: object, options: _Options) -> Table | SeriesFile:
    return _parse(read_bytes(path, MAX_BYTES), path.suffix, options)


def _parse(data: bytes, suffix: str, options: _Options) -> Table | SeriesFile:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old or password-protected workbook: save it as xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        from peakmesh_agent.timeseries.files.workbook import split_workbook

        batches, sheet = split_workbook(data, options.sheet)
        return _from_rows(batches, "", f"sheet {quote(sheet)}", options)
    text, encoding = decode(data, options.encoding)
    del data  # It may be large.
    if _JSON_UNDER_A_REMARK.match(text):
        raise InputError("has a comment or ``` around its JSON: remove those lines")
    if _JSON_OR_XML.match(text):
        from peakmesh_agent.timeseries.files.formats import json_records, saved_reply

        reply = saved_reply.recognise(text)
        return reply or _from_rows(json_records.split_json(text), "", "JSON", options)
    if suffix.lower() == ".epw" or epw.recognises(text):
        return epw.EpwFile(text)
    batches, separator = split_text(text)
    return _from_rows(batches, separator, f"{encoding}, {SEPARATORS[separator]}", options)


def _from_rows(
    batches: Iterator[RowBatch], separator: str, description: str, options: _Options
) -> Table | SeriesFile:
    head, batches = peek(batches)
    if not head:
        raise InputError("is empty: export it again")
    if nem12.recognises(head):
        return nem12.Nem12File(rows_of(batches))
    if lacks_dates(head, options.undated):
        layout = find_undated_layout(head, batches, separator, options.decimal)
    else:
        layout = find_layout(head, batches)
    return tabulate(layout, separator, description)
