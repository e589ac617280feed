"""The fleet's time, as Unix seconds. It is the host's own, except in a demo."""

import asyncio
import time

from peakmesh_agent.config.live import Live
from peakmesh_agent.timeseries.horizon import Horizon

_CYCLE_S = 364 * 86400  # A fast clock starts over, or it would run out of calendar.


class Clock:
    def __init__(self, settings: Live, horizon: Horizon) -> None:
        self.speed = settings.speed
        self._origin_s = settings.origin_s
        self._start_s = horizon.start_utc.timestamp()

    def now(self) -> float:
        if self.speed == 1:
            return time.time()
        return self._start_s + (time.time() - self._origin_s) * self.speed % _CYCLE_S

    async def sleep_until(self, time_s: float) -> None:
        """Ends early if the clock is set back, and soon after it is set forward."""
        furthest_s = time_s - self.now() + 1
        while True:
            left_s = time_s - self.now()
            if not 0 < left_s <= furthest_s:
                return
            await asyncio.sleep(min(left_s / self.speed, 1))
