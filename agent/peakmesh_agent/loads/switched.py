"""A car, a room or a tank that is either off or above a minimum, for whole runs and rests."""

from bisect import bisect_left
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from peakmesh_agent.loads.base import Model, Schedule, Shortfall
from peakmesh_agent.loads.discrete import Commitment, Discrete, SlotCost
from peakmesh_agent.loads.run_search import RunSearch
from peakmesh_agent.loads.runs import RunRules, SwitchedLevel
from peakmesh_agent.loads.storage import Storage
from peakmesh_protocol.types import Vector

_HAIR = 1e-7  # Added to the band, so that rounding cannot hide a path along its edge.
_FIRST_WIDENING = 1e-3
_HALVINGS = 12


class Switched(Storage, Discrete):
    """Its relaxation is the same `Storage` with no minimum. It commits to when it runs.

    If no whole schedule keeps the band, the band is widened by as little as will do, for as short
    a stretch as will do, and that is its shortfall. The relaxation gets the wider band too.
    """

    def __init__(self, min_kw: float, rules: RunRules, physics: dict[str, Any]) -> None:
        max_kw = physics["power_max_kw"]
        max_kw = np.where(max_kw >= min_kw * (1 - 1e-9), max_kw.clip(min_kw), 0)
        self._physics: dict[str, Any] = physics | {"power_max_kw": max_kw}
        super().__init__(**self._physics)
        self._level = SwitchedLevel(
            initial=self._initial,
            retention=self._retention,
            gain=self._gain,
            drift=self._drift,
            min_kw=min_kw,
            max_kw=max_kw,
            rules=rules,
        )
        assert self.program.dynamics is not None
        low = self.program.dynamics.low - _HAIR
        high = self.program.dynamics.high + _HAIR
        viable = self._level.viable(low, high)
        if viable is None:
            widening = _least_widening(self._level, low, high)
            low = low - widening
            high = high + widening
            viable = self._level.viable(low, high)
            short = float(widening.max()) + (self._shortfall.amount if self._shortfall else 0)
            self._shortfall = Shortfall(round(short, 9), self._unit)
        assert viable is not None
        self._viable_levels = viable
        self._planned_physics: dict[str, Any] = self._physics | {"low": low, "high": high}
        self._relaxation = Storage(**self._planned_physics)
        self.program = self._relaxation.program

    def owing(self, run_slots: int | None, rest_slots: int) -> "Switched":
        level = self._level
        if run_slots is not None:  # A car that leaves ends its run.
            run_slots = min(run_slots, int(np.append(level.max_kw, 0).argmin()))
        rules = replace(level.rules, owed_run=run_slots, owed_rest=rest_slots)
        if rules.first_mode == level.rules.first_mode:
            return self
        return Switched(level.min_kw, rules, self._physics)

    def relaxed_kw(self, x: Vector) -> Vector:
        return self._relaxation.schedule(x).power_kw

    def schedule(self, x: Vector) -> Schedule:
        return self.follow(self.relaxed_kw(x))

    def follow(self, power_kw: Vector) -> Schedule:
        nearest = self.commit(lambda tried_kw: (tried_kw - power_kw) ** 2)
        return nearest.model.schedule(nearest.x)

    def commit(self, cost: SlotCost) -> Commitment:
        power_kw = self._search.cheapest_kw(cost)
        level = self._level
        running = power_kw > 0
        floor_kw = np.where(running, level.min_kw, 0.0)
        above_floor: dict[str, Any] = {
            "drift": level.drift + level.gain * floor_kw,
            "power_max_kw": (level.max_kw - floor_kw) * running,
        }
        model = Runs(Storage(**self._planned_physics | above_floor), floor_kw, self._shortfall)
        return Commitment(model, (power_kw - floor_kw)[model.program.slot])

    @cached_property
    def _search(self) -> RunSearch:
        return RunSearch(self._level, self._viable_levels, *self._relaxation.viable_range())


class Runs(Model):
    """A switched load whose runs are fixed. It still chooses its power within them."""

    def __init__(self, above_floor: Storage, floor_kw: Vector, shortfall: Shortfall | None) -> None:
        self.program = replace(above_floor.program, base_kw=floor_kw)
        self._above_floor = above_floor
        self._shortfall = shortfall

    def schedule(self, x: Vector) -> Schedule:
        above = self._above_floor.schedule(x)
        return Schedule(self.program.base_kw + above.power_kw, above.states, self._shortfall)

    def uncontrolled_kw(self) -> Vector:
        return self.program.base_kw + self._above_floor.uncontrolled_kw()


def _least_widening(level: SwitchedLevel, low: Vector, high: Vector) -> Vector:
    """For each slot. It is the same over one stretch of slots, and 0 elsewhere."""
    slots = np.arange(len(low))

    def will_do(amount: float, first: int = 0, last: int = len(slots)) -> bool:
        widening = amount * ((first <= slots) & (slots <= last))
        return level.viable(low - widening, high + widening) is not None

    too_little = 0.0
    amount = _FIRST_WIDENING
    while not will_do(amount):
        too_little = amount
        amount *= 4
    for _ in range(_HALVINGS):
        middle = (too_little + amount) / 2
        if will_do(middle):
            amount = middle
        else:
            too_little = middle
    last = bisect_left(range(len(slots)), True, key=lambda last: will_do(amount, 0, last))
    first = bisect_left(
        range(1, last + 1), True, key=lambda first: not will_do(amount, first, last)
    )
    return np.where((first <= slots) & (slots <= last), amount, 0.0)
