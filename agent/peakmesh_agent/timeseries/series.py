"""A value for every slot: one number, a list, a daily or weekly pattern, a file or a feed."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import numpy as np
from pydantic import GetCoreSchemaHandler
from pydantic_core import CoreSchema, core_schema

from peakmesh_agent.timeseries.feed_spec import FeedSpec
from peakmesh_agent.timeseries.files.spec import FileSeries, Quantity
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.pattern import Pattern
from peakmesh_agent.timeseries.steps import Bound, from_its_start
from peakmesh_protocol.types import Vector

if TYPE_CHECKING:
    from peakmesh_agent.timeseries.changing import ChangingSeries

FOR_LIVE_AGENT = {"live": True}  # The context for `model_dump` that keeps feeds as feeds.
PRICE_FILES = "price-files.json"  # Beside a live agent's config; see `price_files`.
LARGEST = 1e9  # Far beyond any real value, and safe in the fixed point of fleet-wide sums.
_ABSOLUTE_ZERO_C = -273.15


@dataclass
class Context:
    """What validation needs to know, and what it has to tell besides errors."""

    horizon: Horizon
    base: Path
    understood: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # Feeds, and live, files of prices, each with the place that names it.
    changing: list[tuple[str, "ChangingSeries"]] = field(default_factory=list)
    live: bool = False  # The config has a [live] table.
    is_live_agent: bool = False  # It is also an agent's own, so feeds are fetched once that runs.
    in_shared_tables: bool = False
    # Handed in, so that nothing which only uses series depends on the network.
    read_feed: "Callable[[dict[str, Any], SeriesOf, Context, str], Series] | None" = None

    @contextmanager
    def labelled(self, label: str) -> Iterator[None]:
        """Readers of series do not know which table they read for, so its label is added here."""
        earlier = [(remarks, len(remarks)) for remarks in (self.understood, self.warnings)]
        first_changing = len(self.changing)
        yield
        added = self.changing[first_changing:]
        self.changing[first_changing:] = [(f"{label}: {key}", series) for key, series in added]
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

    # If its values may turn out to be anything, a load must bear with them and not refuse them.
    changes: ClassVar[bool] = False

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

    def in_handshake(self, horizon: Horizon) -> tuple[str, Vector]:
        """What agents compare: where the values come from, if that matters, and the values."""
        if self.pattern is not None:  # As agents of format 1 describe it.
            return "", self.pattern.at_middles(horizon)
        return "", self.on(horizon)

    def to_live_table(self) -> Any:
        """For a live agent, which fetches feeds itself."""
        return self.to_table()

    def to_table(self) -> Any:
        """As a fleet file would give it, with a file's values written out."""
        if self.pattern is not None:
            return self.pattern.model_dump(exclude_none=True)
        return self.values[0].item() if self.horizon is None else self.values.tolist()


def _dump(series: Series, info: core_schema.SerializationInfo) -> Any:
    return series.to_live_table() if info.context == FOR_LIVE_AGENT else series.to_table()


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
                float | list[float] | FileSeries | Pattern | FeedSpec
            ),
            serialization=core_schema.plain_serializer_function_ser_schema(_dump, info_arg=True),
        )

    def read(self, value: object, context: Context, key: str) -> Series:
        horizon = context.horizon
        if isinstance(value, dict) and ("daily" in value or "weekly" in value):
            pattern = Pattern.model_validate(value)
            self.check(pattern.levels())
            return Series(pattern.on(horizon, self.bound), horizon, pattern, self.bound)
        if isinstance(value, dict):
            return self._read_table(value, context, key)
        if isinstance(value, np.ndarray | np.number):
            value = value.tolist()
        if not isinstance(value, list | tuple):
            return Series(self.check([value]))
        if len(value) != horizon.slots:
            raise ValueError(
                f"has {len(value)} values for {horizon.slots} slots of {horizon.slot_minutes:g} "
                "minutes: give one per slot, or a single number"
            )
        listed = Series(self.check(list(value)), horizon)
        may_run_out = context.is_live_agent and self.quantity == Quantity.PRICE
        if may_run_out and (context.base / PRICE_FILES).exists():
            from peakmesh_agent.timeseries.price_files import with_stored_dates

            return with_stored_dates(listed, self, context, key)
        return listed

    def _read_table(self, table: dict[str, Any], context: Context, key: str) -> Series:
        """The readers of files are imported only by a config that names one."""
        if "feed" in table or (table.get("watch") is True and context.live):
            if context.read_feed is None:
                raise ValueError("a feed has no place here: give numbers, a pattern or a file")
            return context.read_feed(table, self, context, key)
        spec = FileSeries.model_validate(table)
        if spec.estimate is not None and not spec.watch:
            raise ValueError("has an estimate, which is for a file with watch = true: remove it")
        from peakmesh_agent.timeseries.files.series import read_series

        reading = read_series(
            spec, context.base, context.horizon, self.quantity, self.bound, of_level=self.of_level
        )
        context.understood.append(f"{key}: {reading.understood}")
        context.warnings += [f"{key}: {warning}" for warning in reading.warnings]
        listed = Series(self.check(reading.values.tolist()), context.horizon)
        if context.live and self.quantity == Quantity.PRICE and spec.step_minutes is None:
            from peakmesh_agent.timeseries.price_files import running_out

            known = reading.levels.known()
            scaled = replace(known, values=known.values * spec.scale)
            return running_out(listed, scaled, spec.file, self, context, key)
        return listed

    def check(self, values: list[Any], name: str = "") -> Vector:
        for at, value in enumerate(values, 1):
            if isinstance(value, bool) or not isinstance(value, int | float):
                fix = "give a number, a list with one per slot, or a table that names a file"
            elif isinstance(value, float) and not math.isfinite(value):
                fix = "give a finite number"
            elif not self.least <= value <= LARGEST:
                fix = f"give a number from {self.least:g} to {LARGEST:g}"
            else:
                continue
            place = f"value {at} " if len(values) > 1 else name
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
