"""Whether a car is at a charger, what it still needs, and when it leaves."""

import math
from abc import ABC, abstractmethod
from collections import deque

import numpy as np

from peakmesh_agent.control.estimators.arrivals import ArrivalForecast
from peakmesh_agent.control.estimators.base import (
    Flexibility,
    Signal,
    StateEstimator,
    stored_value,
)
from peakmesh_agent.control.estimators.stay_history import StayHistory
from peakmesh_agent.control.slot_plan import SlotPlan
from peakmesh_agent.control.slots import Slots
from peakmesh_agent.control.state import Estimate, EstimatorState, Stay
from peakmesh_agent.loads.base import Model, Shortfall
from peakmesh_agent.loads.charger import Charger
from peakmesh_agent.loads.ev import Ev
from peakmesh_agent.loads.fixed import Profile
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_protocol.types import Vector

_FRESH_S = 900  # A car's need or departure that comes this long before its plug-in belongs to it.
_FULL_KWH = 1e-9
_MISSED_KWH = 0.1  # Less than this is no shortfall worth telling a driver of.
_BEHIND_KWH = 0.5  # The fast loop makes up for this much that a plan lacks.
# A car that waits until it has no slack cannot catch up, so it aims this many response times early.
_EARLY_RESPONSES = 6


class CarEstimator(StateEstimator, ABC):
    """What an `ev` and a `charger` share. They differ in what they assume of a new car."""

    controllable = True
    likes_to_be_early = True
    longest_stay_s = 60 * 86400

    def __init__(
        self, load: Ev | Charger, stored: EstimatorState, slots: Slots, now_s: float
    ) -> None:
        super().__init__(load, stored, slots)
        self.signals = {
            "plugged": Signal(low=0, high=1),
            "energy_kwh": Signal(low=0, high=2000),
            "departure": Signal(low=0, high=1e10),
        }
        self._max_kw = load.power_max_kw
        self._need_kwh = stored_value(stored.estimate, now_s) if stored.estimate else 0
        self._rate_kw = load.power_max_kw  # The most that this car really draws.
        self._said: dict[str, tuple[float, float]] = {}  # Each signal's last value, and when.
        self._now_s = now_s
        self._drawn_kwh = stored.drawn_kwh
        self._drawn_by: deque[tuple[float, float]] = deque(maxlen=120)  # Every 30 s or so.
        self._history = StayHistory(stored.days, slots.home.zone)
        self._arrivals = ArrivalForecast(self._history, slots, load.power_max_kw)

    @property
    def needs_no_plan(self) -> bool:
        return not self.load.runs_in_blocks

    def rated_kw(self, model: Model) -> float:
        """The config's model has no car, or one whose stay may be long past."""
        return self._max_kw

    def observe(self, key: str, value: float, measured_s: float) -> None:
        if key == "plugged":
            self._plug(value >= 0.5, measured_s)
            return
        # A car's maker may be asked for its charge only now and then, and a bridge sends the last
        # answer again meanwhile. Believing it would forget all that was charged since.
        repeated = key == "energy_kwh" and key in self._said and self._said[key][0] == value
        self._said[key] = value, measured_s
        if not repeated:
            self._apply(key, value, measured_s)

    def advance(self, from_s: float, to_s: float, power_kw: float) -> None:
        if not self._drawn_by or from_s - self._drawn_by[-1][0] >= 30:
            self._drawn_by.append((from_s, self._drawn_kwh))
        energy_kwh = max(power_kw, 0) * (to_s - from_s) / 3600
        self._drawn_kwh += energy_kwh
        self._need_kwh = max(self._need_kwh - energy_kwh, 0)
        self._now_s = to_s

    def model(self, horizon: Horizon, now_s: float, power_kw: float) -> Model:
        start_s = horizon.start_utc.timestamp()
        end_s = horizon.end_utc.timestamp()
        stay = self._stay(start_s + self._slots.slot_s)
        need_kwh = self._need_kwh - max(power_kw, 0) * max(start_s - now_s, 0) / 3600
        if stay is None or need_kwh <= _FULL_KWH:
            return Profile(np.zeros(horizon.slots))
        arrival_s = max(stay.arrival_s, start_s)
        departure_s = stay.departure_s
        if self._stored.plugged and departure_s <= arrival_s and self._rate_kw:
            # It has overstayed, so it charges flat out.
            departure_s = min(arrival_s + 3600 * need_kwh / self._rate_kw + 1, end_s)
        if departure_s <= arrival_s + 1e-3 or arrival_s >= end_s:
            return Profile(np.zeros(horizon.slots))
        due = self.outlook.due(horizon, self._leaves_s(departure_s), need_kwh, self._rate_kw)
        if due.energy_kwh <= _FULL_KWH:
            return Profile(np.zeros(horizon.slots))
        car = self._car(max(arrival_s, due.from_s), departure_s)
        update = {"energy_kwh": due.energy_kwh, "power_max_kw": self._rate_kw}
        update["power_min_kw"] = min(car.power_min_kw, self._rate_kw)
        return car.model_copy(update=update).model(horizon)

    def reserve_kw(self, draft: SlotPlan, now_s: float) -> Vector:
        return self._arrivals.reserve_kw(draft.shared, now_s, self._taken_until_s(now_s))

    def due_kwh(self, plan: SlotPlan, times_s: Vector, now_s: float) -> Vector:
        """For the car that is there, and those that usually come later."""
        later_kwh = self._arrivals.due_kwh(times_s, now_s, self._taken_until_s(now_s))
        stay = self._stay_with_need(plan, now_s)
        if stay is None:
            return later_kwh
        need_kwh = self._likely_need_kwh(now_s)
        kwh_per_s = self._rate_kw / 3600
        leaves_s = self._finish_s(stay)
        if leaves_s <= now_s:  # It has overstayed, so it charges flat out.
            leaves_s = now_s + need_kwh / max(kwh_per_s, 1e-9)
        can_have_kwh = min(need_kwh, kwh_per_s * (leaves_s - now_s))
        own_kwh: Vector = (can_have_kwh - kwh_per_s * (leaves_s - times_s).clip(0)).clip(0)
        return own_kwh + later_kwh

    def note_negotiation(self, plan: SlotPlan) -> None:
        self._arrivals.note_plan(plan)

    def flexibility(self, plan: SlotPlan, now_s: float) -> Flexibility:
        stay = self._stay_with_need(plan, now_s)
        if stay is None:
            return Flexibility(from_s=plan.start_s, until_s=plan.end_s)
        need_kwh = self._need_kwh
        overdue = stay.departure_s <= now_s
        leaves_s = self._finish_s(stay)
        until_s = plan.end_s if overdue else min(plan.end_s, leaves_s)
        planned = plan.revision == self.revision and not self.by_deadlines
        planned_kwh = float(plan.wanted_kw[0]) * self._slots.home.slot_h if planned else 0
        unplanned_kw = 0.0
        if not (planned or overdue or self.by_deadlines) and plan.weighs_slots_alike:
            unplanned_kw = min(3600 * need_kwh / (leaves_s - now_s), self._rate_kw)
        return Flexibility(
            max_kw=self._max_kw,
            from_s=max(plan.start_s, stay.arrival_s),
            until_s=until_s,
            least_kwh=need_kwh - self._rate_kw * max(leaves_s - until_s, 0) / 3600,
            most_kwh=need_kwh,
            planned_kwh=planned_kwh,
            spare_kwh=self._spare_kwh(plan, leaves_s),
            unplanned_kw=unplanned_kw,
            slack_s=leaves_s - now_s - 3600 * need_kwh / max(self._rate_kw, 1e-3),
        )

    def can_keep(self, plan: SlotPlan, now_s: float, power_kw: float) -> bool:
        if self.by_deadlines:
            return True
        stay = self._stay(plan.end_s)
        need_kwh = self._need_kwh - max(power_kw, 0) * max(plan.start_s - now_s, 0) / 3600
        if stay is None or need_kwh <= _FULL_KWH:
            # Where slots differ, others may want those that it no longer needs.
            return not plan.wanted_kw.any() or plan.is_flat
        if plan.revision != self.revision:
            return plan.is_flat  # Then any spare power will do. The leader sees if there is some.
        slots_left = math.ceil((stay.departure_s - plan.start_s) / self._slots.slot_s)
        if slots_left > self._slots.window_slots - plan.age:
            return True  # A later plan will see to the rest.
        planned_kwh = plan.wanted_kw[: max(slots_left, 0)].sum() * self._slots.home.slot_h
        return bool(need_kwh <= planned_kwh + _BEHIND_KWH)

    def limit_rate(self, ratio: float, takes_kw: float | None) -> None:
        self._rate_kw = min(ratio * self._max_kw, math.inf if takes_kw is None else takes_kw)

    def shortfall(self, plan: SlotPlan, now_s: float) -> Shortfall | None:
        stay = self._stored.stay
        if stay is None:
            return None
        hours = max(stay.departure_s - max(now_s, stay.arrival_s), 0) / 3600
        missed_kwh = self._need_kwh - self._rate_kw * hours
        return Shortfall(round(missed_kwh, 3), "kWh") if missed_kwh > _MISSED_KWH else None

    def remember(self, plan: SlotPlan, now_s: float) -> None:
        if self._stored.plugged is not None:
            self._history.watch(now_s)
        self._stored.drawn_kwh = self._drawn_kwh
        planned_kwh = float(plan.wanted_kw[0]) * self._slots.home.slot_h
        self._stored.estimate = Estimate(
            knots=[
                (max(plan.start_s, now_s), self._need_kwh),
                (plan.end_s, max(self._need_kwh - planned_kwh, 0)),
            ]
        )

    def state(self) -> dict[str, float]:
        return {"energy_kwh": self._need_kwh if self._stored.stay else 0}

    @abstractmethod
    def _car(self, arrival_s: float, departure_s: float) -> Ev:
        """The load that stands for a car with this stay."""

    @abstractmethod
    def _stay(self, begun_by_s: float) -> Stay | None:
        """The stay to plan for."""

    @abstractmethod
    def _arrive(self, now_s: float) -> None:
        """Calls `_begin` for a car that has been plugged in, and has said nothing yet."""

    def _delivered_kwh(self) -> float:
        """What the car that is leaving should be remembered with."""
        return self._drawn_kwh

    def _unused_kwh(self) -> float:
        """Likewise, what its driver asked for and it did not take."""
        return 0

    def _likely_need_kwh(self, now_s: float) -> float:
        return self._need_kwh

    def _leaves_s(self, departure_s: float) -> float:
        """In a replay, every car must have its energy when the horizon ends."""
        return min(departure_s, self._slots.start_of(self._slots.count))

    def _finish_s(self, stay: Stay) -> float:
        early_s = _EARLY_RESPONSES * self.response_s if self.by_deadlines else 0
        return self._leaves_s(stay.departure_s) - early_s

    def _stay_with_need(self, plan: SlotPlan, now_s: float) -> Stay | None:
        """That of a car which is there now, and is not full."""
        stay = self._stay(plan.end_s)
        if stay is None or stay.arrival_s > now_s or self._need_kwh <= _FULL_KWH:
            return None
        return stay if self._stored.plugged or stay.departure_s > now_s else None

    def _taken_until_s(self, now_s: float) -> float | None:
        stay = self._stored.stay
        is_taken = stay is not None and (self._stored.plugged or stay.departure_s > now_s)
        return stay.departure_s if stay and is_taken else None

    def _spare_kwh(self, plan: SlotPlan, leaves_s: float) -> float:
        came_with_kwh = self._need_kwh + self._drawn_kwh  # The ladder takes off what was drawn.
        if self.by_deadlines:
            return came_with_kwh
        if plan.revision == self.revision:
            return plan.later_at_no_better_price_kwh
        cheaper_h = self.outlook.cheaper_hours(plan.shared.horizon, leaves_s)
        return max(came_with_kwh - self._rate_kw * cheaper_h, 0)

    def _plug(self, plugged: bool, now_s: float) -> None:
        if plugged == self._stored.plugged:
            return
        if self._stored.plugged and self._stored.stay:
            arrival_s = self._stored.stay.arrival_s
            self._history.record(arrival_s, now_s, self._delivered_kwh(), self._unused_kwh())
        self._stored.plugged = plugged
        self._stored.stay = None
        self.revision += 1
        if plugged:
            self._arrive(now_s)
            for key, (value, said_s) in self._said.items():
                if said_s >= now_s - _FRESH_S:
                    self._apply(key, value, now_s)
        self._said.clear()

    def _begin(self, stay: Stay, need_kwh: float) -> None:
        self._stored.stay = stay
        self._need_kwh = need_kwh
        self._rate_kw = self._max_kw
        self._stored.drawn_kwh = self._drawn_kwh = 0
        self._drawn_by.clear()
        self.revision += 1

    def _apply(self, key: str, value: float, measured_s: float) -> None:
        stay = self._stored.stay
        if stay is None:
            return
        if key == "energy_kwh":
            self._need_kwh = max(value - self._drawn_since_kwh(measured_s), 0)
        elif stay.arrival_s < value < measured_s + self.longest_stay_s:  # Else of an old stay.
            stay.departure_s = value

    def _drawn_since_kwh(self, time_s: float) -> float:
        if not self._drawn_by or time_s >= self._now_s:
            return 0
        times_s, drawn_kwh = np.transpose([*self._drawn_by, (self._now_s, self._drawn_kwh)])
        return self._drawn_kwh - float(np.interp(time_s, times_s, drawn_kwh))
