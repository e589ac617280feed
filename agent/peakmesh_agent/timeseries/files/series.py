"""A series from a file: one value for each slot of a horizon."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from peakmesh_agent.timeseries import resampling
from peakmesh_agent.timeseries.files.dates import DAY_S
from peakmesh_agent.timeseries.files.loader import load_file
from peakmesh_agent.timeseries.files.other_years import year_with_values
from peakmesh_agent.timeseries.files.readings import Readings, SeriesFile, SeriesRequest
from peakmesh_agent.timeseries.files.running_totals import increments
from peakmesh_agent.timeseries.files.spec import FileSeries, Quantity
from peakmesh_agent.timeseries.files.table import Table
from peakmesh_agent.timeseries.files.table_series import read_table_series
from peakmesh_agent.timeseries.files.text import naming
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.phrases import span
from peakmesh_agent.timeseries.resampling import Gap, TimedValues
from peakmesh_agent.timeseries.steps import Bound, from_its_start
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import Vector

_SPARE_S = 59  # A logger's first or last reading may miss the horizon's end by some seconds.
_LONG_GAP_S = 28 * DAY_S  # The months on its two sides may be from different years.


@dataclass(frozen=True)
class SlotValues:
    values: Vector  # In kW, °C, per kWh, plain ratios, or litres in the slot.
    understood: str
    warnings: list[str]
    levels: TimedValues  # All that the file has, before `scale`.


def read_series(
    spec: FileSeries,
    base: Path,
    horizon: Horizon,
    quantity: Quantity,
    bound: Bound | None = None,
    *,
    of_level: bool = False,
) -> SlotValues:
    """With a `bound` the series is a limit, and `of_level` says that it limits a level."""
    request = SeriesRequest(spec, horizon, quantity, warnings=[])
    with naming(spec.file):
        file = load_file(spec, base, undated=spec.step_minutes is not None)
        readings = _read(file, request)
        timed = _check_coverage(readings, request)
        levels = timed.per_hour() if readings.are_amounts else timed
        if bound is not None and _changes_within_a_slot(levels, horizon):
            scaled_levels = replace(levels, values=levels.values * spec.scale)
            values = _tightest(scaled_levels, horizon, bound, of_level)
        else:
            values = _on_slots(levels, request) * spec.scale
        covered = resampling.covered(timed, horizon)
    scaled = f"; scaled by {spec.scale:g}" if spec.scale != 1 else ""
    return SlotValues(
        values + 0.0,  # Adding zero turns -0 into 0.
        f"{spec.file}: {readings.understood}{scaled}; covers {covered}",
        [f"{spec.file}: {warning}" for warning in request.warnings],
        levels,
    )


def all_levels(file: Table | SeriesFile, request: SeriesRequest) -> TimedValues:
    """All that it has, before `scale`, however little of the horizon that covers."""
    readings = _read(file, request)
    timed = readings.timed
    if np.isnan(timed.values).all():
        raise InputError("has no values")
    if request.quantity == Quantity.TEMPERATURE:
        timed = timed.as_points()
    if request.spec.cumulative:
        edges = request.horizon.edges_s()
        timed = increments(timed, edges[0], edges[-1], request.warnings)
    return (timed.per_hour() if readings.are_amounts else timed).known()


def _read(file: Table | SeriesFile, request: SeriesRequest) -> Readings:
    return read_table_series(file, request) if isinstance(file, Table) else file.read(request)


def _check_coverage(readings: Readings, request: SeriesRequest) -> TimedValues:
    """The values that slots are made of, once it is sure that there are enough of them."""
    horizon = request.horizon
    timed = readings.timed
    if np.isnan(timed.values).all():
        raise InputError("has no values for that year: check year")
    edges = horizon.edges_s()
    start = edges[0]
    end = edges[-1]
    spare_s = _SPARE_S
    if request.quantity == Quantity.TEMPERATURE:  # It is needed only as each slot starts.
        timed = timed.as_points()
        end = edges[-2] + 1
        spare_s = 0
    if request.spec.cumulative:
        timed, gaps = _differentiate(timed, start, end, request.warnings)
    else:
        gaps = resampling.find_gaps(timed, start, end)

    def advise(gap_start: float, gap_end: float) -> str:
        is_long = gap_end - gap_start > _LONG_GAP_S
        other_year = _other_year(timed, request) if is_long else ""
        return other_year or readings.advise_on_gap(gap_start, gap_end)

    if timed.starts[0] > start + _SPARE_S:
        raise _uncovered(timed, request, readings.advise_on_gap(start, timed.starts[0]))
    if timed.ends[-1] < end - spare_s:
        raise _uncovered(timed, request, readings.advise_on_gap(timed.ends[-1], end))
    limit_s = request.spec.max_gap_minutes * 60
    request.warnings.extend(resampling.check_gaps(gaps, limit_s, timed, horizon, advise))
    return timed


def _on_slots(levels: TimedValues, request: SeriesRequest) -> Vector:
    edges = request.horizon.edges_s()
    if request.quantity == Quantity.TEMPERATURE:
        return resampling.interpolate(levels, edges[:-1])
    means = resampling.slot_means(levels, edges, hold=request.quantity == Quantity.PRICE)
    return means * request.horizon.slot_h if request.quantity == Quantity.VOLUME else means


def _changes_within_a_slot(levels: TimedValues, horizon: Horizon) -> bool:
    """If not, the file says no more than a list would, and is read like one."""
    edges = horizon.edges_s()
    steps = resampling.steps_of(levels, edges, hold=True)
    return bool((steps.per_slot(edges, "lower") > steps.per_slot(edges, "upper")).any())


def _tightest(levels: TimedValues, horizon: Horizon, bound: Bound, of_level: bool) -> Vector:
    edges = horizon.and_one_more_slot().edges_s()
    tightest = resampling.steps_of(levels, edges, hold=True).per_slot(edges, bound)
    return from_its_start(tightest, bound) if of_level else tightest[:-1]


def _differentiate(
    totals: TimedValues, start: float, end: float, warnings: list[str]
) -> tuple[TimedValues, list[Gap]]:
    """Across a gap the amount is known, but not its timing, so one with no amount is no gap."""
    timed = increments(totals, start, end, warnings)
    if np.isnan(timed.values).all():
        raise InputError("the total never rises: remove cumulative if this is no running total")
    gaps = [
        gap
        for gap in resampling.find_gaps(totals, start, end)
        if timed.values[max(int(np.searchsorted(timed.starts, gap.start)) - 1, 0)] > 0
    ]
    return timed, gaps + resampling.find_gaps(timed, start, end)


def _other_year(timed: TimedValues, request: SeriesRequest) -> str:
    year = year_with_values(timed, request.horizon) if request.spec.year is None else None
    if year is None:
        return ""
    return f"set year = {year} to use the same dates of that year, or move the horizon's start"


def _uncovered(timed: TimedValues, request: SeriesRequest, advice: str) -> InputError:
    horizon = request.horizon
    edges = horizon.edges_s()
    short_s = max(timed.starts[0] - edges[0], edges[-1] - timed.ends[-1])
    if request.spec.step_minutes is not None:
        keys = "step_minutes and start"
    else:
        keys = "timezone and stamps" if short_s < DAY_S else "date_order and where"
    usual = f"move the horizon's start, export that period, or check {keys}"
    fix = _other_year(timed, request) or advice or usual
    remarks = "".join(f"; {warning}" for warning in request.warnings)
    return InputError(
        f"covers {resampling.covered(timed, horizon)}, but the horizon is "
        f"{span(edges[0], edges[-1], horizon.zone)}: {fix}{remarks}"
    )
