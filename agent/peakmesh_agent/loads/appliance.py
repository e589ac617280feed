"""A washer, a dryer or a pool pump, which runs a fixed cycle once it has started."""

import math
from collections.abc import Callable
from zlib import crc32

import numpy as np
from pydantic import Field

from peakmesh_agent.loads.base import Amount, Load, Model, Schedule, Shortfall
from peakmesh_agent.loads.discrete import Commitment, Discrete, SlotCost
from peakmesh_agent.loads.fixed import Profile
from peakmesh_agent.problem.program import Program, Rows
from peakmesh_agent.timeseries.horizon import Horizon, Moment
from peakmesh_protocol.types import Strict, Vector

_NOISE = 1e-9  # Of a slot.
_WEEK_MINUTES = 7 * 24 * 60


class Stage(Strict):
    """A part of a cycle, at a steady power."""

    minutes: float = Field(gt=0, le=_WEEK_MINUTES)
    kw: Amount


class Starts(Discrete):
    """One of several runs, each the same shape from another slot.

    The relaxation gives each run a weight, and the weights add up to 1. Its variables are those
    weights, and then the power in each slot that some run draws in.
    """

    def __init__(self, runs_kw: Vector, quantile: float) -> None:
        """`runs_kw` has a row for each start. `schedule` takes the one at this `quantile`."""
        self._runs_kw = runs_kw
        self._quantile = quantile
        count, slots = runs_kw.shape
        most_kw = runs_kw.max(axis=0)
        used = np.flatnonzero(most_kw)
        run, at = np.nonzero(runs_kw[:, used])
        powers = np.arange(len(used))
        equal_to = np.r_[np.zeros(len(used)), 1]
        self.program = Program(
            base_kw=np.zeros(slots),
            slot=np.r_[np.zeros(count, np.intp), used],
            draw_kw=np.r_[np.zeros(count), np.ones(len(used))],
            lower=np.zeros(count + len(used)),
            upper=np.r_[np.ones(count), most_kw[used]],
            rows=Rows(
                np.r_[at, powers, np.full(count, len(used))],
                np.r_[run, count + powers, np.arange(count)],
                np.r_[runs_kw[run, used[at]], -np.ones(len(used)), np.ones(count)],
                equal_to,
                equal_to,
            ),
        )

    def schedule(self, x: Vector) -> Schedule:
        chosen = np.searchsorted(self._weights(x).cumsum(), self._quantile)
        return Schedule(self._runs_kw[min(int(chosen), len(self._runs_kw) - 1)])

    def relaxed_kw(self, x: Vector) -> Vector:
        return self._weights(x) @ self._runs_kw

    def commit(self, cost: SlotCost) -> Commitment:
        cheapest_kw = self._runs_kw[cost(self._runs_kw).sum(axis=1).argmin()]
        return Commitment(Profile(cheapest_kw), np.zeros(0))

    def cheapest(self) -> Callable[[Vector], float]:
        return lambda price: float((self._runs_kw @ price).min())

    def follow(self, power_kw: Vector) -> Schedule:
        nearest = np.abs(self._runs_kw - power_kw).sum(axis=1).argmin()
        return Schedule(self._runs_kw[nearest])

    def uncontrolled_kw(self) -> Vector:
        first_kw: Vector = self._runs_kw[0]
        return first_kw

    def _weights(self, x: Vector) -> Vector:
        weights = x[: len(self._runs_kw)].clip(0) + 1e-12  # So that their sum is never 0.
        return np.asarray(weights / weights.sum())


class Appliance(Load):
    """Starts once, at a slot's start, and is not interrupted."""

    cycle: list[Stage] = Field(min_length=1, max_length=1000, description="Its stages, in order")
    earliest: Moment | None = Field(None, description="The horizon's start, if left out")
    finish_by: Moment | None = Field(None, description="The horizon's end, if left out")

    @property
    def minutes(self) -> float:
        return sum(stage.minutes for stage in self.cycle)

    @property
    def runs_in_blocks(self) -> bool:
        return True

    def energy_kwh(self, minutes: Vector) -> Vector:
        """What the cycle has drawn, this long after its start."""
        ends = np.cumsum([0, *(stage.minutes for stage in self.cycle)])
        drawn_kwh = np.cumsum([0, *(stage.kw * stage.minutes / 60 for stage in self.cycle)])
        return np.asarray(np.interp(minutes, ends, drawn_kwh))

    def run_kw(self, horizon: Horizon, start: float) -> Vector:
        """Each slot's mean power, for a start this many slots after the horizon's."""
        edges = (np.arange(horizon.slots + 1) - start) * horizon.slot_minutes
        return np.diff(self.energy_kwh(edges)) / horizon.slot_h

    def model(self, horizon: Horizon) -> Model:
        self._check_window(horizon)
        opens, closes = self._window(horizon)
        first = math.ceil(max(opens, 0) - _NOISE)
        if first >= horizon.slots or closes <= 0:
            return Profile(np.zeros(horizon.slots))
        length = self.minutes / horizon.slot_minutes
        last = math.floor(min(closes, horizon.slots) - length + _NOISE)
        if last <= first:
            late = round((first + length - closes) * horizon.slot_minutes, 6)
            shortfall = Shortfall(late, "min") if late > 0 else None
            return Profile(self.run_kw(horizon, first), shortfall)
        first_kw = self.run_kw(horizon, first)
        runs_kw = np.array([np.roll(first_kw, delay) for delay in range(last - first + 1)])
        # Equal appliances have equal weights, and must not all round to the same start.
        return Starts(runs_kw, quantile=(crc32(self.name.encode()) + 0.5) / 2**32)

    def warnings(self, horizon: Horizon) -> list[str]:
        opens, closes = self._window(horizon)
        first = math.ceil(max(opens, 0) - _NOISE)
        if first >= horizon.slots or closes <= 0:
            return ["its times lie outside the horizon, so it does not run: check the dates"]
        if first + self.minutes / horizon.slot_minutes > horizon.slots + _NOISE:
            return ["the cycle cannot end within the horizon, so it starts as early as it can"]
        return []

    def _window(self, horizon: Horizon) -> tuple[float, float]:
        """In slots after the horizon's start."""
        opens = horizon.position(self.earliest) if self.earliest else 0
        closes = horizon.position(self.finish_by) if self.finish_by else math.inf
        return opens, closes

    def _check_window(self, horizon: Horizon) -> None:
        earliest = self.earliest and horizon.to_utc(self.earliest, "earliest")
        finish_by = self.finish_by and horizon.to_utc(self.finish_by, "finish_by")
        if earliest and finish_by and finish_by <= earliest:
            assert self.earliest and self.finish_by
            raise ValueError(
                f"finish_by {self.finish_by.isoformat()} is not after earliest "
                f"{self.earliest.isoformat()}: check the date, as a night ends a day later"
            )
