"""The readings of one series in a table: which columns, which rows, and for how long each."""

import re

import numpy as np

from peakmesh_agent.timeseries.files import vocabulary
from peakmesh_agent.timeseries.files.dates import DAY_S
from peakmesh_agent.timeseries.files.empty_cells import fill_empty_cells
from peakmesh_agent.timeseries.files.mixed_series import wider_where
from peakmesh_agent.timeseries.files.number_columns import NumberColumn, choose_decimal, stated_unit
from peakmesh_agent.timeseries.files.readings import Readings, SeriesRequest
from peakmesh_agent.timeseries.files.running_totals import looks_cumulative
from peakmesh_agent.timeseries.files.spec import Quantity
from peakmesh_agent.timeseries.files.table import Column, Table, as_tuple, filter_of, names
from peakmesh_agent.timeseries.files.time_columns import date_order, find_time_sources
from peakmesh_agent.timeseries.files.timeline import Timeline
from peakmesh_agent.timeseries.files.units import settle_unit, unit_in
from peakmesh_agent.timeseries.phrases import duration, others, quote
from peakmesh_agent.timeseries.resampling import (
    Indices,
    TimedValues,
    infer_ends,
    is_regular,
)
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import Vector

_ROW_COUNTS = (["0", "1"], ["1", "2"], ["0", "1", "2"], ["1", "2", "3"])


