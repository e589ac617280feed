"""A series from a file: one value for each slot of a horizon."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from peakmesh_agent.timeseries.files import resampling
from peakmesh_agent.timeseries.files.dates import DAY_S
from peakmesh_agent.timeseries.files.epw import read_epw
from peakmesh_agent.timeseries.files.resampling import Gap, TimedValues
from peakmesh_agent.timeseries.files.running_totals import increments
from peakmesh_agent.timeseries.files.series_reader import SeriesReader
from peakmesh_agent.timeseries.files.spec import FileSeries, Quantity
from peakmesh_agent.timeseries.files.table import load_table
from peakmesh_agent.timeseries.files.text import naming
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.phrases import span
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import Vector

_SPARE_S = 59  # A logger's first or last reading may miss the horizon's end by some seconds.


@dataclass(frozen=True)
class SlotValues:
    values: Vector  # In kW, °C, per kWh, plain ratios, or litres in the slot.
    understood: str
    warnings: list[str]


def read_series(spec: FileSeries, base: Path, horizon: Horizon, quantity: Quantity) -> SlotValues:
    warnings: list[str] = []
    with naming(spec.file):
        if spec.file.lower().endswith(".epw"):
            if quantity != Quantity.TEMPERATURE:
                raise InputError(f"an EPW file gives temperatures, not {quantity}: name a CSV file")
            timed, understood = read_epw(spec, base, horizon)
            amounts = False
        else:
            reader = SeriesReader(load_table(spec, base), spec, horizon, quantity, warnings)
            timed, understood = reader.read()
            amounts = reader.are_amounts
        edges = resampling.slot_edges(horizon)
        start = edges[0]
        end = edges[-1]
        spare_s = _SPARE_S
        if quantity == Quantity.TEMPERATURE:  # It is needed only as each slot starts.
            timed = timed.as_points()
            end = edges[-2] + 1
            spare_s = 0
        if spec.cumulative:
            timed, gaps = _differentiate(timed, start, end, warnings)
        else:
            gaps = resampling.find_gaps(timed, start, end)
        if timed.starts[0] > start + _SPARE_S or timed.ends[-1] < end - spare_s:
            raise _uncovered(timed, horizon, warnings)
        warnings += resampling.check_gaps(gaps, spec.max_gap_minutes * 60, timed, horizon)
    if quantity == Quantity.TEMPERATURE:
        values = resampling.interpolate(timed, edges[:-1])
    else:
        values = resampling.slot_means(
            timed.per_hour() if amounts else timed, edges, hold=quantity == Quantity.PRICE
        )
    if quantity == Quantity.VOLUME:
        values = values * horizon.slot_h
    scaled = f"; scaled by {spec.scale:g}" if spec.scale != 1 else ""
    return SlotValues(
        values * spec.scale + 0.0,  # Adding zero turns -0 into 0.
        f"{spec.file}: {understood}{scaled}; covers {resampling.covered(timed, horizon)}",
        [f"{spec.file}: {warning}" for warning in warnings],
    )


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


def _uncovered(timed: TimedValues, horizon: Horizon, warnings: list[str]) -> InputError:
    edges = resampling.slot_edges(horizon)
    short_s = max(timed.starts[0] - edges[0], edges[-1] - timed.ends[-1])
    keys = "timezone and stamps" if short_s < DAY_S else "date_order and where"
    return InputError(
        f"covers {resampling.covered(timed, horizon)}, but the horizon is "
        f"{span(edges[0], edges[-1], horizon.zone)}: move the horizon's start, export that period, "
        f"or check {keys}" + "".join(f"; {warning}" for warning in warnings)
    )
