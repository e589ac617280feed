"""The readings of one series in a table: which columns, which rows, and for how long each."""

import re
from dataclasses import dataclass, field

import numpy as np

from peakmesh_agent.timeseries.files import vocabulary
from peakmesh_agent.timeseries.files.counter import looks_cumulative
from peakmesh_agent.timeseries.files.dates import DAY_S
from peakmesh_agent.timeseries.files.number_columns import Measure, choose_decimal, choose_unit
from peakmesh_agent.timeseries.files.resampling import (
    TimedValues,
    infer_ends,
    is_regular,
    slot_edges,
)
from peakmesh_agent.timeseries.files.spec import FileSeries, Quantity
from peakmesh_agent.timeseries.files.table import Column, Indices, Table, as_tuple, filter_of, names
from peakmesh_agent.timeseries.files.time_columns import find_clocks
from peakmesh_agent.timeseries.files.timeline import Timeline, read_timeline
from peakmesh_agent.timeseries.files.units import unit_in
from peakmesh_agent.timeseries.files.vocabulary import duration, others, quote
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import Vector


@dataclass
class Readings:
    """Faults count only in the rows that the horizon needs: one bad day spoils no other."""

    table: Table
    spec: FileSeries
    horizon: Horizon
    quantity: Quantity
    warnings: list[str]
    timeline: Timeline = field(init=False)
    measures: list[Measure] = field(init=False)

    def __post_init__(self) -> None:
        table, spec = self.table, self.spec
        self.warnings += table.warnings
        self.timeline = read_timeline(
            table,
            filter_of(spec),
            as_tuple(spec.time_column),
            spec.date_order,
            spec.timezone,
            self.horizon.timezone,
        )
        self.measures = [self._measure(column) for column in self._columns()]
        if len({measure.unit.amount for measure in self.measures}) > 1:
            raise InputError(f"cannot add {self._sum}: in column, name only energy or only power")
        if spec.cumulative and not self.are_amounts:
            raise InputError(
                f"{self._sum} cannot be a running total: remove cumulative, or correct unit"
            )

    @property
    def are_amounts(self) -> bool:
        return self.measures[0].unit.amount

    @property
    def _sum(self) -> str:
        return " + ".join(map(str, self.measures))

    def track(self) -> tuple[TimedValues, str]:
        """The readings, and what was understood."""
        values = self._values()
        near = self._near()
        for measure in self.measures:
            measure.check(self.timeline.rows[near])
        if np.isnan(values).all():
            raise InputError(f"{self._sum} has no numbers: check column and where")
        self._check_unread_rows(near)
        self._check_for_a_total(values)
        kept = self._without_repeats(values, near)
        times, values = self.timeline.times[kept], values[kept]
        starts, ends, timing = self._intervals(kept)
        if self.spec.cumulative and self.timeline.ends is not None and self.spec.stamps != "start":
            times = ends
        track = TimedValues(
            self.table.row_numbers[self.timeline.rows[kept]], times, starts, ends, values
        )
        total = ", a running total" if self.spec.cumulative else ""
        form = f"{self.table.form}; time {self.timeline.understood}; {self._sum}{total}; {timing}"
        return track, form

    def _columns(self) -> list[Column]:
        table = self.table
        if named := as_tuple(self.spec.column):
            columns = [table.column(name, "column") for name in named]
            if len(set(columns)) < len(columns):
                raise InputError(f"column names one twice, among {names(columns)}: remove one")
            return columns
        taken = {column for clock in find_clocks(table) for column in clock.columns}
        taken.update(self.timeline.clock.columns)
        taken.update(table.column(name, "where") for name in self.spec.where)
        rest = [column for column in table.columns if column not in taken]
        numeric = [column for column in rest if column.is_numeric]
        likely = [column for column in numeric if self._may_be_values(column)] or numeric
        if len(likely) != 1:
            raise InputError(
                f"has {'several columns' if likely else 'no column'} of numbers: set column to one "
                f"of {names(likely or rest or table.columns)}"
            )
        return likely

    def _may_be_values(self, column: Column) -> bool:
        if unit := unit_in(column.name):
            return unit.quantity == self.quantity
        counts_rows = column.name == "column 1" and column.cells[:2] in (["0", "1"], ["1", "2"])
        cost_scale = self.quantity != Quantity.PRICE and re.search(
            "[$€£]", column.name + column.sample[0]
        )
        return not (counts_rows or cost_scale or vocabulary.IDENTITY.search(column.words))

    def _measure(self, column: Column) -> Measure:
        table, spec = self.table, self.spec
        rows = self.timeline.rows
        unit = choose_unit(table, column, rows, self.quantity, spec.unit, self.warnings)
        if spec.unit is None and spec.scale == unit.factor != 1:
            self.warnings.append(f"{unit.name} is converted already, and scale applies on top")
        return Measure(table, column, spec.decimal or choose_decimal(table, column), unit)

    def _values(self) -> Vector:
        parts = np.array([measure.values(self.timeline.rows) for measure in self.measures])
        if self.quantity == Quantity.TEMPERATURE:
            parts[(parts <= -99) | (parts >= 500)] = np.nan  # Stations write -999 for missing.
        filled = np.count_nonzero(~np.isnan(parts), axis=0)
        # Columns for day and night may take turns; otherwise a sum needs every part.
        needed = 1 if filled.max() == 1 and not self.spec.cumulative else len(parts)
        return np.where(filled >= needed, np.nansum(parts, axis=0), np.nan)

    def _near(self) -> slice:
        """The rows inside the horizon, and those that reach into it."""
        times, edges = self.timeline.times, slot_edges(self.horizon)
        first = max(int(np.searchsorted(times, edges[0], side="right")) - 1, 0)
        last = min(int(np.searchsorted(times, edges[-1])), len(times) - 1)
        if times[0] > edges[-1] or times[-1] < edges[0] - DAY_S:
            return slice(0, 0)
        return slice(
            int(np.searchsorted(times, times[first])),
            int(np.searchsorted(times, times[last], side="right")),
        )

    def _check_unread_rows(self, near: slice) -> None:
        times, clock = self.timeline.times[near], self.timeline.clock
        rows = [
            row for row, at in self.timeline.unread if times.size and times[0] <= at <= times[-1]
        ]
        for row in rows:
            place = f"row {self.table.row_numbers[row]}: {quote(clock.cell(row))}"
            if clock.cell(row)[:1].isdigit():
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
            f"{self._sum} keeps rising, as a running total does: set cumulative to true or false"
        )
        if rises > 500:
            raise InputError(doubt)
        if rises > 0:
            self.warnings.append(doubt)

    def _without_repeats(self, values: Vector, near: slice) -> Indices:
        """One row for each time. Of several, one that exists and has a value is kept."""
        line = self.timeline
        order = np.lexsort((np.isnan(values), line.skipped, line.times))
        is_first = np.append(True, np.diff(line.times[order]) > 0)
        kept: Indices = order[is_first]
        extra, rival = order[~is_first], kept[np.cumsum(is_first) - 1][~is_first]
        # Some exports pad the hour that the clocks skip with blanks or zeros.
        real = ~np.isnan(values[extra]) & ~(line.skipped[extra] & (values[extra] == 0))
        used = real & (extra >= near.start) & (extra < near.stop)
        differs = used & (values[extra] != values[rival])
        if differs.any():
            raise self._clash(rival[differs][0], extra[differs][0])
        if used.any():
            row = self.table.row_numbers[line.rows[extra[used][0]]]
            self.warnings.append(f"row {row} is a repeat, and counts once{others(used.sum())}")
        if (real & line.skipped[extra]).any() and self.spec.timezone is None:
            self.warnings.append(
                f"has values in the hour that {line.zone} skips, so its times may be in UTC or "
                "standard time: set timezone"
            )
        return kept

    def _clash(self, first: int, second: int) -> InputError:
        line = self.timeline
        one, other = line.rows[first], line.rows[second]
        rows = f"rows {self.table.row_numbers[one]} and {self.table.row_numbers[other]}"
        if line.skipped[second]:
            return InputError(
                f"{rows} fall together, as {quote(line.clock.cell(other))} does not exist in "
                f"{line.zone}: set timezone to the file's own, such as 'UTC'"
            )
        return InputError(
            f"{rows} give different values for {quote(line.clock.cell(other))}: remove one, keep "
            "one series with where, or set time_column or timezone to tell them apart"
        )

    def _intervals(self, kept: Indices) -> tuple[Vector, Vector, str]:
        line = self.timeline
        times = line.times[kept]
        if line.ends is not None and not np.isnan(line.ends[kept]).all():
            ends = self._stated_ends(kept, line.ends[kept])
            return times, ends, f"step {duration(float(np.median(ends - times)))}"
        if len(times) < 2:
            raise InputError("has only one time, so no step: export more rows, or give a number")
        # Home Assistant writes a row only when the value changes, so a quiet night is no gap.
        on_change = line.clock.words in ("last changed", "last updated")
        regular = is_regular(times)
        if self.are_amounts and not regular and not self.spec.cumulative:
            raise InputError(
                f"the times are irregular, so it is not clear what period each value of "
                f"{self._sum} is for: set cumulative = true if it is a running total, or add a "
                "column of end times"
            )
        hold_s = 0 if regular else self.spec.max_gap_minutes * 60
        if on_change and (self.spec.cumulative or not self.are_amounts):
            hold_s = max(hold_s, DAY_S)
        step = (
            f"step {duration(float(np.median(np.diff(times))))}" if regular else "irregular times"
        )
        if self.spec.cumulative or not self._stamps_are_ends(kept[-1]):
            return times, infer_ends(times, hold_s), step
        return -infer_ends(-times[::-1], hold_s)[::-1], times, f"{step}, stamped at the end"

    def _stated_ends(self, kept: Indices, ends: Vector) -> Vector:
        times, edges = self.timeline.times[kept], slot_edges(self.horizon)
        if np.isnan(ends).any():
            ends = np.where(np.isnan(ends), infer_ends(times, 0), ends)
        following = np.append(times[1:], np.inf)
        overlaps = (ends > following + 60) & (ends > edges[0]) & (times < edges[-1])
        if (rows := self.table.row_numbers[self.timeline.rows[kept[overlaps]]]).size:
            self.warnings.append(
                f"row {rows[0]} ends after the next begins, and is cut short{others(len(rows))}"
            )
        return np.where(ends < following, ends, following)

    def _stamps_are_ends(self, last: int) -> bool:
        line = self.timeline
        if self.spec.stamps is not None or line.clock.counts_hours:
            return self.spec.stamps == "end" and not line.clock.counts_hours
        if line.clock.is_end:
            return True
        if not line.whole_days or line.clock.is_start or self.quantity == Quantity.TEMPERATURE:
            return False
        if re.search(r"(?<![\d:])24([:.h]00|$)", line.clock.cell(line.rows[last])):
            return True
        self.warnings.append(
            "the times run from one step after midnight to midnight, as the ends of intervals do, "
            "but are read as starts: set stamps to 'end' or 'start'"
        )
        return False
