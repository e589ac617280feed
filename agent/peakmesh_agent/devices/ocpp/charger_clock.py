"""How far a charger's clock is from ours. Its profiles expire by its own."""

from collections import deque

_WINDOW_S = 120
_AHEAD_S = 2  # Less is rounding.
_BEHIND_S = 15  # Less may be messages that are merely late.


class ChargerClock:
    """A message may be late, but never early. So the highest lead seen lately is the clock's."""

    def __init__(self) -> None:
        self._leads: deque[tuple[float, float]] = deque(maxlen=256)  # When, and by how much.
        self._may_have_been_set = False

    @property
    def offset_s(self) -> float:
        """Add it to our time to get the charger's."""
        lead_s = self._lead_s()
        return 0 if -_BEHIND_S < lead_s < _AHEAD_S else lead_s

    def read(self, stamp_s: float | None, now_s: float) -> None:
        if stamp_s is None:
            return
        if self._may_have_been_set:
            self._may_have_been_set = False
            self._leads.clear()
        self._leads.append((now_s, stamp_s - now_s))
        while abs(now_s - self._leads[0][0]) > _WINDOW_S:
            self._leads.popleft()

    def to_ours(self, stamp_s: float | None, now_s: float) -> float:
        """The time of a message, taking the least late of them as being on time."""
        return now_s if stamp_s is None else min(stamp_s - self._lead_s(), now_s)

    def _lead_s(self) -> float:
        return max((lead_s for _, lead_s in self._leads), default=0)

    def was_told_the_time(self) -> None:
        """It may have set its clock by our answer, or not: its next message will show."""
        self._may_have_been_set = True
