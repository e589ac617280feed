"""A stationary battery."""

from typing import Self

import numpy as np
from pydantic import Field

from peakmesh_agent.loads.base import Amount, Load, Sensor
from peakmesh_agent.loads.storage import Storage
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.series import MinEnergy, Series
from peakmesh_protocol.types import Vector

_MOST_OVERFULL = 1.05  # A reading may be this many times the capacity, and still be believed.
_EMPTY = Series(np.array([0]))  # Not 0.0, which would change the fingerprints of stored plans.


class Battery(Load):
    """Stored energy moves by Δ·η·p while charging and by Δ·p/η while discharging."""

    capacity_kwh: Amount
    initial_kwh: Amount
    min_kwh: MinEnergy = _EMPTY
    final_kwh: Amount | None = Field(None, description="The least at the end; default initial_kwh")
    charge_max_kw: Amount
    discharge_max_kw: Amount
    efficiency: float = Field(1, ge=0.01, le=1, description="Each way, as a fraction")

    def model(self, horizon: Horizon) -> Storage:
        asked = {
            "initial_kwh": self.initial_kwh,
            "min_kwh": self.min_kwh.highest_given(),
            "final_kwh": self.final_kwh or 0,
        }
        for key, value in asked.items():
            if value > self.capacity_kwh:
                raise ValueError(
                    f"{key} {value:g} is above capacity_kwh {self.capacity_kwh:g}: "
                    "give it in kWh, at most the capacity"
                )
        least_kwh = np.zeros(horizon.slots)
        least_kwh[-1] = self._least_final_kwh()
        return self.model_holding(horizon, least_kwh)

    def model_holding(self, horizon: Horizon, least_kwh: Vector) -> Storage:
        """With this at each slot's end, beside `min_kwh` and in place of `final_kwh`."""
        low = np.minimum(self.min_kwh.at_slot_ends(horizon), self.capacity_kwh)
        under_at_start_kwh = float(low.min()) - self.initial_kwh
        return Storage(
            initial=self.initial_kwh,
            retention=1,
            gain=np.full(horizon.slots, horizon.slot_h * self.efficiency),
            drift=np.zeros(horizon.slots),
            low=np.maximum(low, least_kwh),
            high=np.full(horizon.slots, float(self.capacity_kwh)),
            power_max_kw=np.full(horizon.slots, float(self.charge_max_kw)),
            discharge_max_kw=self.discharge_max_kw,
            discharge_gain=horizon.slot_h / self.efficiency,
            shortfall=under_at_start_kwh,
            state="stored_kwh",
            unit="kWh",
        )

    def sensor(self) -> Sensor:
        return Sensor("stored_kwh", self.initial_kwh, 0, _MOST_OVERFULL * self.capacity_kwh)

    def resumed(self, state: float) -> Self:
        final_kwh = self._least_final_kwh()
        stored_kwh = min(max(state, 0), self.capacity_kwh)
        return self.model_copy(update={"initial_kwh": stored_kwh, "final_kwh": final_kwh})

    def _least_final_kwh(self) -> float:
        return self.initial_kwh if self.final_kwh is None else self.final_kwh
