"""Readings in time, and their values on a horizon's slots."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.phrases import duration, others, span
from peakmesh_agent.timeseries.steps import Steps
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import Vector

Indices: TypeAlias = NDArray[np.intp]

JITTER = 0.12  # Steps this alike are the same: loggers drift, and days and months vary.


@dataclass(frozen=True)
class TimedValues:
    """Each value holds from its start to its end. Intervals are in order and do not overlap."""

    row_numbers: Indices  # For messages; 0 where the source has no rows.
    times: Vector  # Seconds since 1970, as are the starts and ends.
    starts: Vector
    ends: Vector
    values: Vector  # NaN where missing.

    @classmethod
    def of_rows(cls, rows: ArrayLike) -> "TimedValues":
        """From a start, an end and a value in each row."""
        starts, ends, values = np.array(rows, np.float64).reshape(-1, 3).T
        return cls(np.zeros(len(values), np.intp), starts, starts, ends, values)

    def rows(self) -> list[tuple[float, float, float]]:
        columns = self.starts.tolist(), self.ends.tolist(), self.values.tolist()
        return list(zip(*columns, strict=True))

    def joined(self, other: "TimedValues") -> "TimedValues":
        """The intervals of both, which must not overlap."""
        rows = np.concatenate(
            [np.c_[each.starts, each.ends, each.values] for each in (self, other)]
        )
        return TimedValues.of_rows(rows[np.argsort(rows[:, 0])])

    def over(self, older: "TimedValues | None") -> "TimedValues":
        """These intervals, and those of the older values that touch none of them."""
        if older is None:
            return self
        following = np.searchsorted(self.ends, older.starts, "right")
        is_apart = np.append(self.starts, np.inf)[following] >= older.ends
        return self.joined(older.take(np.flatnonzero(is_apart)))

    def known(self) -> "TimedValues":
        missing = np.isnan(self.values)
        return self.take(np.flatnonzero(~missing)) if missing.any() else self

    def shifted(self, seconds: Vector | float) -> "TimedValues":
        return replace(
            self, times=self.times + seconds, starts=self.starts + seconds, ends=self.ends + seconds
        )

    def take(self, kept: Indices) -> "TimedValues":
        return TimedValues(
            self.row_numbers[kept],
            self.times[kept],
            self.starts[kept],
            self.ends[kept],
            self.values[kept],
        )

    def as_points(self) -> "TimedValues":
        """Each value stands at its own time and for a step after it, whichever end was stamped."""
        if not np.array_equal(self.times, self.ends):
            return self
        following = np.append(self.times[1:], self.times[-1] + 1)
        ends = np.minimum(self.times + (self.ends - self.starts), following)
        return replace(self, starts=np.append(self.starts[0], self.times[1:]), ends=ends)

    def per_hour(self) -> "TimedValues":
        return replace(self, values=self.values * 3600 / (self.ends - self.starts))


@dataclass(frozen=True)
class Gap:
    start: float
    end: float
    row_number: int  # Of a value next to it.


def local_steps(times: Vector) -> Vector:
    """The step in force at each time. A step changes only if the new one keeps up for a while."""
    spaces = np.diff(times)
    changed = np.abs(np.diff(spaces)) > JITTER * np.minimum(spaces[1:], spaces[:-1])
    run = np.concatenate([[0], np.cumsum(changed)])
    steady = np.bincount(run)[run] >= 4
    if not steady.any():
        sizes, counts = np.unique(spaces.round(), return_counts=True)
        steady = spaces.round() == sizes[counts.argmax()]
    source = np.maximum.accumulate(np.where(steady, np.arange(len(spaces)), steady.argmax()))
    return np.append(spaces[source], spaces[source[-1]])


def is_regular(times: Vector) -> bool:
    steps = local_steps(times)[:-1]
    return bool(np.mean(np.abs(np.diff(times) - steps) <= JITTER * steps) >= 0.5)


def infer_ends(times: Vector, hold_s: float) -> Vector:
    """A value lasts until the next, or for one step if rows are missing and `hold_s` is over."""
    steps = local_steps(times)
    spaces = np.append(np.diff(times), np.inf)
    following = np.append(times[1:], np.inf)
    joined = (spaces < 1.5 * steps) | (spaces <= hold_s)
    return np.where(joined, following, times + steps)


def find_gaps(timed: TimedValues, start: float, end: float) -> list[Gap]:
    """The stretches with no value that reach between two times."""
    known = timed.known()
    begins = np.append(timed.starts[0], known.ends)
    stops = np.append(known.starts, timed.ends[-1])
    rows = np.append(known.row_numbers[:1], known.row_numbers)
    inside = np.flatnonzero((stops > begins) & (stops > start) & (begins < end))
    return [Gap(begins[at], stops[at], rows[at]) for at in inside]


def covered(timed: TimedValues, horizon: Horizon) -> str:
    known = timed.known()
    return f"{span(known.starts[0], known.ends[-1], horizon.zone)} ({horizon.timezone})"


def check_gaps(
    gaps: list[Gap],
    limit_s: float,
    timed: TimedValues,
    horizon: Horizon,
    advise: Callable[[float, float], str],
) -> list[str]:
    """Refuses a long gap, and returns the warning about short ones.

    `advise` gives the fix for a gap's start and end where its cause is known, or else "".
    """
    if not gaps:
        return []
    gap = max(gaps, key=lambda gap: gap.end - gap.start)
    length_s = gap.end - gap.start
    cause = f"no values for {duration(length_s)}, from {span(gap.start, gap.end, horizon.zone)}"
    if gap.row_number:
        cause += f", next to row {gap.row_number}"
    advice = advise(gap.start, gap.end)
    if length_s > limit_s:
        advice = advice or (
            f"move the horizon, or set max_gap_minutes to {np.ceil(length_s / 60):.0f} to fill "
            "the gap"
        )
        raise InputError(f"has a gap: {cause}. It covers {covered(timed, horizon)}: {advice}")
    warning = f"filled a gap: {cause}{others(len(gaps))}"
    return [f"{warning}: {advice}" if advice else warning]


def steps_of(timed: TimedValues, edges: Vector, hold: bool) -> Steps:
    """A gap gets the value before it (`hold`), or the mean of both sides."""
    known = timed.known()
    cuts = np.concatenate([known.starts, known.ends])
    cuts = np.union1d(edges, cuts[(cuts > edges[0]) & (cuts < edges[-1])])
    last = np.searchsorted(known.starts, cuts[:-1], side="right") - 1
    before = known.values[last.clip(0)]
    after = known.values[(last + 1).clip(0, len(known.values) - 1)]
    inside = cuts[:-1] < known.ends[last.clip(0)]
    return Steps(cuts, np.where(inside | hold, before, (before + after) / 2))


def slot_means(timed: TimedValues, edges: Vector, hold: bool) -> Vector:
    steps = steps_of(timed, edges, hold)
    slot = np.searchsorted(edges, steps.cuts[:-1], side="right") - 1
    share = np.diff(steps.cuts) / np.diff(edges)[slot]
    return np.bincount(slot, steps.values * share, len(edges) - 1).astype(np.float64)


def interpolate(timed: TimedValues, times: Vector) -> Vector:
    known = timed.known()
    return np.interp(times, known.times, known.values)
