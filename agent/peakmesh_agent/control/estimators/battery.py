"""A battery, whose `final_kwh` and `min_kwh` may fall due inside the window or after it."""

import math

import numpy as np

from peakmesh_agent.control.estimators.level import LevelEstimator
from peakmesh_agent.control.outlook import FORESIGHT_S
from peakmesh_agent.control.slots import Slots
from peakmesh_agent.control.state import EstimatorState
from peakmesh_agent.loads.base import Model
from peakmesh_agent.loads.battery import Battery
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_protocol.types import Vector

_DAY_S = 86400


class BatteryEstimator(LevelEstimator):
    """`final_kwh` is due when the config's horizon ends, and live, each time that it repeats.

    A window that ends at any other time must still leave something in the battery, or every plan
    would sell it all. With no `final_kwh` that is `initial_kwh`. With one it is what the battery
    holds now, up to `final_kwh`. A higher level that is due later adds the window's part of it.
    """

    def __init__(self, load: Battery, stored: EstimatorState, slots: Slots, now_s: float) -> None:
        super().__init__(load, stored, slots, load.sensor(), now_s)
        self._battery = load

    def _model_from(self, value: float, horizon: Horizon) -> Model:
        battery = self._battery.resumed(value)
        due_kwh = self._due_kwh(horizon)
        least_kwh = due_kwh[: horizon.slots].copy()
        kept_kwh = self._battery.initial_kwh
        if self._battery.final_kwh is not None:
            kept_kwh = min(battery.initial_kwh, self._battery.final_kwh)
        highest = int(due_kwh.argmax())
        need_kwh = (due_kwh[highest] - battery.initial_kwh) / battery.efficiency
        if highest >= horizon.slots and need_kwh > 0:
            due_s = horizon.slot_start(highest + 1).timestamp()
            part_kwh = self.outlook.due(horizon, due_s, need_kwh, battery.charge_max_kw).energy_kwh
            if part_kwh > 0:
                kept_kwh = max(kept_kwh, battery.initial_kwh + part_kwh * battery.efficiency)
        least_kwh[-1] = max(least_kwh[-1], kept_kwh)
        return battery.model_holding(horizon, least_kwh)

    def _due_kwh(self, window: Horizon) -> Vector:
        """The least at the end of each slot, from the window's first to as far as we look."""
        slots, battery = self._slots, self._battery
        start_s = window.start_utc.timestamp()
        count = min(math.ceil(FORESIGHT_S / slots.slot_s), slots.count - slots.at(start_s))
        ahead = window.moved(start_s, max(int(count), window.slots))
        due_kwh: Vector = np.minimum(battery.min_kwh.at_slot_ends(ahead), battery.capacity_kwh)
        if battery.final_kwh is None:
            return due_kwh
        period_s = _DAY_S * math.ceil(slots.home.slots * slots.slot_s / _DAY_S)
        since_end_s = ahead.edges_s()[1:] + slots.slot_s - slots.home.end_utc.timestamp() - 1e-3
        last_before = (since_end_s > 0) & (since_end_s % period_s < slots.slot_s)
        return np.where(last_before, due_kwh.clip(battery.final_kwh), due_kwh)
