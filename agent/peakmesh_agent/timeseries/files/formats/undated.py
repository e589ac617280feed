"""Values with no dates, a row for each step, as profile generators such as DHWcalc write them."""

import re
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime, time

import numpy as np

from peakmesh_agent.timeseries.files.dates import DAY_S, is_date, parse_stamp
from peakmesh_agent.timeseries.files.layout import (
    TableLayout,
    date_column,
    has_calendar_columns,
    without_footer,
)
from peakmesh_agent.timeseries.files.numerals import is_missing, split_amount
from peakmesh_agent.timeseries.files.readings import SeriesRequest
from peakmesh_agent.timeseries.files.rows import Row, RowBatch, batches_of, from_row, peek, rows_of
from peakmesh_agent.timeseries.files.spec import DecimalMark
from peakmesh_agent.timeseries.files.table import Table
from peakmesh_agent.timeseries.files.time_columns import TimeSource
from peakmesh_agent.timeseries.files.timeline import Timeline
from peakmesh_agent.timeseries.phrases import listing, quote
from peakmesh_protocol.errors import InputError

_MOST_DATED_TITLES = 3
_WITH_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?")


def lacks_dates(head: list[Row], user_says_so: bool) -> bool:
    """A date in a title does not count, nor a lone column of numbers that might be dates."""
    if has_calendar_columns(head):
        return False
    dated = [at for at, row in enumerate(head) if any(map(is_date, row.cells[:100]))]
    if len(dated) > _MOST_DATED_TITLES:
        return False
    if dated:
        below = head[dated[-1] + 1 :]
        numbers_only = [row for row in below if row.cells[0] and _is_numbers_only(row)]
        return len(numbers_only) > _MOST_DATED_TITLES
    one_column = not any(any(row.cells[1:]) for row in head[len(head) // 2 :])
    return user_says_so or one_column or date_column(head) is None


def find_undated_layout(
    head: list[Row], batches: Iterator[RowBatch], separator: str, decimal: DecimalMark | None
) -> TableLayout:
    if separator == "," and _has_decimal_commas(head, decimal):
        head, batches = peek(batches_of(map(_rejoin, rows_of(batches))))
    shapes = Counter(_number_places(row) for row in head if _number_places(row))
    if len(head) == 1:
        raise InputError(f"has only one row, {listing(head[0].cells)}: export it again")
    if not shapes:
        raise no_dates(head[-1])
    places = shapes.most_common(1)[0][0]

    def has_values(row: Row) -> bool:
        cells = [row.cell(place) for place in places if not is_missing(row.cell(place))]
        if not cells:
            return all(map(is_missing, row.cells))
        return all(map(split_amount, cells)) and not any(map(is_date, row.cells[:100]))

    first = next((at for at, row in enumerate(head) if has_values(row)), None)
    if first is None:
        raise no_dates(head[-1])
    titles = head[:first]
    named = places[1:] or places  # A first column that counts the rows often has no header.
    has_header = bool(titles) and all(titles[-1].cell(place) for place in named)
    header = titles.pop().cells if has_header else []
    rows = rows_of(from_row(head[first].number, batches))
    body = batches_of(row for row in rows if row.cells != header)
    return TableLayout(titles, header, without_footer(body, has_values), [], is_dated=False)


def no_dates(example: Row) -> InputError:
    return InputError(
        f"has no column of dates; row {example.number} is {listing(example.cells)}. If the rows "
        "follow one another at equal steps, set step_minutes to the minutes from one to the next. "
        "Otherwise write times such as 2026-01-14 18:30, with commas, semicolons or tabs between "
        "the columns"
    )


def undated_timeline(table: Table, request: SeriesRequest) -> Timeline:
    spec = request.spec
    horizon = request.horizon
    if spec.step_minutes is None:
        raise no_dates(Row(table.row_numbers[0], [column.cells[0] for column in table.columns]))
    unused = ("date_order", "time_column", "timezone", "where")
    request.refuse_keys(unused, "a table with no dates")
    _refuse_empty_rows(table)
    step_s = spec.step_minutes * 60
    count = len(table.row_numbers)
    start = spec.start or _first_midnight(table, count * step_s, request)
    try:
        start_s = horizon.to_utc(start, "start").timestamp()
    except ValueError as error:
        raise InputError(str(error)) from None
    if start_s + count * step_s > datetime(2300, 1, 1, tzinfo=UTC).timestamp():
        raise InputError(f"has {count:,} rows, which would last centuries: check step_minutes")
    times = start_s + np.arange(count) * step_s
    if spec.stamps == "end":
        times -= step_s
    return Timeline(
        source=TimeSource(()),
        zone=horizon.zone,
        understood=f"counted from {start:%Y-%m-%d %H:%M}",
        rows=np.arange(count),
        times=times,
        ends=times + step_s,
        skipped=np.zeros(count, np.bool_),
        unread_rows=np.zeros(0, np.intp),
        unread_times=np.zeros(0),
        whole_days=False,
    )


def _first_midnight(table: Table, length_s: float, request: SeriesRequest) -> datetime:
    """That of the horizon, unless something suggests that the file begins at another time."""
    day = request.horizon.start_utc.astimezone(request.horizon.zone).date()
    if length_s >= 365 * DAY_S:
        raise InputError(
            "has a year or more of rows, and no dates: set start to when the first row begins, "
            f"such as {day.year}-01-01T00:00:00"
        )
    for column in table.columns:
        stamp = parse_stamp(column.cells[0])
        if stamp and stamp.seconds:
            raise InputError(
                f"{table.cite(0, column)} is not midnight: set start to when the first row "
                f"begins, such as {day}T00:00:00"
            )
    return datetime.combine(day, time())


def _refuse_empty_rows(table: Table) -> None:
    """An empty row may be a missing value or mere spacing, and all later times depend on which."""
    spacing = np.diff(table.row_numbers)
    wider = np.flatnonzero(spacing > spacing.min(initial=2**31))
    if wider.size:
        raise InputError(
            f"row {table.row_numbers[wider[0]] + 1} has no value, and the rows have no dates: "
            f"remove it, or write {quote('NA')} or a number if it stands for a step"
        )


def _is_numbers_only(row: Row) -> bool:
    return all(split_amount(cell) for cell in row.cells[:100] if cell)


def _number_places(row: Row) -> tuple[int, ...]:
    return tuple(place for place, cell in enumerate(row.cells[:100]) if split_amount(cell))


def _has_decimal_commas(head: list[Row], decimal: DecimalMark | None) -> bool:
    """Whether 1,5 is one number. Two columns of whole numbers would have two cells in every row."""
    numbers = [at for at, row in enumerate(head) if split_amount(row.cells[0])]
    if not numbers or decimal == ".":
        return False
    if not all(_WITH_DECIMAL_COMMA.fullmatch(",".join(head[at].cells)) for at in numbers):
        return False
    with_header = head[max(numbers[0] - 1, 0) : numbers[-1]]
    return decimal == "," or any(len(row.cells) == 1 for row in with_header)


def _rejoin(row: Row) -> Row:
    return Row(row.number, [",".join(row.cells)])
