"""The temperature of a room or a tank, or the energy in a battery."""

import math

from peakmesh_agent.control.estimators.base import (
    Flexibility,
    Signal,
    StateEstimator,
    stored_value,
)
from peakmesh_agent.control.slot_plan import SlotPlan
from peakmesh_agent.control.slots import Slots
from peakmesh_agent.control.state import Estimate, EstimatorState
from peakmesh_agent.loads.base import Load, Model, Sensor
from peakmesh_agent.loads.slot_physics import SlotPhysics
from peakmesh_agent.loads.storage import Storage
from peakmesh_agent.timeseries.horizon import Horizon


class LevelEstimator(StateEstimator):
    """Takes each reading as it is, and carries it forward by the model and the power drawn."""

    controllable = True

    def __init__(
        self, load: Load, stored: EstimatorState, slots: Slots, sensor: Sensor, now_s: float
    ) -> None:
        super().__init__(load, stored, slots)
        self.signals = {sensor.key: Signal(low=sensor.low, high=sensor.high)}
        self._key = sensor.key
        self._value = stored_value(stored.estimate, now_s) if stored.estimate else sensor.initial
        self._physics_of: dict[int, SlotPhysics] = {}

    def observe(self, key: str, value: float, measured_s: float) -> None:
        self._value = value

    def advance(self, from_s: float, to_s: float, power_kw: float) -> None:
        self._value = self._after(from_s, to_s, power_kw)

    def model(self, horizon: Horizon, now_s: float, power_kw: float) -> Model:
        start_s = horizon.start_utc.timestamp()
        from_s = max(now_s, start_s - self._slots.slot_s)
        value = self._after(from_s, start_s, power_kw) if from_s < start_s else self._value
        model = self._model_from(value, horizon)
        self._keep_physics(self._slots.at(start_s), model)
        return model

    def flexibility(self, plan: SlotPlan, now_s: float) -> Flexibility:
        physics = self._physics(self._slots.at(now_s))
        slot_s = self._slots.slot_s
        left = (plan.end_s - now_s) / slot_s
        least_kw, most_kw = physics.power_range_kw(self._value, left)
        leaks = physics.retention < 1  # Energy that would leak away is not worth having early.
        return Flexibility(
            min_kw=-physics.discharge_max_kw,
            max_kw=physics.power_max_kw,
            from_s=plan.start_s,
            until_s=plan.end_s,
            least_kwh=least_kw * left * slot_s / 3600,
            most_kwh=most_kw * left * slot_s / 3600,
            planned_kwh=float(plan.wanted_kw[0]) * slot_s / 3600,
            spare_kwh=0 if leaks else plan.later_at_no_better_price_kwh,
            slack_s=physics.idle_slots(self._value) * slot_s,
        )

    def remember(self, plan: SlotPlan, now_s: float) -> None:
        expected = self._after(plan.start_s, plan.end_s, float(plan.wanted_kw[0]))
        knots = [(max(plan.start_s, now_s), self._value), (plan.end_s, expected)]
        self._stored.estimate = Estimate(knots=knots if math.isfinite(expected) else knots[:1])

    def state(self) -> dict[str, float]:
        return {self._key: self._value}

    def _model_from(self, value: float, horizon: Horizon) -> Model:
        return self.load.resumed(value).model(horizon)

    def _after(self, from_s: float, to_s: float, power_kw: float) -> float:
        physics = self._physics(self._slots.at(from_s))
        return physics.state_after(self._value, power_kw, (to_s - from_s) / self._slots.slot_s)

    def _physics(self, slot: int) -> SlotPhysics:
        if slot not in self._physics_of:
            self._keep_physics(slot, self._model_from(self._value, self._slots.window(slot)))
        return self._physics_of[slot]

    def _keep_physics(self, slot: int, model: Model) -> None:
        assert isinstance(model, Storage)  # `read_load` has made sure of it.
        near = {kept: each for kept, each in self._physics_of.items() if abs(kept - slot) == 1}
        self._physics_of = near | {slot: model.first_slot()}
