"""Series over time that each new plan overwrites from its start, so that the past stays."""

import math
from dataclasses import dataclass

import numpy as np

from peakmesh_protocol.types import Vector


@dataclass(frozen=True)
class SlotAxis:
    start_s: float
    slot_s: float
    slots: int

    @property
    def middles_s(self) -> Vector:
        return self.start_s + self.slot_s * (np.arange(self.slots, dtype=float) + 0.5)


def past_slots(window: int) -> int:
    """How much is kept before a plan of this length."""
    return max(window // 2, 8)


class SeriesHistory:
    """Named series on common slots, NaN where unknown. It holds one plan and `past_slots`."""

    def __init__(self) -> None:
        self.axis = SlotAxis(0, 1, 0)
        self.series: dict[str, Vector] = {}

    def write(self, start_s: float, slot_s: float, series: dict[str, Vector]) -> None:
        window = len(next(iter(series.values())))
        since = round((start_s - self.axis.start_s) / slot_s)
        kept = min(max(since, 0), past_slots(window)) if self.axis.slots else 0
        past = SlotAxis(start_s - kept * slot_s, slot_s, kept)
        self.series = {key: np.r_[self.read(key, past), new] for key, new in series.items()}
        self.axis = SlotAxis(past.start_s, slot_s, past.slots + window)

    def read(self, key: str, axis: SlotAxis) -> Vector:
        found = np.full(axis.slots, np.nan)
        if key in self.series:
            index = np.floor((axis.middles_s - self.axis.start_s) / self.axis.slot_s).astype(int)
            held = (index >= 0) & (index < self.axis.slots)
            found[held] = self.series[key][index[held]]
        return found

    def forget_after(self, time_s: float) -> None:
        """The slot that this time is in stays."""
        kept = max(math.ceil((time_s - self.axis.start_s) / self.axis.slot_s), 0)
        for values in self.series.values():
            values[kept:] = np.nan
