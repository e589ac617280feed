"""Values that follow the local clock: a night setback, a time-of-use price."""

import re
from bisect import bisect_right
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_protocol.types import Strict, Vector

_DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_DAY_MINUTES = 24 * 60


class Pattern(Strict):
    """Each value holds from its time until the next. A slot takes the value at its middle."""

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

    def on(self, horizon: Horizon) -> Vector:
        changes = self._changes()
        minutes, values = sorted(changes), []
        for slot in range(horizon.slots):
            local = horizon.slot_start(slot + 0.5).astimezone(horizon.zone)
            minute = local.weekday() * _DAY_MINUTES + local.hour * 60 + local.minute
            values.append(changes[minutes[bisect_right(minutes, minute) - 1]])
        return np.array(values)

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


def _days(text: str) -> list[int]:
    days = []
    for part in text.split(","):
        ends = [end.strip() for end in part.split("-")]
        if len(ends) > 2 or not set(ends) <= set(_DAYS):
            raise ValueError(f"{part!r:.60} is no day or range of days: use {', '.join(_DAYS)}")
        first, last = _DAYS.index(ends[0]), _DAYS.index(ends[-1])
        days += [(first + step) % 7 for step in range((last - first) % 7 + 1)]
    return days
