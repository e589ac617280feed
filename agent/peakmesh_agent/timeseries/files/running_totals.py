"""A meter's running total, as the amounts between its readings."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from peakmesh_agent.timeseries.phrases import others
from peakmesh_agent.timeseries.resampling import TimedValues
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import Vector


def increments(readings: TimedValues, start: float, end: float, warnings: list[str]) -> TimedValues:
    """Only what happens between `start` and `end` is refused or warned about."""
    readings = readings.known()
    glitches = _glitches(readings.values)
    inside = (readings.times >= start) & (readings.times <= end)
    rows = readings.row_numbers[glitches & inside]
    if rows.size:
        warnings.append(f"row {rows[0]}: ignored a stray reading of the total{others(len(rows))}")
    readings = replace(readings, values=np.where(glitches, np.nan, readings.values)).known()
    totals = readings.values
    times = readings.times
    rows = readings.row_numbers[1:]
    if len(totals) < 2:
        raise InputError("has one reading of the total, and it takes two: export a longer period")
    amounts = np.diff(totals)
    lengths = np.diff(times)
    used = (times[1:] > start) & (times[:-1] < end)
    reset = (amounts < 0) & (totals[1:] < totals[:-1] / 2)
    falls = np.flatnonzero(used & (amounts < 0) & ~reset)
    if falls.size:
        at = falls[0]
        raise InputError(
            f"row {rows[at]}: the total falls from {totals[at]:.10g} to {totals[at + 1]:.10g}, "
            "which is no reset: correct the row, or remove cumulative if this is no running total"
        )
    at_reset = rows[used & reset]
    if at_reset.size:
        warnings.append(f"row {at_reset[0]}: the total starts again{others(len(at_reset))}")
    # A reset counts on from 0, but a new meter starts anywhere, so too high a count is unknown.
    plausible = totals[1:] <= 2 * np.max(amounts / lengths, initial=0) * lengths
    amounts = np.where(reset, np.where(plausible, totals[1:], np.nan), amounts)
    return TimedValues(
        rows, times[:-1], times[:-1], times[1:], np.where(amounts < 0, np.nan, amounts)
    )


def looks_cumulative(values: Vector) -> float:
    """How many typical rises the typical value is, if the values hardly ever fall; else 0."""
    values = values[~np.isnan(values)]
    rises = np.diff(values)
    if len(rises) < 10 or np.mean(rises < 0) > 0.02 or np.mean(rises > 0) < 0.3:
        return 0
    return float(np.median(values) / np.median(rises[rises > 0]))


def _glitches(totals: Vector) -> NDArray[np.bool_]:
    """Dips and spikes after which the count goes on from where it was."""
    stray = np.zeros(len(totals), bool)
    for fall in np.flatnonzero(np.diff(totals) < 0) + 1:
        before = totals[fall - 1]
        back = fall + 1
        while back < len(totals) and totals[back] == totals[fall]:
            back += 1
        if back < len(totals) and totals[back] >= before and not stray[fall - 1]:
            stray[fall:back] = True
        elif fall >= 2 and 0 < totals[fall - 2] <= totals[fall]:
            stray[fall - 1] = True
    return stray
