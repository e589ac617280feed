"""Tries a load's device with its real driver, from the fleet file and with no agent."""

import asyncio
import logging
from dataclasses import dataclass, field
from pathlib import Path

from peakmesh.fleet.definition import Fleet
from peakmesh.fleet.live_checks import controller_of
from peakmesh_agent.config.live import Live
from peakmesh_agent.control.controller import LoadController
from peakmesh_agent.devices.base import DriverContext, Probe
from peakmesh_agent.devices.drivers import find_driver
from peakmesh_agent.devices.link import DeviceLink
from peakmesh_agent.devices.mqtt.settings import MqttDevice
from peakmesh_agent.runtime.clock import Clock
from peakmesh_protocol.errors import InputError


@dataclass(frozen=True)
class Reading:
    value: float
    age_s: float  # When it arrived; 0 if the device gives no time.


@dataclass(kw_only=True)
class DeviceReport:
    name: str
    driver: str
    readings: dict[str, Reading] = field(default_factory=dict)
    unread: list[str] = field(default_factory=list)  # Signals that the load could also use.
    facts: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    on_expiry: str | None = None  # None if it takes no commands.


class _Problems(logging.Handler):
    def __init__(self, problems: list[str]) -> None:
        super().__init__(logging.WARNING)
        self._problems = problems

    def emit(self, record: logging.LogRecord) -> None:
        self._problems.append(record.getMessage())


class _RecordingLink(DeviceLink):
    """Its controller is never polled, so it never has a command."""

    def __init__(
        self, controller: LoadController, clock: Clock, probe: Probe, report: DeviceReport
    ) -> None:
        log = logging.Logger(report.name)
        log.addHandler(_Problems(probe.problems))
        super().__init__(controller, clock, log, max_age_s=1, on_input=lambda: None)
        self.needed = [name for name, signal in self.signals.items() if not signal.optional]
        self._probe = probe
        self._report = report

    def observe(self, signal: str, value: float, measured_s: float | None = None) -> bool:
        if not super().observe(signal, value, measured_s):
            return False
        age_s = 0 if measured_s is None else max(self.clock.now() - measured_s, 0)
        self._report.readings[signal] = Reading(value, age_s)
        if signal in self.needed or not self.needed:
            self._probe.has_read.set()
        return True


async def probe_device(
    fleet: Fleet, name: str, fleet_file: Path, wait_s: float, *, may_command: bool
) -> DeviceReport | None:
    """None for a load that needs no device."""
    live = fleet.live or Live()
    given = fleet.members[name].placement.device
    device = given or MqttDevice()
    probe = Probe(may_command=may_command)
    report = DeviceReport(
        name=name, driver=device.driver, facts=probe.facts, problems=probe.problems
    )
    controller = controller_of(fleet, live, name, f"{fleet_file}: load {name!r}")
    if not controller.signals:
        return None
    if device.driver == "mqtt" and not fleet.mqtt:
        report.problems.append("nothing reaches it: give its device a driver, or add [mqtt]")
        return report
    link = _RecordingLink(controller, Clock(live, fleet.shared.horizon), probe, report)
    zone = fleet.shared.horizon.zone
    context = DriverContext(config=fleet_file, place="device", zone=zone, mqtt=fleet.mqtt)
    try:
        async with asyncio.timeout(wait_s):
            await find_driver(device.driver, context.place)(link, device, context).probe(probe)
    except InputError as error:
        probe.problems.append(str(error))
    except TimeoutError:
        if not (probe.problems or probe.has_read.is_set()):
            probe.problems.append(
                f"nothing came from it in {wait_s:g} s: check that it is on and points at this "
                "site, or give a longer --wait"
            )
    if link.needed and not (probe.problems or probe.has_read.is_set()):
        probe.problems.append(f"it gave no {link.needed[0]}: say under read where that is")
    report.unread = [signal for signal in link.signals if signal not in report.readings]
    report.on_expiry = device.on_expiry if link.controllable else None
    return report
