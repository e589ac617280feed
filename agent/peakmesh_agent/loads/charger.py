"""A charge point at which any car may turn up."""

from datetime import datetime
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from peakmesh_agent.loads.base import Positive
from peakmesh_agent.loads.ev import Ev
from peakmesh_agent.loads.fixed import Profile
from peakmesh_agent.loads.switchable import Switchable
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.past_charging import History


class Charger(Switchable):
    """It is empty until its device reports a car, which is then planned as an `ev`."""

    power_max_kw: Positive
    energy_kwh: Positive = Field(20, description="What a car needs, unless its driver says")
    stay_hours: float = Field(
        8, ge=0.01, le=1000, description="How long a car stays, unless its driver says"
    )
    history: History | None = Field(
        None, description="A table of this charger's past sessions, to start learning from"
    )

    @model_validator(mode="after")
    def _can_run(self) -> Self:
        return self.check_power_min("power_max_kw", self.power_max_kw)

    def model(self, horizon: Horizon) -> Profile:
        return Profile(np.zeros(horizon.slots))

    def car(self, arrival: datetime, departure: datetime) -> Ev:
        """A car at this charger. The keys that the two kinds share carry over."""
        shared = {key: value for key, value in self if key in Ev.model_fields}
        return Ev.model_construct(**shared, arrival=arrival, departure=departure)
