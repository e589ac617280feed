"""The site's meter: slot averages for the bill, and a forecast of what no agent controls."""

from collections.abc import Callable
from datetime import datetime

import numpy as np

from peakmesh_agent.control.estimators import EstimatorState, StateEstimator
from peakmesh_agent.loads.base import Model
from peakmesh_agent.loads.fixed import Profile
from peakmesh_agent.loads.meter import Meter
from peakmesh_agent.timeseries.horizon import Horizon

_LEARNING = 0.3  # The weight of the latest day.
_ERRORS_KEPT = 96
_SURPRISE_H = 1  # Today's departure from the usual fades over about this long.


class MeterEstimator(StateEstimator):
    """A reading holds until the next, for a slot's length at most."""

    def __init__(
        self,
        load: Meter,
        belief: EstimatorState,
        home: Horizon,
        origin_s: float,
        on_slot: Callable[[float, float], None],  # A finished slot's start, and its average.
    ) -> None:
        super().__init__(load, belief)
        self.signals = {"power_kw": (-load.max_kw, load.max_kw)}
        self._meter, self._zone, self._on_slot = load, home.zone, on_slot
        self._slot_s, self._origin_s = home.slot_minutes * 60, origin_s
        self._held: tuple[float, float] | None = None
        self._slot, self._kw_s, self._covered_s = -1, 0.0, 0.0
        self._expected: dict[int, tuple[float, float]] = {}  # The agents' power, and the rest's.
        self._home, self._first_kw = home, 0.0
        self._surprise = 0.0, 0.0  # When the rest was last seen, and how far from the usual.

    def observe(self, key: str, value: float, at_s: float) -> None:
        if self._held is not None:
            since_s, held_kw = self._held
            if since_s - self._slot_s < at_s < since_s:
                return
            until_s = min(at_s, since_s + self._slot_s)
            while since_s < until_s:
                self._enter(self._slot_at(since_s))
                step_s = min(until_s, self._origin_s + (self._slot + 1) * self._slot_s) - since_s
                self._kw_s += held_kw * step_s
                self._covered_s += step_s
                since_s += max(step_s, 1e-3)
        self._enter(self._slot_at(at_s))
        self._held = at_s, value

    def expect(self, horizon: Horizon, controlled_kw: float | None) -> None:
        """What the agents will draw in the first slot; None if we do not know all of it."""
        slot = self._slot_at(horizon.start_utc.timestamp())
        self._expected = {s: both for s, both in self._expected.items() if 0 < slot - s < 4}
        if controlled_kw is not None:
            self._expected[slot] = controlled_kw, self._first_kw

    def model(self, horizon: Horizon) -> Model:
        starts_s = horizon.start_utc.timestamp() + self._slot_s * np.arange(horizon.slots)
        given_kw = self._meter.power_kw.on(horizon).tolist()
        forecast_kw = np.array(list(map(self._usual_kw, starts_s.tolist(), given_kw)))
        if self._covered_s >= self._slot_s / 4:
            self._compare()
        then_s, surprise_kw = self._surprise
        forecast_kw += surprise_kw * np.exp(-np.abs(starts_s - then_s) / 3600 / _SURPRISE_H)
        self._first_kw = float(forecast_kw[0])
        return Profile(forecast_kw + self.caution_kw)

    @property
    def caution_kw(self) -> float:
        """The second worst recent error. Without it, each error would raise the billed peak."""
        return max([0.0, *sorted(self.belief.errors_kw)[-2:-1]])

    def state(self) -> dict[str, float]:
        return {"power_kw": self._held[1]} if self._held else {}

    @property
    def _start_s(self) -> float:
        return self._origin_s + self._slot * self._slot_s

    @property
    def _average_kw(self) -> float:
        return self._kw_s / self._covered_s

    def _slot_at(self, time_s: float) -> int:
        return int((time_s - self._origin_s + 1e-4) // self._slot_s)

    def _enter(self, slot: int) -> None:
        if slot == self._slot:
            return
        if self._covered_s >= self._slot_s / 2:
            # The unseen part counts as nothing: a floor that is too high would cost real money.
            self._on_slot(self._start_s, self._kw_s / self._slot_s)
            if (rest_kw := self._compare()) is not None:
                belief, key = self.belief, self._keys(self._start_s)[0]
                usual_kw = belief.usual_kw.get(key, rest_kw)
                belief.usual_kw[key] = usual_kw + _LEARNING * (rest_kw - usual_kw)
                error_kw = rest_kw - self._expected[self._slot][1]
                belief.errors_kw = [*belief.errors_kw[1 - _ERRORS_KEPT :], error_kw]
        self._slot, self._kw_s, self._covered_s = slot, 0, 0

    def _compare(self) -> float | None:
        """The rest's power in the running slot, if we know what the agents drew."""
        if self._slot not in self._expected:
            return None
        rest_kw = self._average_kw - self._expected[self._slot][0]
        given_kw = self._meter.power_kw.on(self._home.moved(self._start_s, 1))[0]
        self._surprise = self._start_s, rest_kw - self._usual_kw(self._start_s, float(given_kw))
        return rest_kw

    def _keys(self, time_s: float) -> list[str]:
        """This kind of day first, then the other."""
        local = datetime.fromtimestamp(time_s, self._zone)
        kinds = ["weekend", "weekday"] if local.weekday() >= 5 else ["weekday", "weekend"]
        return [f"{kind} {local:%H:%M}" for kind in kinds]

    def _usual_kw(self, time_s: float, given_kw: float) -> float:
        usual = self.belief.usual_kw
        return next((usual[key] for key in self._keys(time_s) if key in usual), given_kw)
