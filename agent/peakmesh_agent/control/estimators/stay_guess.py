"""What to assume of a car whose driver has said nothing. No other file makes such a guess."""

from dataclasses import dataclass

import numpy as np

from peakmesh_agent.control.estimators.stay_history import LikeDays, StayHistory
from peakmesh_agent.loads.charger import Charger
from peakmesh_protocol.types import Vector

_TOP_UP = 0.25  # Of the usual need, and of the usual stay: so the pace stays the same.
_STAYS_NEEDED = 3
_NEED_MORE_POWER = 0.2  # The share of cars that the guessed power would have left short.
_LIKE_HOURS = 2  # Cars that came within about this much of the same time of day count most.
_UNLIKE = 0.02  # What the others count for.
_SHORTEST_GUESS_S = 900
# Of the share by which drivers have asked for too much. The cars that do take it all must still be
# served, and if that comes as a surprise, it sets a peak.
_CLAIMS_DOUBTED = 0.5


@dataclass(frozen=True)
class Guess:
    energy_kwh: float
    departure_s: float


class StayGuesser:
    """Goes by the charger's earlier cars, and by its config until it has had a few."""

    def __init__(self, charger: Charger, history: StayHistory) -> None:
        self._energy_kwh = charger.energy_kwh
        self._stay_s = 3600 * charger.stay_hours
        self._history = history

    def on_arrival(self, now_s: float) -> Guess:
        like, weight = self._like_cars(now_s)
        need_kwh = self.still_needed_kwh(now_s, 0)
        if need_kwh is None:
            return Guess(self._energy_kwh, now_s + self._stay_s)
        # Short stays mostly need little, so it is their power that counts, and not their length.
        drew = like.energy_kwh > 0
        stays_s = (like.departure_s - like.arrival_s)[drew]
        s_per_kwh = stays_s / like.energy_kwh[drew]
        order = s_per_kwh.argsort()
        cumulative = weight[drew][order].cumsum()
        place = np.searchsorted(cumulative, _NEED_MORE_POWER * cumulative[-1])
        stay_s = min(need_kwh * s_per_kwh[order][place], stays_s.max())
        return Guess(need_kwh, now_s + max(float(stay_s), _SHORTEST_GUESS_S))

    def still_needed_kwh(self, arrival_s: float, drawn_kwh: float) -> float | None:
        """The mean of what the cars that drew this much went on to draw. None if too few did."""
        like, weight = self._like_cars(arrival_s)
        more = like.energy_kwh > drawn_kwh
        if len(weight) < _STAYS_NEEDED or not more.any():
            return None
        return float(np.average(like.energy_kwh[more], weights=weight[more])) - drawn_kwh

    def likely_share(self, now_s: float) -> float:
        """How much of the need that a driver has given to count on, before the peak is raised."""
        day = self._history.day_of(now_s)
        like = self._history.like(day, day)
        weight = like.day_weight[like.day]
        unused_kwh = float(weight @ like.unused_kwh)
        # The config's guess counts as one car that took it all, so that one stay proves little.
        asked_kwh = float(weight @ like.energy_kwh) + unused_kwh + self._energy_kwh
        return 1 - _CLAIMS_DOUBTED * unused_kwh / asked_kwh

    def top_up(self, now_s: float) -> Guess:
        """For a car that has had what was guessed, and is still drawing."""
        return Guess(_TOP_UP * self._energy_kwh, now_s + _TOP_UP * self._stay_s)

    def _like_cars(self, arrival_s: float) -> tuple[LikeDays, Vector]:
        day = self._history.day_of(arrival_s)
        like = self._history.like(day, day)
        hours_apart = (like.arrival_s - arrival_s) / 3600
        nearness = _UNLIKE + np.exp(-((hours_apart / _LIKE_HOURS) ** 2) / 2)
        return like, like.day_weight[like.day] * nearness
