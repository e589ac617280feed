"""Where the table lies among title and footer rows, and how to make it one reading a row."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import NamedTuple

from peakmesh_agent.timeseries.files import vocabulary
from peakmesh_agent.timeseries.files.csv_cells import SAMPLE_ROWS, Row
from peakmesh_agent.timeseries.files.dates import (
    Stamp,
    has_date,
    is_date,
    parse_serial,
    parse_stamp,
)
from peakmesh_agent.timeseries.files.numerals import is_missing, split_amount
from peakmesh_agent.timeseries.files.units import is_unit
from peakmesh_agent.timeseries.phrases import listing
from peakmesh_protocol.errors import InputError


@dataclass(frozen=True)
class TableLayout:
    titles: list[Row]
    header: list[str]  # Empty if there is none.
    body: list[Row]
    warnings: list[str]


class DateColumn(NamedTuple):
    position: int
    parse: Callable[[str], Stamp | None]

    def is_dated(self, row: Row) -> bool:
        return has_date(self.parse(row.cell(self.position)))

    def is_heading(self, row: Row) -> bool:
        """Whether the row has words, and only words, where a row of the table has its values."""
        filled = not all(map(is_missing, row.cells[1:]))
        return filled and not any(is_date(cell) or split_amount(cell) for cell in row.cells)


def date_column(rows: list[Row]) -> DateColumn | None:
    """The column that has a date in the most rows."""
    counts: Counter[DateColumn] = Counter()
    for row in rows[:SAMPLE_ROWS]:
        for position in range(min(len(row.cells), 100)):
            # Any large number could be a time, so a date in words and marks counts for more.
            for parse, weight in ((parse_stamp, 3), (parse_serial, 1)):
                column = DateColumn(position, parse)
                if column.is_dated(row):
                    counts[column] += weight
    return max(counts, key=lambda column: (counts[column], -column.position), default=None)


def find_layout(rows: list[Row]) -> TableLayout:
    if not rows:
        raise InputError("is empty: export it again")
    rows = _join_calendar(rows)
    dates = date_column(rows)
    if dates is None and len(rows) == 1:
        raise InputError(f"has only one row, {listing(rows[0].cells)}: export it again")
    if dates is None:
        row = rows[:SAMPLE_ROWS][-1]
        raise InputError(
            f"has no column of dates; row {row.number} is {listing(row.cells)}: "
            "write times such as 2026-01-14 18:30, with commas, semicolons or "
            "tabs between the columns"
        )
    first = _first_of_body(rows, dates)
    above = [row for row in rows[:first] if any(row.cells[1:]) and not dates.is_dated(row)]
    header = _take_header(above, dates)
    body, warnings = _body(rows[first:], header, dates)
    return _one_reading_a_row(TableLayout(above, header, body, warnings))


def _first_of_body(rows: list[Row], dates: DateColumn) -> int:
    """Title rows hold dates too, but only a few before the next heading."""
    blocks: list[list[int]] = [[]]
    heading = None
    for at, row in enumerate(rows[:SAMPLE_ROWS]):
        if dates.is_dated(row):
            blocks[-1].append(at)
        elif dates.is_heading(row) and row.cells != heading:
            blocks.append([])
            heading = row.cells
    long = [block for block in blocks if len(block) >= 5]
    first = (long[0] if long else max(reversed(blocks), key=len))[0]
    # A first row that lacks this date but has another still belongs to the table.
    while first and is_missing(rows[first - 1].cell(dates.position)):
        if not any(map(is_date, rows[first - 1].cells)):
            break
        first -= 1
    return first


def _take_header(above: list[Row], dates: DateColumn) -> list[str]:
    """Removes the header, and any row of units or totals under it, from the rows given."""
    if not above:
        return []
    last = above.pop()
    if not above or not dates.is_heading(above[-1]) or len(above[-1].cells) < len(last.cells):
        return last.cells
    under_dates = vocabulary.plain(last.cell(dates.position))
    if any(map(is_unit, last.cells)) and re.search(r"^$|^[(\[-]|yy|hh|^utc$", under_dates):
        pairs = zip_longest(above.pop().cells, last.cells, fillvalue="")
        return [f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in pairs]
    is_totals = not dates.is_heading(last) and not _names_a_time(last, dates)
    if is_totals and _names_a_time(above[-1], dates):
        return above.pop().cells
    return last.cells


def _names_a_time(row: Row, dates: DateColumn) -> bool:
    return bool(vocabulary.TIME.search(vocabulary.wording(row.cell(dates.position))))


def _body(rows: list[Row], header: list[str], dates: DateColumn) -> tuple[list[Row], list[str]]:
    """Up to the footer or another table, without the repeated headers of joined exports."""
    body = [row for row in rows if row.cells != header]
    while not any(has_date(dates.parse(cell)) for cell in body[-1].cells):
        body.pop()
    for at, row in enumerate(body):
        if row.cell(dates.position)[:1].isalpha() and all(row.cells) and dates.is_heading(row):
            return body[:at], [f"row {row.number} heads another table, which is not read"]
    return body, []


def _join_calendar(rows: list[Row]) -> list[Row]:
    """Makes one column of dates from those of the year, the month and the day."""
    for at, header in enumerate(rows[:SAMPLE_ROWS]):
        names = [vocabulary.wording(cell) for cell in header.cells[:20]]
        places = [
            next((place for place, name in enumerate(names) if name in known), -1)
            for known in (vocabulary.YEAR, vocabulary.MONTH, vocabulary.DAY)
        ]
        below = rows[at + 1 :] if min(places) >= 0 else []
        if below and not any(map(is_date, below[0].cells)):
            dates = ["Date", *("-".join(row.cell(place) for place in places) for row in below)]
            return rows[:at] + [
                Row(row.number, [date, *(c for p, c in enumerate(row.cells) if p not in places)])
                for date, row in zip(dates, rows[at:], strict=True)
            ]
    return rows


def _one_reading_a_row(layout: TableLayout) -> TableLayout:
    """Unfolds a table that has a row for each day and a column for each time of day."""
    times: dict[int, str] = {}
    hours: dict[int, str] = {}
    for place, name in enumerate(layout.header):
        if parse_stamp(name) and not is_date(name):
            times[place] = name
        hour = re.fullmatch(r"(?:h|he|hr|hour)? ?0?(\d\d?)", vocabulary.wording(name))
        if hour:
            hours[place] = hour[1]
    if len(times) >= 24:
        kind = "Time"
        labels = times
        if parse_stamp(times[max(times)]) == Stamp(seconds=0):
            labels[max(times)] = "24:00"
    elif len(hours) in (24, 25):
        kind = "Hour"
        labels = hours
    else:
        return layout
    kept = [place for place in range(len(layout.header)) if place < min(labels)]
    body = [
        Row(row.number, [*map(row.cell, kept), label, row.cell(place)])
        for row in layout.body
        for place, label in labels.items()
        if label != "25" or row.cell(place)
    ]
    return replace(layout, header=[*(layout.header[p] for p in kept), kind, "Value"], body=body)
