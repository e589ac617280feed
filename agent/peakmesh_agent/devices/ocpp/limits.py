"""When a connector is due a new profile, and whether it obeys. There is no I/O here.

Each profile may cost the charger a write to its flash. So a cut goes out at once, and everything
else waits as long as is safe. Times are real seconds, and currents are amperes on each phase.
"""

import math
from collections import deque

from peakmesh_agent.devices.ocpp.profiles import Lease
from peakmesh_agent.devices.ocpp.settings import MIN_AMPS

# On the fleet's clock.
_RENEW_AHEAD_S = 8
_RAISE_EVERY_S = 5  # IEC 61851 lets the charger tell the car of a change this often.
_MODEST_LEASE_S = 60  # A lease under the fallback is safe for as long as that is.
_FALLBACK_RAISE_AFTER_S = (10, 3600)  # The wait doubles with each raise.
_FOLLOWS_WITHIN_S = 12

_SHORTEST_LEASE_S = 3  # OCPP counts whole seconds, however fast a demo's clock runs.
_WORTH_A_RAISE_A = 0.5
_TOLERANCE_A = 1


def usable_amps(amps: float) -> float:
    """Rounded down to what a profile can say and a car can take."""
    tenths = math.floor(10 * amps + 1e-3) / 10
    return tenths if tenths >= MIN_AMPS else 0


class Limits:
    """The driver asks what is due, sends it, and reports what the charger accepted."""

    def __init__(self, max_amps: float, speed: float) -> None:
        self.max_amps = usable_amps(max_amps)
        self.fallback_amps: float | None = None  # The one that the charger holds.
        self.lease: Lease | None = None  # None if we do not know what it holds.
        self.strikes = 0  # How often in a row it was found to draw too much.
        self._speed = speed
        self._leased_s = -math.inf
        self._could_raise_since_s = math.inf
        self._raise_after_s: float = _FALLBACK_RAISE_AFTER_S[0]
        self._earlier: deque[tuple[float, float]] = deque(maxlen=256)  # Until when, and the amps.
        self._judge_from_s = -math.inf

    def in_force(self, now_s: float) -> float | None:
        lease = self.lease
        if lease is None:
            return self.fallback_amps
        return lease.amps if now_s < lease.until_s else lease.then_amps

    def fallback_due(self, wanted_amps: float, now_s: float) -> float | None:
        amps = min(usable_amps(wanted_amps), self.max_amps)
        if amps < self.max_amps:
            amps = math.floor(amps)  # The fleet's share changes often by a little.
        if self.fallback_amps is None or amps < self.fallback_amps:
            return amps
        if amps == self.fallback_amps:
            self._could_raise_since_s = math.inf
            return None
        self._could_raise_since_s = min(self._could_raise_since_s, now_s)
        waited_s = (now_s - self._could_raise_since_s) * self._speed
        return amps if waited_s >= self._raise_after_s else None

    def fallback_set(self, amps: float, now_s: float) -> None:
        if self.fallback_amps is not None and amps > self.fallback_amps:
            self._raise_after_s = min(2 * self._raise_after_s, _FALLBACK_RAISE_AFTER_S[1])
        self._remember(now_s)
        self.fallback_amps = amps
        self._could_raise_since_s = math.inf

    def lease_due(self, wanted_amps: float, lasts_s: float, now_s: float) -> Lease | None:
        """`lasts_s` is what is left of the command."""
        then_amps = self.fallback_amps or 0
        amps = min(usable_amps(wanted_amps), self.max_amps)
        if amps <= then_amps:
            lasts_s = max(lasts_s, _MODEST_LEASE_S / self._speed)
        wanted = Lease(amps, now_s + max(lasts_s, _SHORTEST_LEASE_S), then_amps)
        held, held_amps = self.lease, self.in_force(now_s)
        if held is None or held_amps is None or amps < held_amps or then_amps != held.then_amps:
            return wanted
        may_raise = not held_amps or (now_s - self._leased_s) * self._speed >= _RAISE_EVERY_S
        if may_raise and amps >= held_amps + _WORTH_A_RAISE_A:
            return wanted
        if amps == held_amps == then_amps:
            return None
        ends_soon = held.until_s - now_s <= max(_RENEW_AHEAD_S / self._speed, _SHORTEST_LEASE_S / 2)
        return wanted if ends_soon and wanted.until_s >= held.until_s + 1 else None

    def lease_set(self, lease: Lease, now_s: float) -> None:
        self._remember(now_s)
        if self.lease is None:  # Until now it may have been going by anything.
            self._judge_from_s = max(self._judge_from_s, now_s + self._follows_within_s)
        self.lease = lease
        self._leased_s = now_s

    def disobeyed(self, drawn_amps: float, measured_s: float) -> bool:
        """True if it draws too much, having had time to follow. It then gets that time again."""
        if self.lease is None or measured_s < self._judge_from_s:
            return False
        since_s = measured_s - self._follows_within_s
        allowed = [amps for until_s, amps in self._earlier if until_s > since_s]
        allowed += [self.in_force(since_s) or 0, self.in_force(measured_s) or 0]
        if drawn_amps <= 1.1 * max(allowed) + _TOLERANCE_A:  # The mains may be 10 % high.
            self.strikes = 0
            return False
        self.strikes += 1
        self._judge_from_s = measured_s + self._follows_within_s
        return True

    @property
    def _follows_within_s(self) -> float:
        return max(_FOLLOWS_WITHIN_S / self._speed, 2)

    def _remember(self, now_s: float) -> None:
        self._earlier.append((now_s, self.in_force(now_s) or 0))
