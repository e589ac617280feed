"""What a meter's readings say about the load that no agent controls, and whether to believe it."""

import math
from collections import deque

from peakmesh_agent.control.regulation.timing import Timing
from peakmesh_protocol.wave_messages import Draw

PROBE_KW = 0.5  # A cut that any working meter shows.
_NOISE_KW = 0.05
_FLICKERING = 12  # A meter whose readings differ this many times in a row does not repeat itself.

# In units of a device's response time, which is 10 s.
_DISTRUST_AFTER = 1.2
_PROBE_AFTER = 0.8
_FROZEN_AFTER = 2.2


class MeterWatch:
    """Call `read` for each reading, and `assess` in each wave, with what the members draw.

    `rest_kw` is the reading less the members' draw. Devices follow and report late, so their draw
    is known only as a range. The rest moves only as far as that range forces it to; otherwise
    every change of a command would look like an oven.

    A frozen meter repeats its last value. One that usually flickers is given up as soon as it
    stops. For a steady one, `probing` asks for a small cut, which a working meter would show.
    """

    def __init__(self, timing: Timing) -> None:
        self.power_kw: float | None = None
        self.read_s = -math.inf
        self.rest_kw = 0.0
        self.sustained_rest_kw: float | None = None  # Too long to be a late report.
        self.frozen = False
        self.probing = False
        self._timing = timing
        self._gap_s = 0.0
        self._changes_in_a_row = 0
        self._changed_s = -math.inf
        self._assessed = False
        self._over_since_s = math.inf
        self._suspect_since_s = math.inf
        self._commanded_kw = 0.0
        self._commanded_s = -math.inf  # When the members' power was last raised.
        self._flickers = False
        self._recent_rests: deque[tuple[float, float]] = deque(maxlen=64)

    def read(self, power_kw: float, now_s: float) -> None:
        if self.power_kw is not None:
            self._gap_s = now_s - self.read_s
        self.read_s = now_s
        self._assessed = False
        if power_kw == self.power_kw:
            self._changes_in_a_row = 0
            return
        self.power_kw = power_kw
        self._changed_s = now_s
        self._changes_in_a_row += 1
        self._flickers = self._changes_in_a_row >= _FLICKERING
        self._suspect_since_s = math.inf
        self.frozen = self.probing = False

    @property
    def is_slow(self) -> bool:
        return self._gap_s > self._timing.meter_timeout_s

    def repeats(self, power_kw: float) -> bool:
        """Whether this reading is only a frozen meter's last one again."""
        return self.frozen and power_kw == self.power_kw

    def fresh(self, now_s: float) -> bool:
        return (
            self.power_kw is not None
            and not self.frozen
            and 0 <= now_s - self.read_s <= self._timing.meter_timeout_s
        )

    def can_hold(self, now_s: float) -> bool:
        """Whether an overload would be seen in time."""
        return self.fresh(now_s) and not self.is_slow

    def assess(
        self, draw: Draw, allowed_kw: tuple[float, float], now_s: float, *, guards: bool
    ) -> bool:
        """False if there is no new reading to believe.

        `allowed_kw` is the least and the most that it should read. It `guards` if a limit on import
        depends on it.
        """
        if self.power_kw is None or self._assessed or not self.fresh(now_s):
            return False
        self._assessed = True
        if guards and self._timing.meter_timeout_s < math.inf:
            self._check_for_freezing(draw)
        if self.frozen:
            return False
        likely_kw = self.power_kw - draw.likely_kw
        least_kw = self.power_kw - draw.most_kw
        most_kw = self.power_kw - draw.least_kw
        self.rest_kw = min(max(self.rest_kw, least_kw), most_kw)
        over = self.power_kw > 1.001 * allowed_kw[1]
        under = self.power_kw < 1.001 * allowed_kw[0] - _NOISE_KW
        self._over_since_s = min(self._over_since_s, now_s) if over or under else math.inf
        # By now our commands should have helped, so some load is not drawing what we assumed.
        in_vain = now_s - self._over_since_s > _DISTRUST_AFTER * self._timing.response_s
        if over:
            self.rest_kw = most_kw + draw.unmeasured_kw if in_vain else max(self.rest_kw, likely_kw)
        elif under and in_vain:
            self.rest_kw = min(self.rest_kw, likely_kw)
        self._sustain(likely_kw, now_s)
        return True

    def _check_for_freezing(self, draw: Draw) -> None:
        timing = self._timing
        if draw.committed_kw > self._commanded_kw + PROBE_KW / 2:
            self._commanded_s = self.read_s
        self._commanded_kw = draw.committed_kw
        if draw.likely_kw <= draw.fallback_kw + _NOISE_KW and not self.probing:
            self._suspect_since_s = math.inf  # Within the fallbacks, nothing rests on the meter.
            return
        if self._flickers:
            self.frozen = self.read_s - self._changed_s > timing.meter_timeout_s
            return
        self._suspect_since_s = min(self._suspect_since_s, self.read_s)
        suspect_s = self.read_s - self._suspect_since_s
        # A raise that is still on its way to the devices serves as the probe.
        changing = self.read_s - self._commanded_s < timing.response_s
        self.probing |= suspect_s >= _PROBE_AFTER * timing.response_s and not changing
        self.frozen = suspect_s >= _FROZEN_AFTER * timing.response_s

    def _sustain(self, rest_kw: float, now_s: float) -> None:
        recent = self._recent_rests
        recent.append((now_s, rest_kw))
        since_s = now_s - self._timing.response_s
        while len(recent) > 1 and recent[1][0] <= since_s:
            recent.popleft()
        lasted = recent[0][0] <= since_s or len(recent) == recent.maxlen
        self.sustained_rest_kw = min(kw for _, kw in recent) if lasted else None
