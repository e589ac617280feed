"""A command as a device takes it, and when it must be sent again. No I/O."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from peakmesh_agent.control.regulation.bidder import Command

REPEAT_S = 60  # For a device that has restarted, or that someone else has set.
_SHORTEST_S = 2  # A revert timer of 0 would mean for ever.
_LONGEST_S = 3 * REPEAT_S
_RENEW_AFTER = 1 / 3  # Of its time, so that one renewal can be lost.


@dataclass(frozen=True)
class DeviceSetpoint:
    power_kw: float | None  # None hands the device back to its own control.
    fallback_kw: float | None = None  # What it is to draw afterwards, if it can be told.
    lasts_s: int = REPEAT_S  # In real seconds.


def setpoint_of(command: Command, now_s: float, speed: float) -> DeviceSetpoint:
    """A device that is released, or whose command has expired, keeps to its fallback."""
    if command.power_kw is None or command.expires_s <= now_s:
        return DeviceSetpoint(command.fallback_kw, command.fallback_kw)
    left_s = min(max((command.expires_s - now_s) / speed, _SHORTEST_S), _LONGEST_S)
    return DeviceSetpoint(command.power_kw, command.fallback_kw, math.ceil(left_s))


class SendSchedule:
    """`rounded` gives a power as the device would get it: a smaller change is not sent."""

    def __init__(self, rounded: Callable[[float], float]) -> None:
        self._rounded = rounded
        self._sent: DeviceSetpoint | None = None
        self._sent_s = -math.inf

    def is_due(self, setpoint: DeviceSetpoint, real_s: float, *, expires: bool) -> bool:
        sent = self._sent
        if sent is None or self._powers(setpoint) != self._powers(sent):
            return True
        if setpoint.power_kw is None:
            return False  # A repeated release would fight an owner who switches by hand.
        return real_s - self._sent_s >= (_RENEW_AFTER * sent.lasts_s if expires else REPEAT_S)

    def sent(self, setpoint: DeviceSetpoint, real_s: float) -> None:
        self._sent = setpoint
        self._sent_s = real_s

    def forget(self) -> None:
        """The device may have restarted. A release is still not repeated."""
        self._sent_s = -math.inf

    def failed(self) -> None:
        """The device may have taken any part of a setpoint."""
        self._sent = None

    def _powers(self, setpoint: DeviceSetpoint) -> list[float | None]:
        powers_kw = setpoint.power_kw, setpoint.fallback_kw
        return [None if each_kw is None else self._rounded(each_kw) for each_kw in powers_kw]
