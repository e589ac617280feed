"""The numbered slots of a live fleet, and the window that is planned from each."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from peakmesh_agent.config.live import Live
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_protocol.types import MAX_SLOTS


@dataclass(frozen=True)
class Slots:
    home: Horizon  # That of the fleet file.
    origin_s: float  # When slot 0 begins, in Unix seconds.
    count: float  # Infinite, except in a replay.
    window_slots: int

    @classmethod
    def of(cls, home: Horizon, live: Live, *, bounded: bool = False) -> Self:
        """`bounded` is for a replay: the slots are the horizon's own, and windows end with it."""
        window_slots = live.window_slots or min(math.ceil(24 / home.slot_h), MAX_SLOTS)
        if bounded:
            return cls(home, home.start_utc.timestamp(), home.slots, window_slots)
        return cls(home, 0, math.inf, window_slots)

    @cached_property
    def slot_s(self) -> float:
        return self.home.slot_minutes * 60

    def at(self, time_s: float) -> int:
        # The margin keeps a slot's own start inside it, whatever the rounding.
        return int((time_s - self.origin_s + 1e-4) // self.slot_s)

    def start_of(self, slot: float) -> float:
        return self.origin_s + slot * self.slot_s

    def window(self, slot: int) -> Horizon:
        slots = max(int(min(self.window_slots, self.count - slot)), 1)
        return self.home.moved(self.start_of(slot), slots)
