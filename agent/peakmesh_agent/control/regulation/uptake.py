"""What a device really draws, set against what it was offered."""

import math
from collections import deque

from peakmesh_agent.control.regulation.timing import Timing

_NOISE_KW = 0.15
_TAKEN = 0.8  # A device that draws this much of its offer has taken it.
_LEARNING = 0.2

# In units of a device's response time, which is 10 s.
_DISOBEYED_AFTER = 1.5
_DECLINED_AFTER = 3.5  # Cars wait for up to 40 s before they draw.
_FRESH_FOR = 6
_STEADY_FOR = 90  # A device may report only on change.
_WAKE_EVERY = 24
_WAKE_FOR = 6


class History:
    """A value that holds until it is set again, and the range that it has lately had."""

    def __init__(self, keep_s: float) -> None:
        self._keep_s = keep_s
        self._changes: deque[tuple[float, float]] = deque(maxlen=64)

    @property
    def last(self) -> float | None:
        return self._changes[-1][1] if self._changes else None

    def set(self, value: float, now_s: float) -> None:
        if value != self.last:
            self._changes.append((now_s, value))
        while len(self._changes) > 1 and self._changes[1][0] <= now_s - self._keep_s:
            self._changes.popleft()

    def since(self, time_s: float) -> list[float]:
        values = []
        for changed_s, value in reversed(self._changes):
            values.append(value)
            if changed_s <= time_s:
                break
        return values


class Uptake:
    """The bidder tells it of each offer and each measurement, and asks it what to count on.

    A device that reports no power is assumed to draw what it is offered.
    """

    def __init__(self, timing: Timing) -> None:
        self.ratio = 1.0  # Of the offer, that the device draws when it follows. Often 0.95.
        self.takes_kw: float | None = None  # All that it draws, if it has declined more.
        self.excess_kw = 0.0  # What it draws beyond its offer, having had time to follow.
        self._response_s = timing.response_s
        self._offers = History(_DISOBEYED_AFTER * timing.response_s)
        self._measured = History(timing.response_s)
        self._measured_s = -math.inf
        self._offer_when_measured_kw: float | None = None
        self._short_since_s: float | None = None
        self._declined_s = 0.0

    def offer(self, power_kw: float, now_s: float) -> None:
        self._offers.set(power_kw, now_s)
        if self.measured_kw(now_s) is None:
            self.forget()

    def measure(self, power_kw: float, now_s: float) -> None:
        self._measured.set(power_kw, now_s)
        self._measured_s = now_s
        self._offer_when_measured_kw = self._offers.last
        offers_kw = self._offers.since(now_s - _DISOBEYED_AFTER * self._response_s)
        if not offers_kw:
            return
        excess_kw = power_kw - max(offers_kw)
        self.excess_kw = excess_kw if excess_kw > _NOISE_KW else 0
        self._judge(power_kw, min(offers_kw), max(offers_kw), now_s)

    def forget(self) -> None:
        """What was learnt no longer holds, as when another car has come."""
        self.ratio = 1
        self.takes_kw = None
        self.excess_kw = 0
        self._short_since_s = None

    def measured_kw(self, now_s: float) -> float | None:
        """None if the device has not lately said."""
        age_s = now_s - self._measured_s
        steady = self._offers.last == self._offer_when_measured_kw
        lasts_s = (_STEADY_FOR if steady else _FRESH_FOR) * self._response_s
        return self._measured.last if 0 <= age_s <= lasts_s else None

    def likely_kw(self, now_s: float) -> float:
        measured_kw = self.measured_kw(now_s)
        return measured_kw if measured_kw is not None else self._offers.last or 0

    def follows(self, offer_kw: float, now_s: float) -> bool:
        """Whether it draws about this offer, and so would draw less if it were offered less."""
        return not self.excess_kw and self.likely_kw(now_s) >= _TAKEN * offer_kw

    def range_kw(self, now_s: float) -> tuple[float, float]:
        """The least and the most that a meter may have seen it draw a moment ago."""
        since_s = now_s - self._response_s
        values = self._measured.since(since_s) if self.measured_kw(now_s) is not None else []
        follows = self.takes_kw is None and not self.excess_kw
        if follows or not values:
            values += self._offers.since(since_s)
        return min(values, default=0), max(values, default=0)

    def waking(self, now_s: float) -> bool:
        """Whether it is time to see if a device that has declined power will now take more."""
        every_s = _WAKE_EVERY * self._response_s
        return (now_s - self._declined_s) % every_s >= every_s - _WAKE_FOR * self._response_s

    def _judge(self, power_kw: float, least_kw: float, most_kw: float, now_s: float) -> None:
        if self.takes_kw is not None and power_kw > self.takes_kw + 2 * _NOISE_KW:
            self.takes_kw = None
            self._short_since_s = None
        if power_kw >= _TAKEN * least_kw - _NOISE_KW or least_kw <= 0:
            self._short_since_s = None
            if least_kw > 1 and most_kw < 1.02 * least_kw:
                self.ratio += _LEARNING * (min(max(power_kw / least_kw, _TAKEN), 1) - self.ratio)
        elif self._short_since_s is None:
            self._short_since_s = now_s
        elif now_s - self._short_since_s >= _DECLINED_AFTER * self._response_s:
            if self.takes_kw is None:
                self._declined_s = now_s
            self.takes_kw = max(power_kw, 0)
