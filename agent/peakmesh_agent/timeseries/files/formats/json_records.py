"""JSON of no known feed, as the rows of a table: a list of records, or lists side by side."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice

from peakmesh_agent.timeseries.feeds import FEEDS
from peakmesh_agent.timeseries.feeds.reply import load_json
from peakmesh_agent.timeseries.files.layout import date_column
from peakmesh_agent.timeseries.files.numerals import TypedNumber
from peakmesh_agent.timeseries.files.packed_cells import JOINT
from peakmesh_agent.timeseries.files.rows import (
    SAMPLE_ROWS,
    Row,
    RowBatch,
    batches_of,
    without_empty_rows,
)
from peakmesh_agent.timeseries.files.vocabulary import TIME, wording
from peakmesh_protocol.errors import InputError

_DEEPEST = 12
_Record = dict[str, object]


def split_json(text: str) -> Iterator[RowBatch]:
    """The header is row 0, so a row's number is that of its record."""
    # Lists with the same keys, such as "today" and "tomorrow", are one table.
    tables: dict[tuple[str, ...], list[_Record]] = defaultdict(list)
    for records in _lists_of_records(load_json(text.encode()), _DEEPEST):
        tables[tuple(sorted(records[0]))] += records
    for records in sorted(tables.values(), key=len, reverse=True):
        header = list(dict.fromkeys(key for record in records[:SAMPLE_ROWS] for key in record))
        dates = date_column(list(islice(_rows(header, records), SAMPLE_ROWS)))
        if dates is None:
            continue
        first_date = records[0].get(header[dates.position])
        if isinstance(first_date, str) or TIME.search(wording(header[dates.position])):
            return without_empty_rows(batches_of(_rows(header, records)))
    raise InputError(
        "is JSON with no list of times and values: save a list of records that each have a time, "
        f"or a reply of one of {', '.join(feed.NAME for feed in FEEDS.values())}"
    )


def _lists_of_records(value: object, depth: int) -> Iterator[list[_Record]]:
    if depth == 0:
        return
    children: list[object] = []
    if isinstance(value, dict):
        children = list(value.values())
        lists = {key: child for key, child in value.items() if _is_list_of_cells(child)}
        if len(lists) > 1 and len({len(child) for child in lists.values()}) == 1:
            yield [
                dict(zip(lists, cells, strict=True)) for cells in zip(*lists.values(), strict=True)
            ]
    elif isinstance(value, list):
        children = value
        if value and all(isinstance(child, dict) for child in value):
            yield value
    for child in children:
        if isinstance(child, dict | list):
            yield from _lists_of_records(child, depth - 1)


def _is_list_of_cells(value: object) -> bool:
    return isinstance(value, list) and bool(value) and not isinstance(value[0], dict | list)


def _rows(header: list[str], records: list[_Record]) -> Iterator[Row]:
    yield Row(0, [_spell(key) for key in header])
    for number, record in enumerate(records, 1):
        yield Row(number, [_spell(record.get(key)) for key in header])


def _spell(value: object) -> str:
    if isinstance(value, str):
        return value.replace(JOINT, "").strip()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return TypedNumber(str(value).removesuffix(".0"))
    return ""
