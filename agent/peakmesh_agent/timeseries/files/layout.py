"""Where the table lies among title and footer rows, and how to make it one reading a row."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, pairwise, zip_longest
from typing import NamedTuple

from peakmesh_agent.timeseries.files import vocabulary
from peakmesh_agent.timeseries.files.dates import (
    Stamp,
    has_date,
    is_date,
    parse_serial,
    parse_stamp,
)
from peakmesh_agent.timeseries.files.numerals import is_missing, split_amount
from peakmesh_agent.timeseries.files.rows import (
    SAMPLE_ROWS,
    Row,
    RowBatch,
    batches_of,
    from_row,
    peek,
    rows_of,
)
from peakmesh_agent.timeseries.files.units import is_unit
from peakmesh_agent.timeseries.phrases import listing
from peakmesh_protocol.errors import InputError


@dataclass(frozen=True)
class TableLayout:
    titles: list[Row]
    header: list[str]  # Empty if there is none.
    body: Iterator[RowBatch]  # Never all in memory, as it may have millions of rows.
    warnings: list[str]  # Complete once the body has been read.
    is_dated: bool = True


class DateColumn(NamedTuple):
    position: int
    parse: Callable[[str], Stamp | None]

    def is_dated(self, row: Row) -> bool:
        return has_date(self.parse(row.cell(self.position)))

    def has_date_anywhere(self, row: Row) -> bool:
        return any(has_date(self.parse(cell)) for cell in row.cells)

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


def find_layout(head: list[Row], batches: Iterator[RowBatch]) -> TableLayout:
    """`head` is the first rows of the batches, and has dates."""
    head, batches = peek(_join_calendar(head, batches))
    dates = date_column(head)
    if dates is None:
        raise InputError(
            f"row {head[-1].number} is {listing(head[-1].cells)}, which has no date: write times "
            "such as 2026-01-14 18:30"
        )
    first = _first_of_body(head, dates)
    candidates = [row for row in head[:first] if any(row.cells[1:]) and not dates.is_dated(row)]
    above = list(candidates)
    header = _take_header(above, dates)
    header_rows = candidates[len(above) :]
    titles = [row for row in head[:first] if row not in header_rows]
    warnings: list[str] = []
    batches = _until_another_table(from_row(head[first].number, batches), header, dates, warnings)
    body = without_footer(batches, dates.has_date_anywhere)
    return _one_reading_a_row(TableLayout(titles, header, body, warnings))


def without_footer(
    batches: Iterator[RowBatch], belongs: Callable[[Row], bool]
) -> Iterator[RowBatch]:
    """Up to the last row that belongs. Asking from the end of each batch spares most rows."""
    doubtful: list[RowBatch] = []
    for batch in batches:
        last = next((at for at in reversed(range(len(batch))) if belongs(batch.row(at))), None)
        if last is None:
            doubtful.append(batch)
        else:
            yield from doubtful
            yield batch.between(0, last + 1)
            doubtful = [batch.between(last + 1, len(batch))]


def has_calendar_columns(head: list[Row]) -> bool:
    return _find_calendar(head) is not None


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
    fits_units_row = re.search(r"^$|^[(\[-]|yy|hh|^utc$|^units?$", under_dates)
    if fits_units_row and any(map(is_unit, last.cells)):
        pairs = zip_longest(above.pop().cells, last.cells, fillvalue="")
        return [f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in pairs]
    is_totals = not dates.is_heading(last) and not _names_a_time(last, dates)
    if is_totals and _names_a_time(above[-1], dates):
        return above.pop().cells
    return last.cells


def _names_a_time(row: Row, dates: DateColumn) -> bool:
    return bool(vocabulary.TIME.search(vocabulary.wording(row.cell(dates.position))))


def _until_another_table(
    batches: Iterator[RowBatch], header: list[str], dates: DateColumn, warnings: list[str]
) -> Iterator[RowBatch]:
    """Without the repeated headers of joined exports."""
    for batch in batches:
        is_kept = [True] * len(batch)
        for at in _rows_with_words(batch.column(dates.position)):
            row = batch.row(at)
            if row.cells == header:
                is_kept[at] = False
            elif (
                row.cell(dates.position)[:1].isalpha() and all(row.cells) and dates.is_heading(row)
            ):
                below = chain([batch.between(at, len(batch))], batches)
                if any(map(dates.has_date_anywhere, rows_of(below))):
                    warnings.append(f"row {row.number} heads another table, which is not read")
                yield batch.between(0, at).keep(is_kept[:at])
                return
        yield batch.keep(is_kept)


def _rows_with_words(cells: list[str]) -> list[int]:
    """Those whose cell does not begin with a digit. The least and the greatest speak for all."""
    if min(cells, default="0") >= "0" and max(cells, default="0")[0] <= "9":
        return []
    return [at for at, cell in enumerate(cells) if not cell[:1].isdigit()]


def _find_calendar(head: list[Row]) -> tuple[int, list[int]] | None:
    """Where a header has a year, a month and a day apart, and their places in it."""
    for at, (header, below) in enumerate(pairwise(head)):
        names = [vocabulary.wording(cell) for cell in header.cells[:20]]
        places = [
            next((place for place, name in enumerate(names) if name in known), -1)
            for known in (vocabulary.YEAR, vocabulary.MONTH, vocabulary.DAY)
        ]
        if min(places) >= 0 and not any(map(is_date, below.cells)):
            return at, places
    return None


def _join_calendar(head: list[Row], batches: Iterator[RowBatch]) -> Iterator[RowBatch]:
    """Makes one column of dates from those of the year, the month and the day."""
    calendar = _find_calendar(head)
    if calendar is None:
        yield from batches
        return
    at, places = calendar
    yield from batches_of(head[:at])
    joined_header = "-".join(map(head[at].cell, places))
    for batch in from_row(head[at].number, batches):
        joined = map("-".join, zip(*map(batch.column, places), strict=True))
        dates = ["Date" if date == joined_header else date for date in joined]
        others = [column for place, column in enumerate(batch.columns) if place not in places]
        widths = [max(width - 2, 1) for width in batch.widths]
        yield RowBatch(batch.numbers, widths, [dates, *others])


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
    body = batches_of(
        Row(row.number, [*map(row.cell, kept), label, row.cell(place)])
        for row in rows_of(layout.body)
        for place, label in labels.items()
        if label != "25" or row.cell(place)
    )
    return replace(layout, header=[*(layout.header[p] for p in kept), kind, "Value"], body=body)
