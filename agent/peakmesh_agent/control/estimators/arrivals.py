"""The power that one charger reserves for cars that have not come yet."""

import math
from datetime import timedelta

import numpy as np

from peakmesh_agent.control.estimators.stay_history import StayHistory
from peakmesh_agent.control.slot_plan import SlotPlan
from peakmesh_agent.control.slots import Slots
from peakmesh_agent.negotiation.shared_settings import SharedSettings
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_protocol.types import Vector

# What a day counts for, if the charger was taken at this hour and is free today, or the reverse.
_OTHER_STATE = 0.1
_RESERVED_PART = 2 / 3  # Of the window.
_LEAST_ROOM = 0.02  # Of the peak. A car may have no other slots than full ones.
_PLANS_TO_SETTLE = 4
# A rise of the peak is paid for all month, and one that comes a little late costs little more. So
# the forecast counts for a bit less than its mean, and not at all over hours with only a few cars.
_DUE_TRUST = 0.95
_DUE_AFTER_S = 2 * 3600


class ArrivalForecast:
    """The mean, over like days, of what the cars that came later than now would draw.

    In a negotiation this is fixed power, so a free charger needs no solver. Real cars would avoid
    the site's busy hours, and so do these: each one's energy is spread over its stay in proportion
    to the room that the rest of the site leaves under the peak. Nothing is reserved in the last
    third of a window, so the plans' totals there show that rest. Totals that held reserves would
    feed back, and drive every charger's cars into the same valley.
    """

    def __init__(self, history: StayHistory, slots: Slots, max_kw: float) -> None:
        self._history = history
        self._slots = slots
        self._max_kw = max_kw
        self._reserved_slots = math.ceil(_RESERVED_PART * slots.window_slots)
        self._rest_kw = np.zeros(max(round(24 / slots.home.slot_h), 1))  # By time of day.
        self._peak_kw = 0.0  # The last plan's, or what is paid for.
        self._plans = 0

    def note_plan(self, plan: SlotPlan) -> None:
        unreserved = slice(self._reserved_slots if self._plans else 0, None)
        self._plans += 1
        if plan.total_kw is not None:
            places = self._times_of_day(plan.shared.horizon)
            self._rest_kw[places[unreserved]] = plan.total_kw[unreserved]
            paid_kw = plan.free_kw if math.isfinite(plan.free_kw) else 0
            self._peak_kw = max(float(plan.total_kw.max()), paid_kw)

    def reserve_kw(
        self, shared: SharedSettings, now_s: float, taken_until_s: float | None
    ) -> Vector:
        """Nothing in the first slot, which is the one that is commanded."""
        window = shared.horizon
        reserve_kw = np.zeros(window.slots)
        near = min(window.slots, self._reserved_slots)
        end_s = window.slot_start(near).timestamp()
        chance, arrival_s, departure_s, energy_kwh = self._later_stays(now_s, end_s, taken_until_s)
        if not len(chance):
            return reserve_kw
        edges_s = window.edges_s()
        hours = np.diff(edges_s.clip(arrival_s[:, None], departure_s[:, None])) / 3600
        hours[:, 0] = 0
        hours_after = (departure_s - edges_s[-1]).clip(0) / 3600
        due_kwh = energy_kwh * hours.sum(axis=1) / (hours.sum(axis=1) + hours_after).clip(1e-9)
        drawn_kwh = _spread(due_kwh, hours * self._liking(shared), self._max_kw * hours)
        # Until it has found the room, it might seem to force a peak, which real cars would use.
        trust = min(self._plans / _PLANS_TO_SETTLE, 1)
        reserve_kw[:near] = trust * (chance @ drawn_kwh)[:near] / window.slot_h
        return reserve_kw

    def due_kwh(self, times_s: Vector, now_s: float, taken_until_s: float | None) -> Vector:
        """The least that they must have had by each of these times."""
        chance, _, departure_s, energy_kwh = self._later_stays(now_s, now_s + 86400, taken_until_s)
        later_kwh = self._max_kw / 3600 * (departure_s[:, None] - times_s).clip(0)
        mean_kwh: Vector = chance @ (energy_kwh[:, None] - later_kwh).clip(0)
        return _DUE_TRUST * mean_kwh * (times_s > now_s + _DUE_AFTER_S)

    def _liking(self, shared: SharedSettings) -> Vector:
        """For each slot. No car need raise a charge while there are hours that it leaves out."""
        rest_kw = self._rest_kw[self._times_of_day(shared.horizon)]
        room_kw = (self._peak_kw - rest_kw).clip(_LEAST_ROOM * self._peak_kw or 1e-3)
        is_charged = np.max(shared.objective.weight, axis=0) > 0
        return np.where(is_charged, 1e-6 * room_kw, room_kw)

    def _later_stays(self, now_s: float, end_s: float, taken_until_s: float | None) -> Vector:
        """Four rows: each stay's chance, arrival, departure and energy."""
        history = self._history
        today = history.day_of(now_s)
        found = [np.zeros((4, 0))]
        for ahead in range((history.day_of(end_s) - today).days + 1):
            like = history.like(today + timedelta(ahead), today)
            if not len(like.day):
                continue
            weight = like.day_weight
            finds_it_taken = like.arrival_s < (taken_until_s or 0)
            if not ahead:
                there = (like.arrival_s <= now_s) & (now_s < like.departure_s)
                was_taken = np.bincount(like.day, there, len(weight)) > 0
                weight = weight * np.where(was_taken == bool(taken_until_s), 1, _OTHER_STATE)
                # A car that followed another will find some other charger that has come free.
                finds_it_taken &= ~was_taken[like.day]
            chance = weight[like.day] / weight.sum()
            most_kwh = self._max_kw / 3600 * (like.departure_s - like.arrival_s)
            energy_kwh = np.minimum(like.energy_kwh, most_kwh)
            stays = np.array([chance, like.arrival_s, like.departure_s, energy_kwh])
            found.append(
                stays[:, (like.arrival_s > now_s) & (like.arrival_s < end_s) & ~finds_it_taken]
            )
        return np.hstack(found)

    def _times_of_day(self, window: Horizon) -> np.ndarray[tuple[int], np.dtype[np.intp]]:
        first = self._slots.at(window.start_utc.timestamp())
        return (first + np.arange(window.slots)) % len(self._rest_kw)


def _spread(due_kwh: Vector, liking: Vector, most_kwh: Vector) -> Vector:
    """(stays, slots). What a slot has no room for goes evenly into the room that is left."""
    share = liking / liking.sum(axis=1, keepdims=True).clip(1e-300)
    drawn_kwh = np.minimum(due_kwh[:, None] * share, most_kwh)
    room_kwh = most_kwh - drawn_kwh
    filled = (due_kwh - drawn_kwh.sum(axis=1)) / room_kwh.sum(axis=1).clip(1e-9)
    spread_kwh: Vector = drawn_kwh + room_kwh * filled.clip(0, 1)[:, None]
    return spread_kwh
