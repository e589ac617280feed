"""A stationary battery."""

from typing import Self

import numpy as np
from pydantic import Field

from peakmesh_agent.loads.base import Amount, Load, Sensor
from peakmesh_agent.loads.storage import Storage
from peakmesh_agent.timeseries.horizon import Horizon

_MOST_OVERFULL = 1.05  # A reading may be this many times the capacity, and still be believed.


class Battery(Load):
    """Stored energy moves by Δ·η·p while charging and by Δ·p/η while discharging."""

    capacity_kwh: Amount
    initial_kwh: Amount
    min_kwh: Amount = 0
    final_kwh: Amount | None = Field(None, description="The least at the end; default initial_kwh")
    charge_max_kw: Amount
    discharge_max_kw: Amount
    efficiency: float = Field(1, ge=0.01, le=1, description="Each way, as a fraction")

    def model(self, horizon: Horizon) -> Storage:
        for key in ("initial_kwh", "min_kwh", "final_kwh"):
            value = getattr(self, key) or 0
            if value > self.capacity_kwh:
                raise ValueError(
                    f"{key} {value:g} is above capacity_kwh {self.capacity_kwh:g}: "
                    "give it in kWh, at most the capacity"
                )
        low = np.full(horizon.slots, float(self.min_kwh))
        low[-1] = max(self.min_kwh, self._least_final_kwh())
        return Storage(
            initial=self.initial_kwh,
            retention=1,
            gain=np.full(horizon.slots, horizon.slot_h * self.efficiency),
            drift=np.zeros(horizon.slots),
            low=low,
            high=np.full(horizon.slots, float(self.capacity_kwh)),
            power_max_kw=np.full(horizon.slots, float(self.charge_max_kw)),
            discharge_max_kw=self.discharge_max_kw,
            discharge_gain=horizon.slot_h / self.efficiency,
            shortfall=self.min_kwh - self.initial_kwh,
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
