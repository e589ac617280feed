"""The loops of a driver that must ask its device for each reading."""

import asyncio
import math
import time
from abc import abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from peakmesh_agent.devices.base import DeviceError, Driver, DriverContext, Probe, stop_if_cancelled
from peakmesh_agent.devices.link import DeviceLink
from peakmesh_agent.devices.readings import Ignored, Value, observing_order
from peakmesh_agent.devices.setpoints import DeviceSetpoint, SendSchedule, setpoint_of
from peakmesh_agent.devices.settings import PHASE_CURRENTS, PHASE_POWERS, PolledDevice
from peakmesh_protocol.errors import InputError

_FASTEST_S = 0.05  # Between two polls, on a demo's fast clock.
_RETRY_S = 1
_FAREWELL_S = 2
_TRIAL = DeviceSetpoint(0, lasts_s=10)
_TRIAL_S = 4

Settings = TypeVar("Settings", bound=PolledDevice)


class PollingDriver(Driver[Settings]):
    """A subclass has `read` and `send`, which connect if need be and raise DeviceError.

    They are called from two tasks, so that a slow command holds up no reading. The device counts as
    reachable while the last call of each has worked.
    """

    def __init__(self, link: DeviceLink, settings: Settings, context: DriverContext) -> None:
        super().__init__(link, settings, context)
        self._schedule = SendSchedule(self.rounded)
        self._answers = False
        self._obeys = True

    @abstractmethod
    async def read(self) -> Iterable[Value | Ignored]:
        """Signals that the load does not have may be among them."""

    async def send(self, setpoint: DeviceSetpoint) -> None:
        raise DeviceError("this driver takes no commands")

    def rounded(self, power_kw: float) -> float:
        """A number that changes only if what the device would get does."""
        return round(power_kw, 2)

    async def describe(self, probe: Probe) -> None:
        """Adds what the device is and accepts, after it has been read once."""

    async def close(self) -> None:
        """Frees the connection."""

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self._keep_reading())
                if self.link.controllable:
                    group.create_task(self._keep_commanding())
        finally:
            await self._part()
            await self.close()

    async def probe(self, probe: Probe) -> None:
        try:
            self._pass_on(await self.read())
            await self.describe(probe)
            if probe.may_command and self.link.controllable:
                await self._try_a_command(probe)
        except DeviceError as error:
            probe.problems.append(str(error))
        finally:
            await self.close()

    async def _keep_reading(self) -> None:
        link = self.link
        period_s = max(self.settings.poll_s / link.clock.speed, _FASTEST_S)
        while True:
            next_s = time.monotonic() + period_s
            try:
                self._pass_on(await self.read())
            except (DeviceError, InputError) as error:
                link.count_fault("unreachable", f"{error}; trying again")
                self._schedule.forget()
                self._set_state(answers=False, obeys=self._obeys)
                next_s = time.monotonic() + _retry_s(error)
            else:
                if not self._answers:
                    link.log.info("the device answers")
                self._set_state(answers=True, obeys=self._obeys)
            stop_if_cancelled()
            await asyncio.sleep(next_s - time.monotonic())

    async def _keep_commanding(self) -> None:
        link = self.link
        expires = self.settings.on_expiry != "holds"
        while True:
            await link.wait_for_command(_RETRY_S / 4)
            if link.command is None:
                continue
            setpoint = setpoint_of(link.command, link.clock.now(), link.clock.speed)
            started_s = time.monotonic()
            if not self._schedule.is_due(setpoint, started_s, expires=expires):
                continue
            try:
                await self.send(setpoint)
            except (DeviceError, InputError) as error:
                link.count_fault("command_failed", f"a command failed: {error}; trying again")
                self._schedule.failed()
                self._set_state(answers=self._answers, obeys=False)
                await asyncio.sleep(_retry_s(error))
            else:
                self._schedule.sent(setpoint, started_s)
                self._set_state(answers=self._answers, obeys=True)
            stop_if_cancelled()

    def _set_state(self, *, answers: bool, obeys: bool) -> None:
        if (answers and obeys) != (self._answers and self._obeys):
            self.link.set_reachable(answers and obeys)
        self._answers = answers
        self._obeys = obeys

    def _pass_on(self, readings: Iterable[Value | Ignored]) -> None:
        link = self.link
        by_signal = {read.signal: read for read in readings}
        for power, current in zip(PHASE_POWERS, PHASE_CURRENTS, strict=True):
            watts, amps = by_signal.get(power), by_signal.get(current)
            if isinstance(watts, Value) and isinstance(amps, Value):  # Many meters give no sign.
                by_signal[current] = replace(amps, number=math.copysign(amps.number, watts.number))
        for signal in sorted(by_signal.keys() & link.signals.keys(), key=observing_order):
            read = by_signal[signal]
            if isinstance(read, Ignored):
                link.ignore(signal, read.reason, f"ignored {signal} ({read.reason})")
            elif not link.observe(signal, read.number, read.measured_s):
                text = f"ignored {signal} (absurd): {read.number:g}: check its scale"
                link.ignore(signal, "absurd", text)

    async def _part(self) -> None:
        """A device that knows no expiry gets its fallback, or its freedom, as the agent stops."""
        command = self.link.command
        if self.settings.on_expiry == "holds" and command and command.power_kw is not None:
            with suppress(DeviceError, InputError, TimeoutError):
                async with asyncio.timeout(_FAREWELL_S):
                    await self.send(DeviceSetpoint(command.fallback_kw, command.fallback_kw))

    async def _try_a_command(self, probe: Probe) -> None:
        if not self.settings.can_let_go:
            probe.facts.append("no command was tried, as there is no release to take it back with")
            return
        try:
            await self.send(_TRIAL)
            await asyncio.sleep(_TRIAL_S)
            readings = [read for read in await self.read() if isinstance(read, Value)]
        finally:
            await self.send(DeviceSetpoint(None))
        drawn = [
            f" and drew {read.number:.3g} kW" for read in readings if read.signal == "power_kw"
        ]
        probe.facts.append(f"it took a command of 0 kW{''.join(drawn)}, and was then released")


def _retry_s(error: Exception) -> float:
    return max(error.retry_s if isinstance(error, DeviceError) else 0, _RETRY_S)
