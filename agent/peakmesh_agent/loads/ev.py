"""A car that needs an amount of energy before it leaves."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from peakmesh_agent.loads.base import Amount
from peakmesh_agent.loads.storage import Storage
from peakmesh_agent.loads.switchable import Switchable
from peakmesh_agent.timeseries.horizon import Horizon, Moment


class Ev(Switchable):
    """Σ p·Δ = energy, with p at most power_max_kw times the share of the slot plugged in."""

    power_max_kw: Amount
    arrival: Moment
    departure: Moment
    energy_kwh: Amount = Field(description="To be drawn from the grid within the horizon")

    @model_validator(mode="after")
    def _can_run(self) -> Self:
        return self.check_power_min("power_max_kw", self.power_max_kw)

    def model(self, horizon: Horizon) -> Storage:
        arrival = horizon.to_utc(self.arrival, "arrival")
        if horizon.to_utc(self.departure, "departure") <= arrival:
            raise ValueError(
                f"departure {self.departure.isoformat()} is not after arrival "
                f"{self.arrival.isoformat()}: check the date, as an overnight stay ends a day later"
            )
        slots = np.arange(horizon.slots)
        plugged_from = np.maximum(slots, horizon.position(self.arrival))
        plugged_until = np.minimum(slots + 1, horizon.position(self.departure))
        plugged_share = (plugged_until - plugged_from).clip(0, 1)
        low = np.full(horizon.slots, -np.inf)
        high = np.full(horizon.slots, np.inf)
        low[-1] = high[-1] = self.energy_kwh
        return self.storage(
            horizon,
            initial=0,
            retention=1,
            gain=np.full(horizon.slots, horizon.slot_h),
            drift=np.zeros(horizon.slots),
            low=low,
            high=high,
            power_max_kw=self.power_max_kw * plugged_share,
            baseline_level=np.full(horizon.slots, self.energy_kwh),
            unit="kWh",
        )

    def warnings(self, horizon: Horizon) -> list[str]:
        arrival = horizon.position(self.arrival)
        departure = horizon.position(self.departure)
        if departure <= 0 or arrival >= horizon.slots:
            return ["the stay lies outside the horizon, so it gets no energy: check the dates"]
        if arrival < 0 or departure > horizon.slots:
            return ["the stay crosses an end of the horizon; all of energy_kwh is planned inside"]
        return super().warnings(horizon)
