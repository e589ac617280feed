"""A cheap whole schedule for a switched load, by dynamic programming over its level and mode."""

import numpy as np

from peakmesh_agent.loads.discrete import SlotCost
from peakmesh_agent.loads.runs import FORBIDDEN, Intervals, SwitchedLevel
from peakmesh_protocol.types import Vector

_LEVELS = 41
_POWERS = 8  # While it runs.
_STRAY_PRICE = 5  # For a level outside the grid, in times the dearest way to move it.
_NEVER = 1e12
_NOISE = 1e-9


class RunSearch:
    """A backward pass estimates the cost still to come, on a grid of levels.

    The forward pass is exact. It steps only onto `viable` levels, so a coarse grid can make the
    schedule dearer, but cannot make it one that the device is unable to follow.
    """

    def __init__(
        self, level: SwitchedLevel, viable: list[list[Intervals]], floor: Vector, ceiling: Vector
    ) -> None:
        """Every viable path lies between `floor` and `ceiling`."""
        self._level = level
        self._viable = viable
        self._grid = np.linspace(floor, np.maximum(ceiling, floor + _NOISE), _LEVELS, axis=1)
        running_kw = np.geomspace(level.min_kw, level.max_kw.clip(level.min_kw), _POWERS)
        self._powers_kw = np.vstack([np.zeros(len(floor)), running_kw])  # The first row is off.

    def cheapest_kw(self, cost: SlotCost) -> Vector:
        level = self._level
        costs = cost(self._powers_kw)
        to_come = self._costs_to_come(costs)
        now = level.initial
        mode = level.rules.first_mode
        power_kw = np.zeros(len(to_come))
        for s in range(len(power_kw)):
            idle = level.retention * now + level.drift[s]
            options = self._options(s, idle, mode, costs[:, s], to_come[s])
            _, _, power_kw[s], mode = min(options)
            now = idle + level.gain[s] * power_kw[s]
        return power_kw

    def _options(
        self, s: int, idle: float, mode: int, costs: Vector, to_come: Vector
    ) -> list[tuple[float, float, float, int]]:
        """(how far from viable, cost, power, next mode) of the best step into each interval."""
        level = self._level
        gain = level.gain[s]
        off = level.rules.after_off[mode]
        on = level.rules.after_on[mode]
        options = []
        if off != FORBIDDEN:
            value = costs[0] + np.interp(idle, self._grid[s], to_come[off])
            options += [(_miss(idle, *ends), value, 0.0, off) for ends in self._viable[s][off]]
        if on != FORBIDDEN and level.max_kw[s]:
            powers_kw = self._powers_kw[1:, s]
            for low, high in self._viable[s][on]:
                least_kw = min(max((low - idle) / gain, level.min_kw), level.max_kw[s])
                most_kw = min(max((high - idle) / gain, level.min_kw), level.max_kw[s])
                tried_kw = np.minimum(np.maximum(powers_kw, least_kw), most_kw)
                values = np.interp(tried_kw, powers_kw, costs[1:])
                values += np.interp(idle + gain * tried_kw, self._grid[s], to_come[on])
                best = values.argmin()
                miss = _miss(idle + gain * tried_kw[best], low, high)
                options.append((miss, values[best], tried_kw[best], on))
        return options

    def _costs_to_come(self, costs: Vector) -> Vector:
        """(slots, modes, levels), from each slot's end on."""
        level = self._level
        after_on = np.array(level.rules.after_on)
        after_off = np.array(level.rules.after_off)
        per_kw = np.abs(costs[1:] - costs[0]) / self._powers_kw[1:]
        stray_price = _STRAY_PRICE * float((per_kw / level.gain).max())
        to_come = np.zeros((len(self._grid), len(after_on), _LEVELS))
        values = np.full((len(after_on) + 1, _LEVELS, 1 + _POWERS), _NEVER)  # The last: FORBIDDEN.
        for s in range(len(to_come) - 1, 0, -1):
            low, high = self._grid[s, 0], self._grid[s, -1]
            idle = level.retention * self._grid[s - 1, :, None] + level.drift[s]
            powers_kw = self._powers_kw[:, s]
            ends = np.minimum(np.maximum(idle + level.gain[s] * powers_kw, low), high)
            tried_kw = np.minimum(
                np.maximum((ends - idle) / level.gain[s], level.min_kw), powers_kw[-1]
            )
            tried_kw[:, 0] = 0
            ends = idle + level.gain[s] * tried_kw
            inside = np.minimum(np.maximum(ends, low), high)
            place = (inside - low) * ((_LEVELS - 1) / max(high - low, _NOISE))
            below = np.minimum(place.astype(np.intp), _LEVELS - 2)
            lower = to_come[s][:, below]
            step = np.interp(tried_kw, powers_kw, costs[:, s]) + stray_price * np.abs(ends - inside)
            values[:-1] = step + lower + (place - below) * (to_come[s][:, below + 1] - lower)
            running = values[after_on, :, 1:].min(axis=2) if level.max_kw[s] else _NEVER
            to_come[s - 1] = np.minimum(values[after_off, :, 0], running)
        return to_come


def _miss(level: float, low: float, high: float) -> float:
    miss = max(low - level, level - high)
    return miss if miss > _NOISE else 0
