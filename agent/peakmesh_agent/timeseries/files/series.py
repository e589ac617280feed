"""A series from a file: one value for each slot of a horizon."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from peakmesh_agent.timeseries.files import resampling
from peakmesh_agent.timeseries.files.counter import increments
from peakmesh_agent.timeseries.files.dates import DAY_S
from peakmesh_agent.timeseries.files.epw import read_epw
from peakmesh_agent.timeseries.files.readings import Readings
from peakmesh_agent.timeseries.files.resampling import Gap, TimedValues
from peakmesh_agent.timeseries.files.spec import FileSeries, Quantity
from peakmesh_agent.timeseries.files.table import load_table
from peakmesh_agent.timeseries.files.text import naming
from peakmesh_agent.timeseries.files.vocabulary import span
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import Vector

_SPARE_S = 59  # A logger's first or last reading may miss the horizon's end by some seconds.


@dataclass(frozen=True)
class FileReading:
    values: Vector  # In kW, °C, per kWh, plain ratios, or litres in the slot.
    understood: str
    warnings: list[str]


def read_series(spec: FileSeries, base: Path, horizon: Horizon, quantity: Quantity) -> FileReading:
    warnings: list[str] = []
    with naming(spec.file):
        if spec.file.lower().endswith(".epw"):
            if quantity != Quantity.TEMPERATURE:
                raise InputError(f"an EPW file gives temperatures, not {quantity}: name a CSV file")
            (track, form), amounts = read_epw(spec, base, horizon), False
        else:
            readings = Readings(load_table(spec, base), spec, horizon, quantity, warnings)
            (track, form), amounts = readings.track(), readings.are_amounts
        edges = resampling.slot_edges(horizon)
        start, end, spare_s = edges[0], edges[-1], _SPARE_S
        if quantity == Quantity.TEMPERATURE:  # It is needed only as each slot starts.
            track, end, spare_s = track.as_points(), edges[-2] + 1, 0
        if spec.cumulative:
            track, gaps = _differentiate(track, start, end, warnings)
        else:
            gaps = resampling.find_gaps(track, start, end)
        if track.starts[0] > start + _SPARE_S or track.ends[-1] < end - spare_s:
            raise _uncovered(track, horizon, warnings)
        warnings += resampling.judge_gaps(gaps, spec.max_gap_minutes * 60, track, horizon)
    if quantity == Quantity.TEMPERATURE:
        values = resampling.interpolate(track, edges[:-1])
    else:
        values = resampling.slot_means(
            track.per_hour() if amounts else track, edges, hold=quantity == Quantity.PRICE
        )
    if quantity == Quantity.VOLUME:
        values = values * horizon.slot_h
    scaled = f"; scaled by {spec.scale:g}" if spec.scale != 1 else ""
    return FileReading(
        values * spec.scale + 0.0,  # Adding zero turns -0 into 0.
        f"{spec.file}: {form}{scaled}; covers {resampling.covered(track, horizon)}",
        [f"{spec.file}: {warning}" for warning in warnings],
    )


def _differentiate(
    totals: TimedValues, start: float, end: float, warnings: list[str]
) -> tuple[TimedValues, list[Gap]]:
    """Across a gap the amount is known, but not its timing, so one with no amount is no gap."""
    track = increments(totals, start, end, warnings)
    if np.isnan(track.values).all():
        raise InputError("the total never rises: remove cumulative if this is no running total")
    gaps = [
        gap
        for gap in resampling.find_gaps(totals, start, end)
        if track.values[max(int(np.searchsorted(track.starts, gap.start)) - 1, 0)] > 0
    ]
    return track, gaps + resampling.find_gaps(track, start, end)


def _uncovered(track: TimedValues, horizon: Horizon, warnings: list[str]) -> InputError:
    edges = resampling.slot_edges(horizon)
    short_s = max(track.starts[0] - edges[0], edges[-1] - track.ends[-1])
    keys = "timezone and stamps" if short_s < DAY_S else "date_order and where"
    return InputError(
        f"covers {resampling.covered(track, horizon)}, but the horizon is "
        f"{span(edges[0], edges[-1], horizon.zone)}: move the horizon's start, export that period, "
        f"or check {keys}" + "".join(f"; {warning}" for warning in warnings)
    )
