"""The room under one limit, with its meter or without, and with whoever is missing."""

import math
from datetime import UTC, datetime

from peakmesh_agent.control.regulation.meter_watch import PROBE_KW, MeterWatch
from peakmesh_agent.control.regulation.timing import Timing
from peakmesh_agent.control.state import FallbackAgreement, RegulationState
from peakmesh_protocol.wave_messages import Draw

_PEAK_DAYS = 28  # For this long, what the building once drew keeps the fallbacks low.
_PEAK_STEP_KW = 0.1


class LimitGuard:
    """In each wave the regulator calls `count`, then `measure`, and then asks for the room.

    While the meter works, the room is the limit less the rest that it shows, which includes any
    members that are missing. Otherwise the members have their fallbacks' sum to share, which was
    chosen to fit beside the most that the rest is known to take.
    """

    def __init__(
        self, name: str, stored: RegulationState, timing: Timing, *, metered: bool
    ) -> None:
        self.watch = MeterWatch(timing)
        self.declared_kw = 0.0  # The most that the config says that the rest takes.
        self.absent_kw = 0.0  # What members that have not bid are thought to draw.
        self._name = name
        self._stored = stored
        self._timing = timing
        self._metered = metered
        self._present = 1.0  # The fraction of the fleet that has bid.
        self._absent_fallback_kw: float | None = 0  # None if the fleet has never been whole.
        self._last_count: tuple[int, float] | None = None  # Members, and their committed power.
        self._lost_kw = 0.0
        self._lost_s = -math.inf

    @property
    def worst_rest_kw(self) -> float:
        return max([self.declared_kw, *self._stored.rest_peaks_kw.get(self._name, {}).values()])

    def count(
        self,
        draw: Draw,
        members: int,
        expected: int,
        agreement: FallbackAgreement | None,
        now_s: float,
    ) -> None:
        self._present = min(members / max(expected, 1), 1)
        if members >= expected:
            self._lost_kw = 0
            self._absent_fallback_kw = 0
        else:
            agreed_kw = agreement.total_kw.get(self._name) if agreement else None
            self._absent_fallback_kw = agreed_kw and max(agreed_kw - draw.fallback_kw, 0)
            if self._last_count is not None and self._last_count[0] != members:
                self._lost_kw = max(self._lost_kw + self._last_count[1] - draw.committed_kw, 0)
                self._lost_s = now_s
        self._last_count = members, draw.committed_kw
        self.absent_kw = self._lost_kw
        if now_s - self._lost_s > self._timing.lease_s and self._absent_fallback_kw is not None:
            self.absent_kw = min(self._lost_kw, self._absent_fallback_kw)

    def measure(self, draw: Draw, limit_kw: float, now_s: float) -> bool:
        """False if there is no new reading to believe."""
        if not self.watch.assess(draw, limit_kw, now_s):
            return False
        rest_kw = self.watch.sustained_rest_kw
        if rest_kw is not None and limit_kw < math.inf:
            absent_kw = max(self.absent_kw, self._absent_fallback_kw or 0)
            self._note_peak(rest_kw - absent_kw, now_s)
        return True

    def room_kw(self, draw: Draw, limit_kw: float, now_s: float) -> float:
        """What the members that have bid may draw together."""
        watch = self.watch
        if watch.can_hold(now_s):
            room_kw = limit_kw - watch.rest_kw
            return min(room_kw, draw.likely_kw - PROBE_KW) if watch.probing else room_kw
        room_kw = self._without_the_absent(limit_kw - self.worst_rest_kw, self.absent_kw)
        if watch.fresh(now_s):
            room_kw = min(room_kw, limit_kw - watch.rest_kw)
        return min(room_kw, draw.fallback_kw) if self._metered else room_kw

    def fallback_pool_kw(self, lowest_limit_kw: float) -> float:
        return self._without_the_absent(lowest_limit_kw - self.worst_rest_kw, 0)

    def _without_the_absent(self, room_kw: float, drawing_kw: float) -> float:
        if self._absent_fallback_kw is None:
            return min(room_kw * self._present, room_kw - drawing_kw)
        return room_kw - max(self._absent_fallback_kw, drawing_kw)

    def _note_peak(self, rest_kw: float, now_s: float) -> None:
        today = datetime.fromtimestamp(now_s, UTC).date()
        peaks = self._stored.rest_peaks_kw.setdefault(self._name, {})
        rest_kw = round(math.ceil(rest_kw / _PEAK_STEP_KW - 0.05) * _PEAK_STEP_KW, 6)
        if today not in peaks:
            peaks[today] = rest_kw
            for day in sorted(peaks)[:-_PEAK_DAYS]:
                del peaks[day]
        if today in peaks:
            peaks[today] = max(peaks[today], rest_kw)
