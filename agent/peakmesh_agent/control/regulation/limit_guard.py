"""The room under one limit, with its meters or without, and with whoever is missing."""

import math

from peakmesh_agent.control.regulation.meter_watch import PROBE_KW
from peakmesh_agent.control.regulation.metering import Rest
from peakmesh_agent.control.regulation.timing import Timing
from peakmesh_protocol.wave_messages import Draw

_LEAST_PROBE = 0.03  # A smaller cut would be lost in a charger's rounding.


class Absentees:
    """What the members behind one limit that have not bid may be drawing."""

    def __init__(self, timing: Timing) -> None:
        self.drawing_kw = 0.0
        self.fallback_kw: float | None = 0  # None if the fleet has never been whole.
        self._timing = timing
        self._present = 1.0  # The fraction of the fleet that has bid.
        self._last_count: tuple[int, float] | None = None  # Members, and their committed power.
        self._lost_kw = 0.0
        self._lost_s = -math.inf

    @property
    def most_kw(self) -> float:
        return max(self.drawing_kw, self.fallback_kw or 0)

    def count(
        self, draw: Draw, members: int, expected: int, agreed_kw: float | None, now_s: float
    ) -> None:
        """`agreed_kw` is the sum of the whole fleet's fallbacks behind this limit."""
        self._present = min(members / max(expected, 1), 1)
        if members >= expected:
            self._lost_kw = 0
            self.fallback_kw = 0
        else:
            self.fallback_kw = agreed_kw and max(agreed_kw - draw.fallback_kw, 0)
            if self._last_count is not None and self._last_count[0] != members:
                self._lost_kw = max(self._lost_kw + self._last_count[1] - draw.committed_kw, 0)
                self._lost_s = now_s
        self._last_count = members, draw.committed_kw
        self.drawing_kw = self._lost_kw
        if now_s - self._lost_s > self._timing.lease_s and self.fallback_kw is not None:
            self.drawing_kw = min(self._lost_kw, self.fallback_kw)

    def leave_kw(self, room_kw: float, drawing_kw: float) -> float:
        """What is left of a room for those who are present."""
        if self.fallback_kw is None:
            return min(room_kw * self._present, room_kw - drawing_kw)
        return room_kw - max(self.fallback_kw, drawing_kw)


class LimitGuard:
    """One limit in one wave. `draw` is that of the members behind it that have bid.

    While its meters work, the room is the limit less the rest that they show. Otherwise the
    members have their fallbacks' sum to share, which was chosen to fit beside the most that the
    rest is known to take. A limit with no meter behind it is held by its members' sum.
    """

    def __init__(self, draw: Draw, rest: Rest, absent: Absentees, now_s: float) -> None:
        self.draw = draw
        self.rest = rest
        self._absent = absent
        self._now_s = now_s

    @property
    def flow_kw(self) -> float:
        rest_kw = sum(share * point.likely_rest_kw for share, point in self.rest.points)
        return (
            rest_kw + self.draw.likely_kw + (0 if self.rest.sees_all else self._absent.drawing_kw)
        )

    @property
    def probe(self) -> float:
        """The fraction of what they draw above their minimums that the members are to give up."""
        if not any(point.watch.probing for _, point in self.rest.points):
            return 0
        return max(PROBE_KW / max(self.draw.yielding_kw, PROBE_KW), _LEAST_PROBE)

    def room_kw(self, limit_kw: float) -> float:
        """What the members that have bid may draw together."""
        watches = [point.watch for _, point in self.rest.points]
        room_kw = math.inf
        if all(watch.fresh(self._now_s) for watch in watches):
            room_kw = limit_kw - sum(share * p.watch.rest_kw for share, p in self.rest.points)
            if not self.rest.sees_all:
                room_kw = self._absent.leave_kw(room_kw, self._absent.drawing_kw)
        if not all(watch.can_hold(self._now_s) for watch in watches):
            blind_kw = self._absent.leave_kw(limit_kw - self._worst_kw, self._absent.drawing_kw)
            return min(room_kw, blind_kw, self.draw.fallback_kw)
        if self.probe and self.draw.yielding_kw < PROBE_KW / 2:  # Only a pause would show.
            return min(room_kw, self.draw.likely_kw - PROBE_KW)
        return room_kw

    def least_kw(self, limit_kw: float) -> float:
        """What they must draw at least, so that no more than the limit is fed in."""
        rest_kw = sum(
            share * point.watch.rest_kw
            for share, point in self.rest.points
            if point.watch.can_hold(self._now_s)
        )
        return -limit_kw - rest_kw

    def fallback_pool_kw(self, lowest_limit_kw: float) -> float:
        return self._absent.leave_kw(lowest_limit_kw - self._worst_kw, 0)

    @property
    def _worst_kw(self) -> float:
        return sum(share * point.worst_rest_kw for share, point in self.rest.points)
