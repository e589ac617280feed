"""A value for every slot: one number, a list, a daily or weekly pattern, or a file."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import GetCoreSchemaHandler
from pydantic_core import CoreSchema, core_schema

from peakmesh_agent.timeseries.files.spec import FileSeries, Quantity
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.pattern import Pattern
from peakmesh_agent.timeseries.steps import Bound, from_its_start
from peakmesh_protocol.types import Vector

LARGEST = 1e9  # Far beyond any real value, and safe in the fixed point of fleet-wide sums.
_ABSOLUTE_ZERO_C = -273.15


@dataclass
class Context:
    """What validation needs to know, and what it has to tell besides errors."""

    horizon: Horizon
    base: Path
    understood: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @contextmanager
    def labelled(self, label: str) -> Iterator[None]:
        """Readers of series do not know which table they read for, so its label is added here."""
        earlier = [(remarks, len(remarks)) for remarks in (self.understood, self.warnings)]
        yield
        for remarks, first in earlier:
            remarks[first:] = [f"{label}: {remark}" for remark in remarks[first:]]


@dataclass(frozen=True, eq=False)
class Series:
    """A value for every slot, however the config gave it.

    Validation makes one for each field that is annotated with `Power`, `Price` and the like, and
    has read any file by then. Loads and tariffs call `on` with the horizon of each plan.
    """

    values: Vector  # On `horizon`; a single value if it never changes.
    horizon: Horizon | None = None
    pattern: Pattern | None = None
    bound: Bound | None = None  # If it is a limit.

    @classmethod
    def constant(cls, value: float) -> "Series":
        return cls(np.array([float(value)]))

    def on(self, horizon: Horizon) -> Vector:
        """The mean of each slot, or a limit's tightest. Beyond its own horizon, a list repeats."""
        if self.horizon is None:
            return np.full(horizon.slots, float(self.values[0]))
        if horizon == self.horizon:
            return self.values
        if self.pattern is not None:
            return self.pattern.on(horizon, self.bound)
        first = round(self.horizon.position(horizon.start_utc))
        return self.values[(first + np.arange(horizon.slots)) % len(self.values)]

    def at_slot_ends(self, horizon: Horizon) -> Vector:
        """A level's limit. A list gives it for each end, and a pattern for all of its time."""
        if self.pattern is None or self.bound is None:
            return self.on(horizon)
        return from_its_start(self.on(horizon.and_one_more_slot()), self.bound)

    def highest_given(self) -> float:
        """Also in the part of a pattern that its own horizon does not reach."""
        return max(self.pattern.levels()) if self.pattern else float(self.values.max())

    def to_table(self) -> Any:
        """As a fleet file would give it, with a file's values written out."""
        if self.pattern is not None:
            return self.pattern.model_dump(exclude_none=True)
        return self.values[0].item() if self.horizon is None else self.values.tolist()


@dataclass(frozen=True)
class SeriesOf:
    """Makes a field a series of this quantity."""

    quantity: Quantity
    least: float = -LARGEST
    bound: Bound | None = None
    of_level: bool = False  # It limits a level, such as a temperature, rather than a flow.

    def __get_pydantic_core_schema__(self, _: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.with_info_plain_validator_function(
            lambda value, info: self.read(value, info.context, info.field_name or "series"),
            json_schema_input_schema=handler.generate_schema(
                float | list[float] | FileSeries | Pattern
            ),
            serialization=core_schema.plain_serializer_function_ser_schema(Series.to_table),
        )

    def read(self, value: object, context: Context, key: str) -> Series:
        horizon = context.horizon
        if isinstance(value, dict) and ("daily" in value or "weekly" in value):
            pattern = Pattern.model_validate(value)
            self._check(pattern.levels())
            return Series(pattern.on(horizon, self.bound), horizon, pattern, self.bound)
        if isinstance(value, dict):
            from peakmesh_agent.timeseries.files.series import read_series

            spec = FileSeries.model_validate(value)
            reading = read_series(
                spec, context.base, horizon, self.quantity, self.bound, of_level=self.of_level
            )
            context.understood.append(f"{key}: {reading.understood}")
            context.warnings += [f"{key}: {warning}" for warning in reading.warnings]
            value = reading.values
        if isinstance(value, np.ndarray | np.number):
            value = value.tolist()
        if not isinstance(value, list | tuple):
            return Series(self._check([value]))
        if len(value) != horizon.slots:
            raise ValueError(
                f"has {len(value)} values for {horizon.slots} slots of {horizon.slot_minutes:g} "
                "minutes: give one per slot, or a single number"
            )
        return Series(self._check(list(value)), horizon)

    def _check(self, values: list[Any]) -> Vector:
        for at, value in enumerate(values, 1):
            if isinstance(value, bool) or not isinstance(value, int | float):
                fix = "give a number, a list with one per slot, or a table that names a file"
            elif isinstance(value, float) and not math.isfinite(value):
                fix = "give a finite number"
            elif not self.least <= value <= LARGEST:
                fix = f"give a number from {self.least:g} to {LARGEST:g}"
            else:
                continue
            place = f"value {at} " if len(values) > 1 else ""
            raise ValueError(f"{place}is {value!r:.60}: {fix}")
        return np.array(values, float)


Power = Annotated[Series, SeriesOf(Quantity.POWER)]
Generation = Annotated[Series, SeriesOf(Quantity.POWER, least=0)]
Temperature = Annotated[Series, SeriesOf(Quantity.TEMPERATURE, least=_ABSOLUTE_ZERO_C)]
Price = Annotated[Series, SeriesOf(Quantity.PRICE)]
Number = Annotated[Series, SeriesOf(Quantity.RATIO)]
Weight = Annotated[Series, SeriesOf(Quantity.RATIO, least=0)]
Efficiency = Annotated[Series, SeriesOf(Quantity.RATIO, least=0.001)]
Volume = Annotated[Series, SeriesOf(Quantity.VOLUME, least=0)]

# Limits, of which a slot takes the tightest value where the series above are averaged.
PowerLimit = Annotated[Series, SeriesOf(Quantity.POWER, 0, "upper")]
SignedPowerLimit = Annotated[Series, SeriesOf(Quantity.POWER, bound="upper")]
CurrentLimit = Annotated[Series, SeriesOf(Quantity.RATIO, 0, "upper")]
Minimum = Annotated[Series, SeriesOf(Quantity.RATIO, bound="lower")]
Maximum = Annotated[Series, SeriesOf(Quantity.RATIO, bound="upper")]
MinLevel = Annotated[Series, SeriesOf(Quantity.RATIO, bound="lower", of_level=True)]
MaxLevel = Annotated[Series, SeriesOf(Quantity.RATIO, bound="upper", of_level=True)]
MinEnergy = Annotated[Series, SeriesOf(Quantity.RATIO, 0, "lower", of_level=True)]
MinTemperature = Annotated[
    Series, SeriesOf(Quantity.TEMPERATURE, _ABSOLUTE_ZERO_C, "lower", of_level=True)
]
MaxTemperature = Annotated[
    Series, SeriesOf(Quantity.TEMPERATURE, _ABSOLUTE_ZERO_C, "upper", of_level=True)
]
