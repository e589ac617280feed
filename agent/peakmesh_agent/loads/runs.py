"""Minimum runs and rests, and the levels from which a switched load can keep them and its band."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeAlias

from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_protocol.types import Vector

Intervals: TypeAlias = list[tuple[float, float]]  # Disjoint, and in rising order.
FORBIDDEN = -1  # In place of a mode.
_MOST_INTERVALS = 128  # Dropping the narrowest can lose a schedule, but never admits a wrong one.


@dataclass(frozen=True)
class RunRules:
    """A *mode* says for how long the load has been on or off, as far as that matters.

    Modes 0 to run − 1 follow 1, 2, ... slots of a run, and the others likewise those of a rest.
    """

    run: int  # The fewest slots, and 1 at least.
    rest: int
    owed_run: int | None = None  # If it is running at first: the slots that it must go on for.
    owed_rest: int = 0

    @classmethod
    def of(cls, run_minutes: float, rest_minutes: float, horizon: Horizon) -> Self:
        def slots(minutes: float) -> int:
            return min(max(math.ceil(minutes / horizon.slot_minutes - 1e-9), 1), horizon.slots + 1)

        return cls(slots(run_minutes), slots(rest_minutes))

    @property
    def first_mode(self) -> int:
        if self.owed_run is not None:
            return max(self.run - 1 - self.owed_run, 0)
        return self.run + max(self.rest - 1 - self.owed_rest, 0)

    @cached_property
    def after_on(self) -> list[int]:
        """For each mode, the next if the load runs."""
        return [*range(1, self.run), self.run - 1, *[FORBIDDEN] * (self.rest - 1), 0]

    @cached_property
    def after_off(self) -> list[int]:
        rested = self.run + self.rest - 1
        return [*[FORBIDDEN] * (self.run - 1), *range(self.run, rested + 1), rested]


@dataclass(frozen=True, kw_only=True)
class SwitchedLevel:
    """level[s] = retention · level[s−1] + gain[s] · p[s] + drift[s], with p = 0 or in its range."""

    initial: float
    retention: float
    gain: Vector
    drift: Vector
    min_kw: float
    max_kw: Vector  # 0 in a slot that it cannot run in.
    rules: RunRules

    def viable(self, low: Vector, high: Vector) -> list[list[Intervals]] | None:
        """By slot and mode, the levels at the slot's end from which the band can be kept.

        None if the initial level is not among those before the first slot.
        """
        modes = list(zip(self.rules.after_on, self.rules.after_off, strict=True))
        before: list[Intervals] = [[(-math.inf, math.inf)]] * len(modes)
        viable = []
        columns = (low, high, self.drift, self.gain * self.min_kw, self.gain * self.max_kw)
        slots = list(zip(*(column.tolist() for column in columns), strict=True))
        for floor, ceiling, drift, least_rise, most_rise in reversed(slots):
            ends = [_within(intervals, floor, ceiling) for intervals in before]
            viable.append(ends)
            before = []
            for on, off in modes:
                sources = []
                if on != FORBIDDEN and most_rise:
                    sources += self._sources(ends[on], drift + least_rise, drift + most_rise)
                if off != FORBIDDEN:
                    sources += self._sources(ends[off], drift, drift)
                before.append(_union(sources))
        if not _within(before[self.rules.first_mode], self.initial, self.initial):
            return None
        return viable[::-1]

    def _sources(self, ends: Intervals, least_move: float, most_move: float) -> Intervals:
        retention = self.retention
        return [((a - most_move) / retention, (b - least_move) / retention) for a, b in ends]


def _within(intervals: Intervals, low: float, high: float) -> Intervals:
    return [(max(a, low), min(b, high)) for a, b in intervals if a <= high and b >= low]


def _union(intervals: Intervals) -> Intervals:
    union: Intervals = []
    for a, b in sorted(intervals):
        if union and a <= union[-1][1]:
            union[-1] = (union[-1][0], max(b, union[-1][1]))
        else:
            union.append((a, b))
    if len(union) > _MOST_INTERVALS:
        union = sorted(sorted(union, key=lambda ends: ends[0] - ends[1])[:_MOST_INTERVALS])
    return union
