"""A series that is known only for a while: a feed, or live, a file of prices.

Past the last known value it gives an estimate, and `doubt` says so in words. Only a config that
has such a series imports this.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import numpy as np

from peakmesh_agent.timeseries.files.spec import Quantity
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.phrases import duration, utc_datetime
from peakmesh_agent.timeseries.resampling import (
    TimedValues,
    covered,
    interpolate,
    slot_means,
    steps_of,
)
from peakmesh_agent.timeseries.series import LARGEST, Series, SeriesOf
from peakmesh_agent.timeseries.steps import from_its_start
from peakmesh_protocol.types import Vector

_DAY_S = 86_400
_MILD_C = 10  # The temperature that is assumed until one is known.
_UNITS = {
    Quantity.POWER: " kW",
    Quantity.PRICE: " per kWh",
    Quantity.TEMPERATURE: " °C",
    Quantity.VOLUME: " litres an hour",
}


class KnownValues(Protocol):
    @property
    def problem(self) -> str:
        """Why the latest attempt to read more failed, or ""."""

    def for_window(self, start_s: float) -> TimedValues | None:
        """What a plan that begins at this time goes by."""


@dataclass(frozen=True)
class ReadOnce:
    values: TimedValues | None
    problem: str = ""

    def for_window(self, start_s: float) -> TimedValues | None:
        return self.values


@dataclass(frozen=True, eq=False, kw_only=True)
class ChangingSeries(Series):
    """`values` holds what it gave for the config's own horizon, when the config was read."""

    of: SeriesOf
    origin: str  # For messages: a service's or a file's name.
    known: KnownValues
    factor: float = 1  # What was read is multiplied by this, and then `offset` is added.
    offset: float = 0
    estimate: float | None = None

    changes = True
    is_fed: ClassVar[bool] = False  # A plain file is not read again.

    def on(self, horizon: Horizon) -> Vector:
        known = self._adjusted(horizon)
        edges = horizon.edges_s()
        quantity = self.of.quantity
        if known is None:
            return np.full(horizon.slots, self._default())
        if known.ends[-1] < edges[-1]:
            known = known.joined(self._estimated(known, edges)[0])
        if self.of.bound is not None:
            values = steps_of(known, edges, hold=True).per_slot(edges, self.of.bound)
        elif quantity == Quantity.TEMPERATURE:
            values = interpolate(known, edges[:-1])
        else:
            values = steps_of(known, edges, quantity == Quantity.PRICE).per_slot(edges, None)
        if quantity == Quantity.VOLUME:
            values = values * horizon.slot_h
        return values.clip(self.of.least, LARGEST)

    def at_slot_ends(self, horizon: Horizon) -> Vector:
        if self.of.bound is None or not self.of.of_level:
            return self.on(horizon)
        return from_its_start(self.on(horizon.and_one_more_slot()), self.of.bound)

    def in_handshake(self, horizon: Horizon) -> tuple[str, Vector]:
        return "", super().on(horizon)  # Agents of format 1 have only the list.

    def is_known_at(self, horizon: Horizon) -> bool:
        """Whether the horizon's first slot begins on a value that was read."""
        return self._first_unknown_s(horizon) > horizon.start_utc.timestamp()

    def summary(self, known: TimedValues, horizon: Horizon) -> str:
        """Of values as they were read."""
        values = known.values * self.factor + self.offset
        unit = _UNITS.get(self.of.quantity, "")
        if known.starts[0] == 0:
            return f"one number, {values[0]:.4g}{unit}"
        step = duration(float(np.median(known.ends - known.starts)))
        return (
            f"{len(values)} values from {values.min():.4g} to {values.max():.4g}{unit}; "
            f"step {step}; covers {covered(known, horizon)}"
        )

    def doubt(self, horizon: Horizon) -> str:
        """What a plan for this horizon would only estimate, and why; "" if all is well."""
        remarks = [self.known.problem, self._estimate_in_words(horizon)]
        return f"{self.origin}: {'; '.join(filter(None, remarks))}" if any(remarks) else ""

    def _estimate_in_words(self, horizon: Horizon) -> str:
        known = self._adjusted(horizon)
        if known is None:
            return f"no value is known, so plans use an estimate of {self._default():g}"
        edges = horizon.edges_s()
        unknown_s = self._first_unknown_s(horizon)
        if unknown_s >= edges[-1]:
            return ""
        remarks = []
        if unknown_s < known.ends[-1]:
            remarks.append(
                f"values are missing from {_local(unknown_s, horizon)}, so plans use an estimate "
                "from those next to them"
            )
        if known.ends[-1] < edges[-1]:
            remarks.append(
                f"known until {_local(known.ends[-1], horizon)}, after which plans use an "
                f"estimate: {self._estimated(known, edges)[1]}"
            )
        return "; ".join(remarks)

    def _first_unknown_s(self, horizon: Horizon) -> float:
        start_s = horizon.start_utc.timestamp()
        known = self.known.for_window(start_s)
        if known is None:
            return start_s
        gap_starts = np.r_[-np.inf, known.ends]
        gap_ends = np.r_[known.starts, np.inf]
        first = np.flatnonzero((gap_ends > gap_starts) & (gap_ends > start_s))[0]
        return max(float(gap_starts[first]), start_s)

    def _adjusted(self, horizon: Horizon) -> TimedValues | None:
        known = self.known.for_window(horizon.start_utc.timestamp())
        return known and replace(known, values=known.values * self.factor + self.offset)

    def _default(self) -> float:
        if self.estimate is not None:
            return float(self.estimate)
        return float(_MILD_C if self.of.quantity == Quantity.TEMPERATURE else max(self.offset, 0))

    def _estimated(self, known: TimedValues, edges: Vector) -> tuple[TimedValues, str]:
        """Values from the last known one to the last edge, and how they came about."""
        end_s = float(known.ends[-1])
        day_start_s = max(end_s - _DAY_S, float(known.starts[0]))

        def flat(value: float) -> TimedValues:
            return TimedValues.of_rows([(end_s, float(edges[-1]), value)])

        if self.estimate is not None:
            is_volume = self.of.quantity == Quantity.VOLUME  # It is given for a slot, not an hour.
            per_hour = 3600 / (edges[1] - edges[0]) if is_volume else 1
            return flat(self.estimate * per_hour), f"{self.estimate:g}, as the config says"
        if self.of.quantity == Quantity.PRICE:
            # One price leaves no difference to trade on. A negative one would reward waste.
            mean = max(float(slot_means(known, np.array([day_start_s, end_s]), hold=True)[0]), 0)
            return flat(mean), f"the last day's mean price of {mean:.4g}, flat, so as not to trade"
        if end_s - day_start_s < _DAY_S:
            return flat(known.values[-1]), f"the last value, {known.values[-1]:g}"
        day = known.take(np.flatnonzero(known.ends > day_start_s))
        rows = np.c_[day.starts.clip(day_start_s), day.ends, day.values]
        first = max(int((edges[0] - end_s) // _DAY_S), 0) + 1
        last = int((edges[-1] - end_s) // _DAY_S) + 1
        days = [rows + later * np.array([_DAY_S, _DAY_S, 0]) for later in range(first, last + 1)]
        return TimedValues.of_rows(np.concatenate(days)), "the last known day, repeated"


def _local(time_s: float, horizon: Horizon) -> str:
    return f"{utc_datetime(time_s).astimezone(horizon.zone):%Y-%m-%d %H:%M}"
