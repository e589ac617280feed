"""A room, a tank or a cold store: one resistance and one capacity."""

import math
from typing import Literal, Self

from pydantic import Field, model_validator

from peakmesh_agent.loads.bands import band
from peakmesh_agent.loads.base import Celsius, Positive, Sensor
from peakmesh_agent.loads.storage import Storage
from peakmesh_agent.loads.switchable import Switchable
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.series import (
    Efficiency,
    MaxTemperature,
    MinTemperature,
    Power,
    PowerLimit,
    Series,
    Temperature,
)
from peakmesh_agent.timeseries.steps import Bound

_LEAST_RETENTION = 1e-12  # `Storage` divides by it.
_HOTTEST_AMBIENT_C = 60  # More is probably in another unit.
_BELIEVABLE_MARGIN_C = 30  # A reading further outside the band is a sensor's fault.


class Thermal(Switchable):
    """T[s+1] = a·T[s] + (1−a)·(ambient + R·(gain ± cop·p)), with a = exp(−Δ/RC)."""

    mode: Literal["heat", "cool"] = "heat"
    power_max_kw: PowerLimit = Field(description="Electrical power")
    cop: Efficiency = Field(Series.constant(1), description="Heat moved per unit of electricity")
    resistance_c_per_kw: Positive = Field(description="R: degrees above ambient per kW of heat")
    capacity_kwh_per_c: Positive = Field(description="C: heat stored per degree")
    initial_c: Celsius
    min_c: MinTemperature = Field(description="Binds the temperature at each slot's end")
    max_c: MaxTemperature
    ambient_c: Temperature
    heat_gain_kw: Power = Field(Series.constant(0), description="Sun, people; negative for losses")

    @model_validator(mode="after")
    def _can_run(self) -> Self:
        return self.check_power_min("power_max_kw", float(self.power_max_kw.values.max()))

    def model(self, horizon: Horizon) -> Storage:
        keys = ("min_c", "max_c")
        first: Bound = "lower" if self.mode == "heat" else "upper"
        low, high = band(keys, self.min_c, self.max_c, horizon, of_level=True, first=first)
        middle_c = (self.min_c.on(horizon) + self.max_c.on(horizon)) / 2
        resistance = self.resistance_c_per_kw
        sign = 1 if self.mode == "heat" else -1
        leak = -math.expm1(-horizon.slot_h / (resistance * self.capacity_kwh_per_c))
        forcing = self.ambient_c.on(horizon) + resistance * self.heat_gain_kw.on(horizon)
        return self.storage(
            horizon,
            initial=sign * self.initial_c,
            retention=max(1 - leak, _LEAST_RETENTION),
            gain=leak * resistance * self.cop.on(horizon),
            drift=sign * leak * forcing,
            low=low if sign > 0 else -high,
            high=high if sign > 0 else -low,
            power_max_kw=self.power_max_kw.on(horizon),
            baseline_level=sign * middle_c.clip(low, high),
            state="temperature_c",
            sign=sign,
            unit="°C",
        )

    def warnings(self, horizon: Horizon) -> list[str]:
        hottest = self.ambient_c.on(horizon).max()
        if hottest > _HOTTEST_AMBIENT_C:
            return [f"ambient_c reaches {hottest:g}: is it in °F or kelvin? Give it in °C"]
        return super().warnings(horizon)

    def sensor(self) -> Sensor:
        return Sensor(
            "temperature_c",
            self.initial_c,
            float(self.min_c.values.min()) - _BELIEVABLE_MARGIN_C,
            float(self.max_c.values.max()) + _BELIEVABLE_MARGIN_C,
        )

    def resumed(self, state: float) -> Self:
        return self.model_copy(update={"initial_c": state})
