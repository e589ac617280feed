"""All that a driver sees of its agent: readings go in, and commands with an expiry come out."""

import asyncio
import logging
import math
from collections import Counter
from collections.abc import Callable
from typing import Any, Protocol

from peakmesh_agent.control.controller import LoadController
from peakmesh_agent.control.estimators.appliance import ApplianceEstimator
from peakmesh_agent.control.estimators.charger import ChargerEstimator
from peakmesh_agent.control.regulation.bidder import Command
from peakmesh_agent.devices.status import status_message
from peakmesh_protocol.system.rate_limited_log import RateLimitedLog

_SILENCE = 4  # Times max_age_s, after which the agent's health says that it has no readings.


class Clock(Protocol):
    speed: float  # Above 1 only in a demo.

    def now(self) -> float:
        """The fleet's time, in Unix seconds."""


class DeviceLink:
    """A driver speaks one device protocol, and decides nothing.

    It calls `observe` for each reading, and says with `set_reachable` whether commands get through.
    It sends `command` to the device whenever `wait_for_command` returns, and again before the last
    one expires. Everything runs on the agent's event loop.
    """

    def __init__(
        self,
        controller: LoadController,
        clock: Clock,
        log: logging.Logger,
        max_age_s: float,
        on_input: Callable[[], None],
    ) -> None:
        self.load = controller.estimator.load
        self.signals = controller.signals
        self.controllable = controller.bidder is not None
        self.slot_s = controller.slots.slot_s
        self.rated_kw = controller.rated_kw
        self.volts = controller.volts
        self.phases = controller.phases
        self.kw_per_amp = controller.kw_per_amp
        self.takes_requests = isinstance(controller.estimator, ChargerEstimator)
        self.takes_cycles = isinstance(controller.estimator, ApplianceEstimator)
        self.zone = controller.slots.home.zone
        self.clock = clock
        self.log = log
        self.ignored: Counter[str] = Counter()  # Readings, by reason.
        self.faults: Counter[str] = Counter()  # Of the device, or of who posed as it, by reason.
        self.silence_s = _SILENCE * max_age_s
        self._controller = controller
        self._on_input = on_input
        self._warnings = RateLimitedLog(log)
        self._heard_s = -math.inf
        self._announced: Command | None = None
        self._command_changed = asyncio.Event()

    @property
    def command(self) -> Command | None:
        """None while the device is to be left as it is."""
        return self._controller.command

    @property
    def fallback_kw(self) -> float | None:
        """Known before the first command. None if there is no limit to keep."""
        return self._controller.bidder.fallback_kw if self._controller.bidder else None

    async def wait_for_command(self, longest_s: float) -> None:
        """Until the command changes, or for this many real seconds."""
        timer = asyncio.get_running_loop().call_later(longest_s, self._command_changed.set)
        try:
            await self._command_changed.wait()
        finally:
            timer.cancel()
            self._command_changed.clear()

    def observe(self, signal: str, value: float, measured_s: float | None = None) -> bool:
        """False, and nothing changes, if the value is absurd for this load."""
        now_s = self.clock.now()
        if not self._controller.observe(signal, value, now_s, measured_s):
            return False
        self._heard_s = now_s
        self._on_input()
        return True

    def ignore(self, signal: str, reason: str, text: str) -> None:
        """Counts a reading that is not to be believed, and logs it sparingly."""
        self.ignored[reason] += 1
        self.warn(f"{reason} {signal}", text)

    def count_fault(self, reason: str, text: str) -> None:
        """Counts it for the metrics, and logs it sparingly. `reason` comes from a fixed set."""
        self.faults[reason] += 1
        self.warn(reason, text)

    def warn(self, subject: str, text: str) -> None:
        """Logs once a minute for each subject, which must come from a fixed set."""
        self._warnings.add("device", subject, text)

    def set_reachable(self, reachable: bool) -> None:
        """The fleet counts a device that cannot be reached as drawing its fallback."""
        bidder = self._controller.bidder
        if bidder and bidder.reachable != reachable:
            bidder.reachable = reachable
            self._on_input()

    def opt_out(self, out: bool) -> None:
        """The owner's switch. The fleet makes room at once, and plans around it from then on."""
        if out != self._controller.state.opted_out:
            self.log.info("the owner has opted %s", "out" if out else "in")
            self._controller.state.opted_out = out
            self._on_input()

    def request(self, key: str, value: float) -> bool:
        """From the driver of the car at a charger. False, and nothing changes, if it is absurd."""
        estimator = self._controller.estimator
        assert isinstance(estimator, ChargerEstimator)
        taken = estimator.request(key, value, self.clock.now())
        self._on_input()
        return taken

    def request_cycle(self, finish_by_s: float | None) -> bool:
        """From an appliance's owner; None cancels. False, and nothing changes, if it cannot be."""
        estimator = self._controller.estimator
        assert isinstance(estimator, ApplianceEstimator)
        taken = estimator.request(finish_by_s, self.clock.now())
        self._on_input()
        return taken

    def status(self) -> dict[str, Any]:
        now_s = self.clock.now()
        expects_readings = any(not signal.optional for signal in self.signals.values())
        hearing = not expects_readings or now_s - self._heard_s < self.silence_s
        return status_message(self._controller, now_s, hearing=hearing)

    def announce(self) -> None:
        """For the agent, after the controller has run: wakes the driver if there is news."""
        if self.command != self._announced:
            self._announced = self.command
            self._command_changed.set()
