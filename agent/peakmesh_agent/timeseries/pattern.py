"""Values that follow the local clock: a night setback, a time-of-use price."""

import re
from bisect import bisect_left
from collections.abc import Iterator
from datetime import tzinfo
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.phrases import utc_datetime
from peakmesh_agent.timeseries.steps import Bound, Steps
from peakmesh_protocol.types import Strict, Vector

_DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_DAY_MINUTES = 24 * 60
_WEEK_S = 7 * 86_400
_A_MONDAY_S = 4 * 86_400  # 5 January 1970.


class Pattern(Strict):
    """Each value holds from its time until the next."""

    daily: dict[str, float] | None = Field(None, description='{ "06:30" = 21, "22:00" = 17 }')
    weekly: dict[str, float] | None = Field(
        None, description='{ "mon-fri 06:30" = 21, "sat,sun 08:00" = 21, "mon-sun 22:00" = 17 }'
    )

    @model_validator(mode="after")
    def _readable(self) -> Self:
        if bool(self.daily) == bool(self.weekly):
            raise ValueError("give either daily or weekly, with at least one time in it")
        self._changes()
        return self

    def levels(self) -> list[float]:
        return list((self.daily or self.weekly or {}).values())

    def on(self, horizon: Horizon, bound: Bound | None = None) -> Vector:
        """The mean over each slot, or a limit's tightest value in it."""
        edges = horizon.edges_s().round(3)  # Or rounding could put a change in the slot before.
        return self._steps(edges, horizon.zone).per_slot(edges, bound)

    def at_middles(self, horizon: Horizon) -> Vector:
        middles = (horizon.edges_s()[:-1] + 30 * horizon.slot_minutes).round(3)
        return self._at(middles + [_offset_s(middle, horizon.zone) for middle in middles])

    def first_above(self, other: "Pattern") -> tuple[str, float, float] | None:
        """The first time of the week at which this is above the other, and their values then."""
        minutes = sorted(self._changes() | other._changes())
        local_s = _A_MONDAY_S + 60.0 * np.array(minutes)
        for minute, own, others in zip(minutes, self._at(local_s), other._at(local_s), strict=True):
            if own > others:
                day, in_day = divmod(minute, _DAY_MINUTES)
                named_day = f"{_DAYS[day]} " if self.weekly or other.weekly else ""
                return f"{named_day}{in_day // 60:02}:{in_day % 60:02}", own, others
        return None

    def _steps(self, edges: Vector, zone: tzinfo) -> Steps:
        cuts = []
        values = []
        for start_s, end_s, offset_s in _stretches(edges, zone):
            skipped_s = offset_s - _offset_s(start_s - 1, zone)
            if skipped_s > 0:  # What the clocks skip still counts for a limit, at their jump.
                skipped = self._changes_between(start_s + offset_s - skipped_s, start_s + offset_s)
                cuts.append(np.full(len(skipped), start_s))
                values.append(self._at(skipped))
            changes = self._changes_between(start_s + offset_s, end_s + offset_s) - offset_s
            slot_starts = edges[(edges >= start_s) & (edges < end_s)]
            starts = np.unique(np.r_[start_s, changes, slot_starts])
            cuts.append(starts)
            values.append(self._at(starts + offset_s))
        return Steps(np.concatenate([*cuts, edges[-1:]]), np.concatenate(values))

    def _at(self, local_s: Vector) -> Vector:
        """Local times count seconds as if the wall clock showed UTC."""
        minutes, values = np.array(sorted(self._changes().items())).T
        latest = np.searchsorted(60 * minutes, (local_s - _A_MONDAY_S) % _WEEK_S, "right") - 1
        found: Vector = values[latest]
        return found

    def _changes_between(self, from_local_s: float, to_local_s: float) -> Vector:
        monday_s = from_local_s - (from_local_s - _A_MONDAY_S) % _WEEK_S
        mondays_s = np.arange(monday_s, to_local_s, _WEEK_S)
        times_s = np.add.outer(mondays_s, 60.0 * np.array(sorted(self._changes()))).ravel()
        between: Vector = times_s[(times_s >= from_local_s) & (times_s < to_local_s)]
        return between

    def _changes(self) -> dict[int, float]:
        """By minute of the week."""
        changes: dict[int, float] = {}
        for key, value in (self.daily or self.weekly or {}).items():
            days, _, clock = key.strip().lower().rpartition(" ")
            time = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)", clock)
            if not time or bool(days) != bool(self.weekly):
                example = "mon-fri 06:30" if self.weekly else "06:30"
                raise ValueError(f"{key!r:.60} is no time: write it as {example!r}")
            for day in _days(days or "mon-sun"):
                minute = day * _DAY_MINUTES + int(time[1]) * 60 + int(time[2])
                if changes.setdefault(minute, value) != value:
                    raise ValueError(f"{_DAYS[day]} {clock} has two values: remove one")
        return changes


def _offset_s(time_s: float, zone: tzinfo) -> float:
    offset = utc_datetime(time_s).astimezone(zone).utcoffset()
    return offset.total_seconds() if offset else 0


def _stretches(edges: Vector, zone: tzinfo) -> Iterator[tuple[float, float, float]]:
    """The start, end and offset from UTC of each stretch between changes of the clocks."""
    start_s = float(edges[0])
    offset_s = _offset_s(start_s, zone)
    for day_s in range(int(edges[0]), int(edges[-1]), 86_400):
        seconds = range(day_s, min(day_s + 86_400, int(edges[-1]) - 1) + 1)
        if _offset_s(seconds[-1], zone) != offset_s:
            before_s = offset_s
            jump = bisect_left(seconds, True, key=lambda at: _offset_s(at, zone) != before_s)
            yield start_s, seconds[jump], offset_s
            start_s = seconds[jump]
            offset_s = _offset_s(start_s, zone)
    yield start_s, float(edges[-1]), offset_s


def _days(text: str) -> list[int]:
    days = []
    for part in text.split(","):
        ends = [end.strip() for end in part.split("-")]
        if len(ends) > 2 or not set(ends) <= set(_DAYS):
            raise ValueError(f"{part!r:.60} is no day or range of days: use {', '.join(_DAYS)}")
        first, last = _DAYS.index(ends[0]), _DAYS.index(ends[-1])
        days += [(first + step) % 7 for step in range((last - first) % 7 + 1)]
    return days
