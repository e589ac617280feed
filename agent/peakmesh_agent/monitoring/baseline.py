"""What a live load would be drawing if it had never been controlled.

A replan starts from the controlled state, so its own uncontrolled power would flatter us: a car
that we hold back would count at full power in every slot, though it would long have been full.
"""

import math

import numpy as np

from peakmesh_agent.loads.appliance import Appliance
from peakmesh_agent.loads.base import Load, Model
from peakmesh_agent.loads.charger import Charger
from peakmesh_agent.loads.ev import Ev
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_protocol.types import Vector


class Baseline:
    def __init__(self, load: Load) -> None:
        self._load = load
        self._level: float | None = None  # Of a load with a sensor.
        self._ahead_kwh = 0.0  # Of a car: how much more it would have by now.
        self._arrival_s: float | None = None

    def advance(
        self, horizon: Horizon, model: Model, drawn_kw: float, arrival_s: float | None
    ) -> Vector:
        """The uncontrolled power over this horizon. Call it once for each slot.

        `arrival_s` is when the car came, or when the appliance was loaded.
        """
        if isinstance(self._load, Appliance) and arrival_s is not None:
            start = (arrival_s - horizon.start_utc.timestamp()) / 60 / horizon.slot_minutes
            return self._load.run_kw(horizon, math.ceil(start))
        if isinstance(self._load, Ev | Charger):
            if arrival_s != self._arrival_s:
                self._ahead_kwh, self._arrival_s = 0, arrival_s
            filled_kwh = model.uncontrolled_kw().cumsum() * horizon.slot_h
            filled_kwh = np.minimum(filled_kwh, max(filled_kwh[-1] - self._ahead_kwh, 0))
            power_kw: Vector = np.diff(filled_kwh, prepend=0) / horizon.slot_h
            self._ahead_kwh += (float(power_kw[0]) - drawn_kw) * horizon.slot_h
            return power_kw
        if self._level is not None:
            model = self._load.resumed(self._level).model(horizon)
        power_kw = model.uncontrolled_kw()
        if self._load.sensor():
            self._level = model.state_after(float(power_kw[0]))
        return power_kw
