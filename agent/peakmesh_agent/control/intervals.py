"""The energy in intervals of the clock, from power that is known a stretch at a time."""

import math
from collections.abc import Callable


class IntervalEnergy:
    """`on_end` gets each finished interval's start, its energy in kW·s, and the seconds seen."""

    def __init__(
        self,
        interval_s: float,
        origin_s: float,
        on_end: Callable[[float, float, float], None] = lambda *_: None,
    ) -> None:
        self.start_s = -math.inf
        self.energy_kw_s = 0.0
        self.covered_s = 0.0
        self._interval_s = interval_s
        self._origin_s = origin_s
        self._on_end = on_end
        self._held: tuple[float, float] | None = None  # Since when, and the power.

    def add(self, from_s: float, to_s: float, power_kw: float) -> None:
        from_s = max(from_s, to_s - 2 * self._interval_s)  # The clock may have jumped.
        while from_s < to_s:
            self._enter(from_s)
            until_s = min(to_s, self.start_s + self._interval_s)
            self.energy_kw_s += power_kw * (until_s - from_s)
            self.covered_s += until_s - from_s
            from_s = until_s
        self._enter(to_s)

    def hold(self, power_kw: float, now_s: float) -> None:
        """The power from now on. The one before held until now, for an interval at most."""
        if self._held is not None:
            since_s, held_kw = self._held
            self.add(since_s, min(now_s, since_s + self._interval_s), held_kw)
        self._enter(now_s)
        self._held = now_s, power_kw

    def _enter(self, time_s: float) -> None:
        number = (time_s - self._origin_s + 1e-4) // self._interval_s
        start_s = self._origin_s + number * self._interval_s
        if start_s == self.start_s:
            return
        if self.covered_s:
            self._on_end(self.start_s, self.energy_kw_s, self.covered_s)
        self.start_s = start_s
        self.energy_kw_s = self.covered_s = 0