class SeriesReader:
    """Takes one series out of a table.

    `table_series` makes one for each series, once the rows have their times. That settles the
    columns of values and their unit. It then calls `read` once, which checks the rows and gives
    each value its interval.
    Faults count only in the rows that the horizon needs, so one bad day spoils no other.
    """

    def __init__(self, table: Table, timeline: Timeline, request: SeriesRequest) -> None:
        spec = request.spec
        self.table = table
        self.timeline = timeline
        self.spec = spec
        self.horizon = request.horizon
        self.quantity = request.quantity
        self.warnings = request.warnings
        self.value_columns = [self._number_column(column) for column in self._columns()]
        if len({numbers.unit.is_amount for numbers in self.value_columns}) > 1:
            raise InputError(
                f"cannot add {self._values_name}: in column, name only energy or only power"
            )
        if spec.cumulative and not self.are_amounts:
            raise InputError(
                f"{self._values_name} cannot be a running total: remove cumulative, or correct unit"
            )

    @property
    def are_amounts(self) -> bool:
        return self.value_columns[0].unit.is_amount

    @property
    def _values_name(self) -> str:
        return " + ".join(map(str, self.value_columns))

    def read(self) -> Readings:
        values, empty_cells = self._values()
        needed = self._needed_rows()
        for numbers in self.value_columns:
            numbers.check(self.timeline.rows[needed])
        if np.isnan(values).all():
            raise InputError(f"{self._values_name} has no numbers: check column and where")
        self._check_unread_rows(needed)
        self._check_for_a_total(values)
        kept = self._without_repeats(values, needed)
        times = self.timeline.times[kept]
        starts, ends, timing = self._intervals(kept)
        if self.spec.cumulative and self.timeline.ends is not None and self.spec.stamps != "start":
            times = ends
        row_numbers = self.table.row_numbers[self.timeline.rows[kept]]
        timed = TimedValues(row_numbers, times, starts, ends, values[kept])
        total = ", a running total" if self.spec.cumulative else ""
        understood = (
            f"{self.table.description}; time {self.timeline.understood}; "
            f"{self._values_name}{total}{empty_cells}; {timing}"
        )
        return Readings(timed, self.are_amounts, understood, self._advise_on_gap)

    def _advise_on_gap(self, start: float, end: float) -> str:
        timeline = self.timeline
        inside = timeline.rows[(timeline.times >= start) & (timeline.times < end)]
        if inside.size:
            has_empty = any(each.column.is_empty[inside].any() for each in self.value_columns)
            may_be_zero = self.quantity in (Quantity.POWER, Quantity.VOLUME)
            if has_empty and may_be_zero and self.spec.empty is None and not self.spec.cumulative:
                minutes = np.ceil((end - start) / 60)
                advice = "its cells are empty, so set empty = 0 if that means that nothing flowed"
                if minutes > self.spec.max_gap_minutes:
                    advice += f", or else set max_gap_minutes to {minutes:.0f} to fill the gap"
                return advice
        if not self.spec.where:
            return ""
        order = date_order(self.table, (timeline.source,), self.spec.date_order)

        def read_times(rows: Indices) -> Vector:
            return timeline.source.read(rows, order, timeline.zone).early

        return wider_where(self.table, filter_of(self.spec), read_times, (start, end))

    def _columns(self) -> list[Column]:
        table = self.table
        named = as_tuple(self.spec.column)
        if named:
            columns = [table.column(name, "column") for name in named]
            if len(set(columns)) < len(columns):
                raise InputError(f"column names one twice, among {names(columns)}: remove one")
            return columns
        sources = find_time_sources(table) if table.is_dated else []
        taken = {column for source in sources for column in source.columns}
        taken.update(self.timeline.source.columns)
        taken.update(table.column(name, "where") for name in self.spec.where)
        rest = [column for column in table.columns if column not in taken]
        numeric = [column for column in rest if column.is_numeric]
        likely = [column for column in numeric if self._may_be_values(column)] or numeric
        if len(likely) != 1:
            may_be_one = not table.is_dated and table.separator == "," and len(likely) == 2
            comma = ", or decimal to ',' if each row is one number" if may_be_one else ""
            raise InputError(
                f"has {'several columns' if likely else 'no column'} of numbers: set column to one "
                f"of {names(likely or rest or table.columns)}{comma}"
            )
        return likely

    def _may_be_values(self, column: Column) -> bool:
        unit = unit_in(column.name)
        if unit:
            return unit.quantity == self.quantity
        counts_rows = column.name == "column 1" and column.cells[:3] in _ROW_COUNTS
        has_currency = re.search("[$€£]", column.name + column.sample[0])
        is_cost = has_currency and self.quantity != Quantity.PRICE
        return not (counts_rows or is_cost or vocabulary.IDENTITY.search(column.words))

    def _number_column(self, column: Column) -> NumberColumn:
        table = self.table
        spec = self.spec
        rows = self.timeline.rows
        stated = stated_unit(table, column, rows)
        unit = settle_unit(column.name, stated, self.quantity, spec.unit, self.warnings)
        if spec.unit is None and spec.scale == unit.factor != 1:
            self.warnings.append(f"{unit.name} is converted already, and scale applies on top")
        return NumberColumn(table, column, spec.decimal or choose_decimal(table, column), unit)

    def _values(self) -> tuple[Vector, str]:
        """For each row of the timeline, and what was understood of empty cells."""
        rows = self.timeline.rows
        parts = np.array([numbers.values(rows) for numbers in self.value_columns])
        understood = ""
        for part, numbers in zip(parts, self.value_columns, strict=True):
            understood = fill_empty_cells(part, numbers, rows, self.spec) or understood
        if self.quantity == Quantity.TEMPERATURE:
            parts[(parts <= -99) | (parts >= 500)] = np.nan  # Stations write -999 for missing.
        filled = np.count_nonzero(~np.isnan(parts), axis=0)
        # Columns for day and night may take turns; otherwise a sum needs every part.
        needed = 1 if filled.max() == 1 and not self.spec.cumulative else len(parts)
        return np.where(filled >= needed, np.nansum(parts, axis=0), np.nan), understood

    def _needed_rows(self) -> slice:
        """The rows inside the horizon, and those that reach into it."""
        times = self.timeline.times
        edges = self.horizon.edges_s()
        first = max(int(np.searchsorted(times, edges[0], side="right")) - 1, 0)
        last = min(int(np.searchsorted(times, edges[-1])), len(times) - 1)
        if times[0] > edges[-1] or times[-1] < edges[0] - DAY_S:
            return slice(0, 0)
        return slice(
            int(np.searchsorted(times, times[first])),
            int(np.searchsorted(times, times[last], side="right")),
        )

    def _check_unread_rows(self, needed: slice) -> None:
        times = self.timeline.times[needed]
        source = self.timeline.source
        if not times.size:
            return
        unread_times = self.timeline.unread_times
        rows = self.timeline.unread_rows[(unread_times >= times[0]) & (unread_times <= times[-1])]
        for row in rows:
            place = f"row {self.table.row_numbers[row]}: {quote(source.cell(row))}"
            if source.cell(row)[:1].isdigit():
                raise InputError(
                    f"{place} is not a date and time: correct the cell, or check date_order"
                )
            if row == rows[0]:
                self.warnings.append(f"{place} is no time, so it is skipped{others(len(rows))}")

    def _check_for_a_total(self, values: Vector) -> None:
        if self.spec.cumulative is not None or not self.are_amounts:
            return
        rises = looks_cumulative(values)
        doubt = (
            f"{self._values_name} keeps rising, as a running total does: set cumulative to true or "
            "false"
        )
        if rises > 500:
            raise InputError(doubt)
        if rises > 0:
            self.warnings.append(doubt)

    def _without_repeats(self, values: Vector, needed: slice) -> Indices:
        """One row for each time. Of several, one that exists and has a value is kept."""
        timeline = self.timeline
        order = np.lexsort((np.isnan(values), timeline.skipped, timeline.times))
        is_first = np.append(True, np.diff(timeline.times[order]) > 0)
        kept: Indices = order[is_first]
        extra = order[~is_first]
        rival = kept[np.cumsum(is_first) - 1][~is_first]  # The row that is kept in its place.
        # Some exports pad the hour that the clocks skip with blanks or zeros.
        real = ~np.isnan(values[extra]) & ~(timeline.skipped[extra] & (values[extra] == 0))
        used = real & (extra >= needed.start) & (extra < needed.stop)
        differs = used & (values[extra] != values[rival])
        if differs.any():
            raise self._clash(rival[differs][0], extra[differs][0])
        if used.any():
            row = self.table.row_numbers[timeline.rows[extra[used][0]]]
            self.warnings.append(f"row {row} is a repeat, and counts once{others(used.sum())}")
        if (real & timeline.skipped[extra]).any() and self.spec.timezone is None:
            self.warnings.append(
                f"has values in the hour that {timeline.zone} skips, so its times may be in UTC or "
                "standard time: set timezone"
            )
        return kept

    def _clash(self, first: int, second: int) -> InputError:
        timeline = self.timeline
        one = timeline.rows[first]
        other = timeline.rows[second]
        rows = f"rows {self.table.row_numbers[one]} and {self.table.row_numbers[other]}"
        if timeline.skipped[second]:
            return InputError(
                f"{rows} fall together, as {quote(timeline.source.cell(other))} does not exist in "
                f"{timeline.zone}: set timezone to the file's own, such as 'UTC'"
            )
        return InputError(
            f"{rows} give different values for {quote(timeline.source.cell(other))}: remove "
            "one, keep one series with where, or set time_column or timezone to tell them apart"
        )

    def _intervals(self, kept: Indices) -> tuple[Vector, Vector, str]:
        timeline = self.timeline
        times = timeline.times[kept]
        if timeline.ends is not None and not np.isnan(timeline.ends[kept]).all():
            ends = self._stated_ends(kept, timeline.ends[kept])
            return times, ends, f"step {duration(float(np.median(ends - times)))}"
        if len(times) < 2:
            raise InputError("has only one time, so no step: export more rows, or give a number")
        # Home Assistant writes a row only when the value changes, so a quiet night is no gap.
        on_change = timeline.source.words in ("last changed", "last updated")
        regular = is_regular(times)
        if self.are_amounts and not regular and not self.spec.cumulative:
            raise InputError(
                f"the times are irregular, so it is not clear what period each value of "
                f"{self._values_name} is for: set cumulative = true if it is a running total, or "
                "add a column of end times"
            )
        hold_s = 0 if regular else self.spec.max_gap_minutes * 60
        if on_change and (self.spec.cumulative or not self.are_amounts):
            hold_s = max(hold_s, DAY_S)
        step = (
            f"step {duration(float(np.median(np.diff(times))))}" if regular else "irregular times"
        )
        if self.spec.cumulative or not self._stamps_are_ends(kept[-1]):
            return times, infer_ends(times, hold_s), step
        starts = -infer_ends(-times[::-1], hold_s)[::-1]  # The same, with time running backwards.
        return starts, times, f"{step}, stamped at the end"

    def _stated_ends(self, kept: Indices, ends: Vector) -> Vector:
        times = self.timeline.times[kept]
        edges = self.horizon.edges_s()
        if np.isnan(ends).any():
            ends = np.where(np.isnan(ends), infer_ends(times, 0), ends)
        following = np.append(times[1:], np.inf)
        overlaps = (ends > following + 60) & (ends > edges[0]) & (times < edges[-1])
        rows = self.table.row_numbers[self.timeline.rows[kept[overlaps]]]
        if rows.size:
            self.warnings.append(
                f"row {rows[0]} ends after the next begins, and is cut short{others(len(rows))}"
            )
        return np.where(ends < following, ends, following)

    def _stamps_are_ends(self, last: int) -> bool:
        timeline = self.timeline
        if self.spec.stamps is not None or timeline.source.counts_hours:
            return self.spec.stamps == "end" and not timeline.source.counts_hours
        if timeline.source.is_end:
            return True
        if (
            not timeline.whole_days
            or timeline.source.is_start
            or self.quantity == Quantity.TEMPERATURE
        ):
            return False
        if re.search(r"(?<![\d:])24([:.h]00|$)", timeline.source.cell(timeline.rows[last])):
            return True
        self.warnings.append(
            "the times run from one step after midnight to midnight, as the ends of intervals do, "
            "but are read as starts: set stamps to 'end' or 'start'"
        )
        return False
