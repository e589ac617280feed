"""What rooms, tanks, cars and batteries have in common: a level that power moves."""

from functools import cached_property
from itertools import accumulate

import numpy as np

from peakmesh_agent.loads.base import Model, Schedule, Shortfall
from peakmesh_agent.loads.slot_physics import SlotPhysics
from peakmesh_agent.problem.program import LevelDynamics, Program
from peakmesh_protocol.types import Vector

_NOISE = 1e-9
# A level may be this far outside its band before that is reported as a shortfall.
_PLANNED_SLACK = 1e-6
_OPEN_LOOP_SLACK = 1e-4


class Storage(Model):
    """level[s] = retention · level[s−1] + gain[s] · p[s] + drift[s], with low <= level <= high.

    The model of every load with one level: a car's or battery's energy, or a temperature. A kind's
    `model` turns its keys into these coefficients, and the constructor turns them into `program`,
    with one variable for each slot that can charge and one for each that can discharge. The
    planner then calls `schedule` on a solver's answer. Live control calls `follow` to go on with
    an old plan, and `first_slot` to follow the level between plans.

    Where the band is out of reach it is widened, earliest slot first, to the nearest level that
    can be reached. So the set is never empty, and a load that falls short runs flat out.
    """

    def __init__(
        self,
        *,
        initial: float,
        retention: float,
        gain: Vector,
        drift: Vector,
        low: Vector,
        high: Vector,
        power_max_kw: Vector,
        unit: str,
        state: str | None = None,
        sign: float = 1,  # −1 if the level is the negative of the state, as when cooling.
        discharge_max_kw: float = 0,
        discharge_gain: float = 1,  # In place of `gain` while p is negative.
        baseline_level: Vector | None = None,  # What it heads for with no plan. None: it idles.
        shortfall: float = 0,  # Known already, before the first slot.
    ) -> None:
        self._initial = initial
        self._retention = retention
        self._gain = gain
        self._discharge_gain = discharge_gain
        self._drift = drift
        self._low = low
        self._high = high
        self._state = state
        self._sign = sign
        self._unit = unit
        self._baseline_level = baseline_level
        # The most that power can move the level by in a slot.
        self._rise = gain * power_max_kw
        self._fall = discharge_gain * discharge_max_kw
        # In other slots nothing can change or bound the level. A car in a long horizon has few.
        self._active = np.isfinite(low) | np.isfinite(high) | (drift != 0) | (self._rise != 0)
        self._active |= retention != 1 or self._fall != 0
        self._reach = floor, ceiling = self._reachable(low, high)
        short = max(shortfall, float(np.maximum(low - ceiling, floor - high).max()))
        self._shortfall = Shortfall(round(short, 9), unit) if short > _PLANNED_SLACK else None

        charge = np.flatnonzero(power_max_kw > 0)
        discharge = np.arange(len(gain) if discharge_max_kw else 0)
        ones = np.ones(len(discharge))
        self._variable_gain = np.r_[gain[charge], -discharge_gain * ones]
        drift_from_zero = drift.copy()
        drift_from_zero[0] += retention * initial
        self.program = Program(
            base_kw=np.zeros(len(gain)),
            slot=np.r_[charge, discharge],
            draw_kw=np.r_[np.ones(len(charge)), -ones],
            lower=np.zeros(len(charge) + len(discharge)),
            upper=np.r_[power_max_kw[charge], discharge_max_kw * ones],
            dynamics=LevelDynamics(
                retention,
                self._variable_gain,
                drift_from_zero,
                # A hair wider where widened: solvers call a set with no interior empty.
                np.minimum(low, ceiling - _NOISE * (1 + np.abs(ceiling))),
                np.maximum(high, floor + _NOISE * (1 + np.abs(floor))),
            ),
        )

    def schedule(self, x: Vector) -> Schedule:
        """Reaches the levels of x with net power alone: never charging and discharging at once."""
        moves = np.bincount(self.program.slot, self._variable_gain * x, len(self._gain))
        return self._replay(moves.astype(float, copy=False))

    def follow(self, power_kw: Vector) -> Schedule:
        return self._replay(np.where(power_kw > 0, self._gain, self._discharge_gain) * power_kw)

    def run_open_loop(self, power_kw: Vector) -> Schedule:
        """What this power does, whether or not it keeps the limits."""
        moves = np.where(power_kw > 0, self._gain, self._discharge_gain) * power_kw + self._drift
        retention = self._retention
        moving = self._active | (moves != 0)
        levels = accumulate(
            moves[moving].tolist(),
            lambda level, move: retention * level + move,
            initial=self._initial,
        )
        path = np.array(list(levels), dtype=float)[moving.cumsum()]
        short = float(np.maximum(self._low - path, path - self._high).max())
        shortfall = Shortfall(round(short, 9), self._unit) if short > _OPEN_LOOP_SLACK else None
        return Schedule(power_kw, self._states_along(path), shortfall)

    def state_after(self, power_kw: float) -> float:
        gain = self._gain[0] if power_kw > 0 else self._discharge_gain
        return float(
            self._sign * (self._retention * self._initial + gain * power_kw + self._drift[0])
        )

    def first_slot(self) -> SlotPhysics:
        """Its floor and ceiling do not depend on the initial level, which a reading may correct."""
        retention = self._retention
        low, high = self._low.tolist(), self._high.tolist()
        drift, rise = self._drift.tolist(), self._rise.tolist()
        floor, ceiling = low[-1], high[-1]
        for s in range(len(low) - 1, 0, -1):
            floor = min(max((floor - drift[s] - rise[s]) / retention, low[s - 1]), high[s - 1])
            ceiling = max(min((ceiling - drift[s] + self._fall) / retention, high[s - 1]), floor)
        return SlotPhysics(
            retention=retention,
            gain=float(self._gain[0]),
            discharge_gain=self._discharge_gain,
            drift=drift[0],
            sign=self._sign,
            floor=floor,
            ceiling=ceiling,
            power_max_kw=rise[0] / float(self._gain[0]),
            discharge_max_kw=self._fall / self._discharge_gain,
        )

    def viable_range(self) -> tuple[Vector, Vector]:
        """The lowest and the highest level that a schedule can end each slot on."""
        floor, ceiling = self._viable
        return np.array(floor), np.array(ceiling)

    def _replay(self, moves: Vector) -> Schedule:
        """Bends the moves just enough to keep the limits, which removes a solver's noise."""
        moves = self._possible(moves)
        retention = self._retention
        level = self._initial
        levels = []
        steps = (moves + self._drift).tolist()
        for step, floor, ceiling in zip(steps, *self._viable, strict=True):
            level = retention * level + step
            if level < floor:
                level = floor
            elif level > ceiling:
                level = ceiling
            levels.append(level)
        path = np.array(levels)
        return Schedule(self._power_along(path), self._states_along(path), self._shortfall)

    def uncontrolled_kw(self) -> Vector:
        if self._baseline_level is None:
            return np.zeros(len(self._gain))
        level = self._initial
        levels = []
        for aim, drift, rise in self._of_active(self._baseline_level, self._drift, self._rise):
            idle = self._retention * level + drift
            level = min(max(aim, idle), idle + rise)
            levels.append(level)
        return self._power_along(self._in_every_slot(levels))

    def bands(self) -> dict[str, tuple[Vector, Vector]]:
        if not self._state:
            return {}
        band = (self._low, self._high) if self._sign > 0 else (-self._high, -self._low)
        return {self._state: band}

    def _states_along(self, levels: Vector) -> dict[str, Vector]:
        return {self._state: self._sign * levels} if self._state else {}

    def _power_along(self, levels: Vector) -> Vector:
        before = np.concatenate(([self._initial], levels[:-1]))
        moves = self._possible(levels - self._retention * before - self._drift)
        power_kw: Vector = moves / np.where(moves > 0, self._gain, self._discharge_gain)
        return power_kw

    def _possible(self, moves: Vector) -> Vector:
        """As `clip`, which takes twice as long."""
        possible: Vector = np.minimum(np.maximum(moves, -self._fall), self._rise)
        return possible

    def _of_active(self, *columns: Vector) -> list[list[float]]:
        rows: list[list[float]] = np.array(columns).T[self._active].tolist()
        return rows

    def _in_every_slot(self, levels: list[float]) -> Vector:
        """From the levels at the ends of the active slots."""
        held: Vector = np.array([self._initial, *levels], dtype=float)[self._active.cumsum()]
        return held

    def _reachable(self, low: Vector, high: Vector) -> tuple[Vector, Vector]:
        """The levels that each slot can end on, having kept as near to the band as possible."""
        least = most = self._initial
        floor, ceiling = [], []
        for drift, rise, lo, hi in self._of_active(self._drift, self._rise, low, high):
            least = self._retention * least + drift - self._fall
            most = self._retention * most + drift + rise
            least, most = min(max(least, lo), most), max(min(most, hi), least)
            floor.append(least)
            ceiling.append(most)
        return self._in_every_slot(floor), self._in_every_slot(ceiling)

    @cached_property
    def _viable(self) -> tuple[list[float], list[float]]:
        """Of those, the levels from which every later slot can still be met."""
        least, most = (levels.tolist() for levels in self._reach)
        drift = self._drift.tolist()
        rise = self._rise.tolist()
        retention = self._retention
        for s in range(len(least) - 1, 0, -1):
            if retention * least[s - 1] + drift[s] + rise[s] < least[s] - _NOISE:
                least[s - 1] = min((least[s] - drift[s] - rise[s]) / retention, most[s - 1])
            if retention * most[s - 1] + drift[s] - self._fall > most[s] + _NOISE:
                most[s - 1] = max((most[s] - drift[s] + self._fall) / retention, least[s - 1])
        return least, most
