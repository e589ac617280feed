"""What rooms, tanks, cars and batteries have in common: a level that power moves."""

from itertools import accumulate

import numpy as np

from peakmesh_agent.loads.base import Model, Schedule, Shortfall
from peakmesh_agent.problem.program import LevelDynamics, Program
from peakmesh_protocol.types import Vector

_NOISE = 1e-9


class Storage(Model):
    """level[s] = keep · level[s−1] + gain[s] · p[s] + drift[s], with low <= level <= high.

    Where the band is out of reach it is widened, earliest slot first, to the nearest level that
    can be reached. So the set is never empty, and a load that falls short runs flat out.
    """

    def __init__(
        self,
        *,
        initial: float,
        keep: float,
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
        baseline_level: Vector
        | None = None,  # The level that it heads for with no plan. None: idle.
        shortfall: float = 0,  # Known already, before the first slot.
    ) -> None:
        self._initial, self._keep, self._gain, self._drift = initial, keep, gain, drift
        self._band, self._state, self._sign, self._baseline_level = (
            (low, high),
            state,
            sign,
            baseline_level,
        )
        self._discharge_gain, self._unit = discharge_gain, unit
        self._rise, self._fall = gain * power_max_kw, discharge_gain * discharge_max_kw
        floor, ceiling = self._reachable(low, high)
        short = max(shortfall, float(np.maximum(low - ceiling, floor - high).max()))
        self._shortfall = Shortfall(round(short, 9), unit) if short > 1e-6 else None
        self._floor, self._ceiling = self._viable(floor, ceiling)

        charge = np.flatnonzero(power_max_kw > 0)
        discharge = np.arange(len(gain) if discharge_max_kw else 0)
        ones = np.ones(len(discharge))
        self._lift = np.r_[gain[charge], -discharge_gain * ones]
        first = drift.copy()
        first[0] += keep * initial
        self.program = Program(
            base_kw=np.zeros(len(gain)),
            slot=np.r_[charge, discharge],
            draw_kw=np.r_[np.ones(len(charge)), -ones],
            lower=np.zeros(len(charge) + len(discharge)),
            upper=np.r_[power_max_kw[charge], discharge_max_kw * ones],
            store=LevelDynamics(
                keep,
                self._lift,
                first,
                # A hair wider where widened: solvers call a set with no interior empty.
                np.minimum(low, ceiling - _NOISE * (1 + np.abs(ceiling))),
                np.maximum(high, floor + _NOISE * (1 + np.abs(floor))),
            ),
        )

    def schedule(self, x: Vector) -> Schedule:
        """Reaches the levels of x with net power alone: never charging and discharging at once."""
        moves = np.bincount(self.program.slot, self._lift * x, len(self._gain))
        return self._replay(moves.astype(float, copy=False))

    def follow(self, power_kw: Vector) -> Schedule:
        return self._replay(np.where(power_kw > 0, self._gain, self._discharge_gain) * power_kw)

    def run_open_loop(self, power_kw: Vector) -> Schedule:
        """What this power does, whether or not it keeps the limits."""
        moves = np.where(power_kw > 0, self._gain, self._discharge_gain) * power_kw + self._drift
        levels = accumulate(
            moves, lambda level, move: self._keep * level + move, initial=self._initial
        )
        path, (low, high) = np.array(list(levels)[1:]), self._band
        short = float(np.maximum(low - path, path - high).max())
        states = {self._state: self._sign * path} if self._state else {}
        return Schedule(
            power_kw, states, Shortfall(round(short, 9), self._unit) if short > 1e-4 else None
        )

    def state_after(self, power_kw: float) -> float:
        gain = self._gain[0] if power_kw > 0 else self._discharge_gain
        return float(self._sign * (self._keep * self._initial + gain * power_kw + self._drift[0]))

    def _replay(self, moves: Vector) -> Schedule:
        """Bends the moves just enough to keep the limits, which removes a solver's noise."""
        moves = moves.clip(-self._fall, self._rise)
        keep, level, levels = self._keep, self._initial, []
        steps = (moves + self._drift).tolist()
        for step, floor, ceiling in zip(steps, self._floor, self._ceiling, strict=True):
            level = keep * level + step
            if level < floor:
                level = floor
            elif level > ceiling:
                level = ceiling
            levels.append(level)
        path = np.array(levels)
        states = {self._state: self._sign * path} if self._state else {}
        return Schedule(self._power_along(path), states, self._shortfall)

    def uncontrolled_kw(self) -> Vector:
        if self._baseline_level is None:
            return np.zeros(len(self._gain))
        level, levels = self._initial, []
        for aim, drift, rise in np.c_[self._baseline_level, self._drift, self._rise].tolist():
            idle = self._keep * level + drift
            level = min(max(aim, idle), idle + rise)
            levels.append(level)
        return self._power_along(np.array(levels))

    def bands(self) -> dict[str, tuple[Vector, Vector]]:
        low, high = self._band
        return (
            {self._state: (low, high) if self._sign > 0 else (-high, -low)} if self._state else {}
        )

    def _power_along(self, levels: Vector) -> Vector:
        before = np.concatenate(([self._initial], levels[:-1]))
        moves = (levels - self._keep * before - self._drift).clip(-self._fall, self._rise)
        power_kw: Vector = moves / np.where(moves > 0, self._gain, self._discharge_gain)
        return power_kw

    def _reachable(self, low: Vector, high: Vector) -> tuple[Vector, Vector]:
        """The levels that each slot can end on, having kept as near to the band as possible."""
        least = most = self._initial
        reach = []
        for drift, rise, lo, hi in np.c_[self._drift, self._rise, low, high].tolist():
            least, most = self._keep * least + drift - self._fall, self._keep * most + drift + rise
            least, most = min(max(least, lo), most), max(min(most, hi), least)
            reach.append((least, most))
        floor, ceiling = np.array(reach).T
        return floor, ceiling

    def _viable(self, floor: Vector, ceiling: Vector) -> tuple[list[float], list[float]]:
        """Of those, the levels from which every later slot can still be met."""
        least, most = floor.tolist(), ceiling.tolist()
        drift, rise, keep = self._drift.tolist(), self._rise.tolist(), self._keep
        for s in range(len(least) - 1, 0, -1):
            if keep * least[s - 1] + drift[s] + rise[s] < least[s] - _NOISE:
                least[s - 1] = min((least[s] - drift[s] - rise[s]) / keep, most[s - 1])
            if keep * most[s - 1] + drift[s] - self._fall > most[s] + _NOISE:
                most[s - 1] = max((most[s] - drift[s] + self._fall) / keep, least[s - 1])
        return least, most
