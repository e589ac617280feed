"""An electric water heater, in the units on its label."""

from typing import Self

from pydantic import Field, model_validator

from peakmesh_agent.loads.base import Amount, Celsius, Positive, Sensor
from peakmesh_agent.loads.storage import Storage
from peakmesh_agent.loads.switchable import Switchable
from peakmesh_agent.loads.thermal import Thermal
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.series import (
    Efficiency,
    MaxTemperature,
    MinTemperature,
    Series,
    Temperature,
    Volume,
)

KWH_PER_LITRE_C = 4.186 / 3600
LABEL_RISE_C = 45  # Standing loss is rated with the water at 65 °C in a room at 20 °C.
_HOTTEST_READING_C = 110


class WaterHeater(Switchable):
    """A fully mixed tank: a thermal load whose draws take heat away."""

    volume_l: Positive
    power_kw: Amount = Field(description="Electrical power of the element or heat pump")
    standing_loss_kwh_per_day: Positive = Field(description="At 45 °C above the room")
    initial_c: Celsius
    min_c: MinTemperature
    max_c: MaxTemperature
    draw_l: Volume = Field(Series.constant(0), description="Litres drawn in each slot, at draw_c")
    draw_c: Celsius = Field(50, description="The temperature that draw_l is counted at")
    inlet_c: Temperature = Series.constant(10)
    ambient_c: Temperature = Series.constant(20)
    cop: Efficiency = Series.constant(1)

    @model_validator(mode="after")
    def _can_run(self) -> Self:
        return self.check_power_min("power_kw", self.power_kw)

    def model(self, horizon: Horizon) -> Storage:
        inlet_c = self.inlet_c.on(horizon)
        if inlet_c.max() >= self.draw_c and not self.inlet_c.changes:
            raise ValueError(
                f"inlet_c {inlet_c.max():g} is not below draw_c {self.draw_c:g}: "
                "give the cold water's temperature in °C"
            )
        drawn_kwh = self.draw_l.on(horizon) * KWH_PER_LITRE_C * (self.draw_c - inlet_c).clip(0)
        return Thermal.model_construct(
            name=self.name,
            kind="thermal",
            power_max_kw=Series.constant(self.power_kw),
            cop=self.cop,
            resistance_c_per_kw=LABEL_RISE_C * 24 / self.standing_loss_kwh_per_day,
            capacity_kwh_per_c=self.volume_l * KWH_PER_LITRE_C,
            initial_c=self.initial_c,
            min_c=self.min_c,
            max_c=self.max_c,
            ambient_c=self.ambient_c,
            heat_gain_kw=Series(-drawn_kwh / horizon.slot_h, horizon),
            **self.switching_keys(),
        ).model(horizon)

    def warnings(self, horizon: Horizon) -> list[str]:
        loss = self.standing_loss_kwh_per_day
        most_believable = 10 + self.volume_l / 50  # Several times a real tank's.
        if loss > most_believable:
            return [
                f"standing_loss_kwh_per_day is {loss:g}: if the label gives W, multiply by 0.024"
            ]
        return super().warnings(horizon)

    def sensor(self) -> Sensor:
        return Sensor("temperature_c", self.initial_c, 0, _HOTTEST_READING_C)

    def resumed(self, state: float) -> Self:
        return self.model_copy(update={"initial_c": state})
