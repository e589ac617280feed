"""A level's physics within one slot, for control between plans."""

import math
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class SlotPhysics:
    """Over a whole slot, level → retention · level + gain · p + drift, and level = sign · state.

    A `fraction` is a part of the slot's length, over which the level moves along the same curve.
    """

    retention: float
    gain: float
    discharge_gain: float  # In place of `gain` while p is negative.
    drift: float
    sign: float
    floor: float  # The slot must end between these, for every later slot to stay in its band.
    ceiling: float
    power_max_kw: float
    discharge_max_kw: float

    def state_after(self, state: float, power_kw: float, fraction: float) -> float:
        gain = self.gain if power_kw > 0 else self.discharge_gain
        level = self._idle(state, fraction) + gain * power_kw * self._effect(fraction)
        return self.sign * level

    def power_range_kw(self, state: float, fraction: float) -> tuple[float, float]:
        """The steady powers that end the slot on its floor and on its ceiling, however large."""
        idle = self._idle(state, fraction)
        effect = max(self._effect(fraction), 1e-9)

        def power_kw(level: float) -> float:
            return (level - idle) / effect / (self.gain if level > idle else self.discharge_gain)

        return power_kw(self.floor), power_kw(self.ceiling)

    def idle_slots(self, state: float) -> float:
        """For about how many slots the level would stay above its floor with no power."""
        level = self.sign * state
        loss = level - self._idle(state, 1)
        if level <= self.floor:
            return 0
        return (level - self.floor) / loss if loss > 0 else math.inf

    def _idle(self, state: float, fraction: float) -> float:
        kept: float = self.retention**fraction
        return kept * self.sign * state + self.drift * self._effect(fraction)

    def _effect(self, fraction: float) -> float:
        """Of steady power over this part of the slot, as a share of its effect over the whole."""
        if self.retention > 1 - 1e-9:
            return fraction
        kept: float = self.retention**fraction
        return (1 - kept) / (1 - self.retention)
