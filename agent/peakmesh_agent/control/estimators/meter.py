"""A forecast of what no agent controls, which the meter's agent plans as its own load."""

import math
from datetime import datetime

import numpy as np

from peakmesh_agent.config.wiring import PHASES
from peakmesh_agent.control.estimators.base import Signal, StateEstimator
from peakmesh_agent.control.intervals import IntervalEnergy
from peakmesh_agent.control.slot_plan import SlotPlan
from peakmesh_agent.control.slots import Slots
from peakmesh_agent.control.state import EstimatorState
from peakmesh_agent.loads.base import Model
from peakmesh_agent.loads.fixed import Profile
from peakmesh_agent.loads.meter import Meter
from peakmesh_agent.timeseries.horizon import Horizon

_LEARNING = 0.3  # The weight of the latest day.
_ERRORS_KEPT = 96
_ERRORS_NEEDED = 4  # Until there are this many, the forecast is thought to be a quarter off.
_MOST_A_PER_KW = 10  # At 100 V.
_SURPRISE_H = 1  # Today's departure from the usual fades over about this long.


class MeterEstimator(StateEstimator):
    """The fast loop calls `learn` with the meter's reading less what the members draw."""

    def __init__(self, load: Meter, stored: EstimatorState, slots: Slots) -> None:
        super().__init__(load, stored, slots)
        self.signals = {
            "power_kw": Signal(low=-load.max_kw, high=load.max_kw),
            "import_kwh": Signal(low=0, high=1e12, optional=True),
            "peak_kw": Signal(low=0, high=load.max_kw, optional=True),
            "limit_kw": Signal(low=0, high=1e9, optional=True),
        }
        for phase in PHASES:
            for key, most in [(f"power_l{phase}_kw", 1), (f"current_l{phase}_a", _MOST_A_PER_KW)]:
                self.signals[key] = Signal(
                    low=-most * load.max_kw, high=most * load.max_kw, optional=True
                )
        self.max_kw = load.max_kw
        self._declared = load.power_kw
        self._power_kw: float | None = None
        self._rest = IntervalEnergy(slots.slot_s, slots.origin_s, self._end_slot)
        self._forecast_kw: dict[int, float] = {}  # For the last few slots.
        self._surprise_kw = 0.0  # How far the rest was from the usual, when it was last seen.
        self._surprise_s = 0.0

    @property
    def declared_peak_kw(self) -> float:
        return float(self._declared.values.max())

    @property
    def lowered_limit_kw(self) -> float | None:
        """As the grid's operator has last said. It holds until another comes."""
        return self._stored.limit_kw

    def observe(self, key: str, value: float, measured_s: float) -> None:
        if key == "power_kw":
            self._power_kw = value
        elif key == "limit_kw":
            self._stored.limit_kw = value

    def learn(self, rest_kw: float, now_s: float) -> None:
        self._rest.hold(rest_kw, now_s)

    def model(self, horizon: Horizon, now_s: float, power_kw: float) -> Model:
        slot_s = self._slots.slot_s
        starts_s = horizon.start_utc.timestamp() + slot_s * np.arange(horizon.slots)
        declared_kw = self._declared.on(horizon)
        forecast_kw = np.array(list(map(self._usual_kw, starts_s.tolist(), declared_kw.tolist())))
        rest = self._rest
        if rest.covered_s >= slot_s / 4:
            self._compare(rest.start_s, rest.energy_kw_s / rest.covered_s)
        hours_since = np.abs(starts_s - self._surprise_s) / 3600
        forecast_kw += self._surprise_kw * np.exp(-hours_since / _SURPRISE_H)
        slot = self._slots.at(starts_s[0])
        self._forecast_kw = {s: kw for s, kw in self._forecast_kw.items() if 0 < slot - s < 4}
        self._forecast_kw[slot] = float(forecast_kw[0])
        return Profile(forecast_kw)

    def can_keep(self, plan: SlotPlan, now_s: float, power_kw: float) -> bool:
        """A lowered limit has no known end, so each slot's plan assumes a later one."""
        return self.lowered_limit_kw is None and super().can_keep(plan, now_s, power_kw)

    def mean_kw(self, slot_start_s: float) -> float | None:
        """Of the rest, in this slot so far."""
        rest = self._rest
        seen = rest.start_s == slot_start_s and rest.covered_s
        return rest.energy_kw_s / rest.covered_s if seen else None

    def uncertainty_kw(self, forecast_kw: float) -> float:
        """How far off a forecast of this size may well be."""
        errors_kw = self._stored.errors_kw
        if len(errors_kw) < _ERRORS_NEEDED:
            return abs(forecast_kw) / 4
        return math.sqrt(sum(error_kw**2 for error_kw in errors_kw) / len(errors_kw))

    def state(self) -> dict[str, float]:
        return {} if self._power_kw is None else {"power_kw": self._power_kw}

    def _end_slot(self, start_s: float, energy_kw_s: float, covered_s: float) -> None:
        if covered_s < self._slots.slot_s / 2:
            return
        stored, rest_kw = self._stored, energy_kw_s / covered_s
        self._compare(start_s, rest_kw)
        key = self._keys(start_s)[0]
        usual_kw = stored.usual_kw.get(key, rest_kw)
        stored.usual_kw[key] = usual_kw + _LEARNING * (rest_kw - usual_kw)
        forecast_kw = self._forecast_kw.get(self._slots.at(start_s))
        if forecast_kw is not None:
            stored.errors_kw = [*stored.errors_kw[1 - _ERRORS_KEPT :], rest_kw - forecast_kw]

    def _compare(self, start_s: float, rest_kw: float) -> None:
        declared_kw = float(self._declared.on(self._slots.home.moved(start_s, 1))[0])
        self._surprise_kw = rest_kw - self._usual_kw(start_s, declared_kw)
        self._surprise_s = start_s

    def _keys(self, time_s: float) -> list[str]:
        """This kind of day first, then the other."""
        local = datetime.fromtimestamp(time_s, self._slots.home.zone)
        kinds = ["weekend", "weekday"] if local.weekday() >= 5 else ["weekday", "weekend"]
        return [f"{kind} {local:%H:%M}" for kind in kinds]

    def _usual_kw(self, time_s: float, declared_kw: float) -> float:
        usual = self._stored.usual_kw
        return next((usual[key] for key in self._keys(time_s) if key in usual), declared_kw)
