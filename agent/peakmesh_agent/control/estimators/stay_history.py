"""The cars that one charger has had. It never leaves the charger's agent."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from itertools import groupby
from zoneinfo import ZoneInfo

import numpy as np

from peakmesh_agent.timeseries.past_charging import HISTORY_DAYS, PastCharging, PastStay
from peakmesh_protocol.types import Vector

_MOST_STAYS_A_DAY = 24
_SHORTEST_STAY_S = 120  # Anything shorter was a loose plug.
_HALF_LIFE_DAYS = 10
# A charger that has a car on most days is on holiday if it has none for this many.
_HOLIDAY_DAYS = range(5, 25)
_DAYS_TO_KNOW_A_HABIT = 10


@dataclass(frozen=True)
class LikeDays:
    """The earlier days that stand for one day, with their stays moved to it by the local clock."""

    day_weight: Vector  # (days,). The latest count most.
    day: np.ndarray[tuple[int], np.dtype[np.intp]]  # (stays,), as are the rest.
    arrival_s: Vector
    departure_s: Vector
    energy_kwh: Vector
    unused_kwh: Vector


class StayHistory:
    """Keeps `days`, which is part of the stored state: each watched day, and who arrived on it.

    Age is counted in watched days. So a time in which the agent was off, or the gap since a file of
    past charging ends, is not taken for a time with no cars.
    """

    def __init__(self, days: dict[date, list[PastStay]], zone: ZoneInfo) -> None:
        self._days = days
        self._zone = zone
        self._like: dict[tuple[date, date], LikeDays] = {}

    def day_of(self, time_s: float) -> date:
        return datetime.fromtimestamp(time_s, self._zone).date()

    def begin_with(self, past: PastCharging, now_s: float) -> None:
        """Only for the days before those that we know, so it can be done at every start."""
        last = self.day_of(min(past.until_s, now_s))
        if self._days:
            last = min(last, min(self._days) - timedelta(1))
        count = min((last - self.day_of(past.from_s)).days + 1, HISTORY_DAYS)
        earlier: dict[date, list[PastStay]] = {last - timedelta(n): [] for n in range(count)}
        for stay in past.stays:
            if stay.departure_s <= now_s:
                self._add(earlier, stay)
        self._days.update(earlier)
        self._changed()

    def watch(self, now_s: float) -> None:
        today = self.day_of(now_s)
        if today not in self._days:
            self._days[today] = []
            # By nearness, so that days from a clock that was wrong are the first to go.
            self._changed(today)

    def record(
        self, arrival_s: float, departure_s: float, energy_kwh: float, unused_kwh: float
    ) -> None:
        if 0 <= arrival_s < departure_s < 1e10:
            self.watch(arrival_s)
            stay = PastStay(
                arrival_s=arrival_s,
                departure_s=departure_s,
                energy_kwh=energy_kwh,
                unused_kwh=unused_kwh,
            )
            self._add(self._days, stay)
            self._like.clear()

    def like(self, day: date, today: date) -> LikeDays:
        """Working days stand for working days, and weekend days for weekend days."""
        if (day, today) not in self._like:
            if len(self._like) > HISTORY_DAYS:
                self._like.clear()
            self._like[day, today] = self._moved_to(day, self._usual_days(today))
        return self._like[day, today]

    def _add(self, days: dict[date, list[PastStay]], stay: PastStay) -> None:
        stays = days.get(self.day_of(stay.arrival_s))
        is_real = stay.departure_s - stay.arrival_s >= _SHORTEST_STAY_S
        if is_real and stays is not None and len(stays) < _MOST_STAYS_A_DAY:
            stays.append(stay)

    def _changed(self, today: date = date.max) -> None:
        for day in sorted(self._days, key=lambda day: abs(today - day))[HISTORY_DAYS:]:
            del self._days[day]
        self._like.clear()

    def _usual_days(self, today: date) -> list[date]:
        """The latest first, without holidays."""
        days = sorted((day for day in self._days if day < today), reverse=True)
        usual: list[date] = []
        for had_cars, group in groupby(days, lambda day: bool(self._days[day])):
            run = list(group)
            if had_cars or len(run) not in _HOLIDAY_DAYS:
                usual += run
        busy = sum(bool(self._days[day]) for day in usual)
        return usual if len(usual) >= _DAYS_TO_KNOW_A_HABIT and 2 * busy >= len(usual) else days

    def _moved_to(self, day: date, usual: list[date]) -> LikeDays:
        weights: list[float] = []
        rows = []
        for age, earlier in enumerate(usual):
            if _is_weekend(earlier) == _is_weekend(day):
                shift_s = self._noon_s(day) - self._noon_s(earlier)
                rows += [
                    (
                        len(weights),
                        at.arrival_s + shift_s,
                        at.departure_s + shift_s,
                        at.energy_kwh,
                        at.unused_kwh,
                    )
                    for at in self._days[earlier]
                ]
                weights.append(0.5 ** (age / _HALF_LIFE_DAYS))
        number, *stays = np.reshape(rows, (-1, 5)).T
        return LikeDays(np.array(weights), number.astype(np.intp), *stays)

    def _noon_s(self, day: date) -> float:
        return datetime.combine(day, time(12), self._zone).timestamp()


def _is_weekend(day: date) -> bool:
    return day.weekday() >= 5
