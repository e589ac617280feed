"""The driver for one connector of an OCPP charger."""

import asyncio
import math
import time
from contextlib import suppress

from peakmesh_agent.devices.base import Driver, DriverContext, Probe
from peakmesh_agent.devices.link import DeviceLink
from peakmesh_agent.devices.ocpp.charge_point import SAMPLE_S, ChargePoint, Outlet
from peakmesh_agent.devices.ocpp.connector import Connector, PowerReading
from peakmesh_agent.devices.ocpp.limits import Limits
from peakmesh_agent.devices.ocpp.probe import examine
from peakmesh_agent.devices.ocpp.profiles import Profiles
from peakmesh_agent.devices.ocpp.rpc import NoAnswerError, Rpc
from peakmesh_agent.devices.ocpp.server import CentralSystem, joined, tls_context
from peakmesh_agent.devices.ocpp.settings import OcppDevice
from peakmesh_agent.devices.ocpp.steering import Steering

_LISTEN_AGAIN_S = 5
_TICK_S = 0.5
# On the fleet's clock.
_START_AFTER_S = 2  # A charger that needs no card has started by then.
_ASK_AGAIN_S = 30
_METER_SILENT_S = 30
_ID_TAG = "peakmesh"


class OcppDriver(Driver[OcppDevice]):
    """Reports the plug and the power, starts a car that waits, and has `Steering` limit it."""

    settings_model = OcppDevice

    def __init__(self, link: DeviceLink, settings: OcppDevice, context: DriverContext) -> None:
        super().__init__(link, settings, context)
        self._password()  # A mistake is an error now, and only a refusal later.
        tls_context(settings, context)
        self._connector = Connector(link.volts, link.phases)
        self._outlet = Outlet(connector=self._connector, link=link, password=self._password)
        self._reported: tuple[object, ...] = ()
        self._reported_s = -math.inf
        self._asked_s: dict[str, float] = {}  # When each request was last made.

    async def run(self) -> None:
        async with joined(self.settings, self.context, self._outlet) as (system, charge_point):
            await self._listen(system)
            steering = self._steering(charge_point)
            self._outlet.on_news = lambda: self._report(charge_point, steering)
            async with asyncio.TaskGroup() as group:
                group.create_task(self._pass_on_commands())
                group.create_task(self._keep_reporting(charge_point, steering))
                await self._steer(charge_point, steering)

    async def probe(self, probe: Probe) -> None:
        self._outlet.may_configure = probe.may_command
        async with joined(self.settings, self.context, self._outlet) as (system, charge_point):
            try:
                await system.listen()
            except OSError as error:
                probe.problems.append(self._cannot_listen(error))
                return
            steering = self._steering(charge_point)
            self._outlet.on_news = lambda: self._report(charge_point, steering)
            await examine(probe, self.settings, charge_point, steering)

    def _steering(self, charge_point: ChargePoint) -> Steering:
        link = self.link
        profiles = Profiles(self.settings, link.volts, link.phases)
        limits = Limits(link.rated_kw / link.kw_per_amp, link.clock.speed)
        return Steering(link, self.settings, charge_point, profiles, limits)

    def _password(self) -> str | None:
        name = self.settings.password_file
        return self.context.secret("password_file", name) if name else None

    async def _listen(self, system: CentralSystem) -> None:
        while True:
            try:
                await system.listen()
            except OSError as error:
                self.link.warn("listen", self._cannot_listen(error))
                await asyncio.sleep(_LISTEN_AGAIN_S)
            else:
                self.link.log.info("waiting for the charger to dial %s", self.settings.url)
                return

    def _cannot_listen(self, error: OSError) -> str:
        return (
            f"cannot listen at {self.settings.listen} ({error.strerror}): give an address of this "
            "host that nothing else uses. Agents that share one must run in one process"
        )

    async def _pass_on_commands(self) -> None:
        while True:
            await self.link.wait_for_command(_TICK_S)
            self._outlet.news.set()

    async def _steer(self, charge_point: ChargePoint, steering: Steering) -> None:
        while True:
            await self._outlet.news.wait()
            self._outlet.news.clear()
            rpc = charge_point.rpc
            if rpc is None:
                continue
            await steering.steer(rpc)
            if not steering.silent:
                with suppress(NoAnswerError):
                    await self._ask_for_what_is_missing(charge_point, rpc)

    async def _ask_for_what_is_missing(self, charge_point: ChargePoint, rpc: Rpc) -> None:
        connector, number = self._connector, self.settings.connector
        now_s, speed = time.time(), self.link.clock.speed
        waited_s = (now_s - connector.status_since_s) * speed
        if connector.status is None:
            if waited_s >= _START_AFTER_S and self._is_time_for("status", _ASK_AGAIN_S):
                await charge_point.trigger(rpc, "StatusNotification", number)
        elif connector.status == "Preparing" and connector.transaction is None:
            wanted = self.settings.remote_start and waited_s >= _START_AFTER_S
            if wanted and self._is_time_for("start", _ASK_AGAIN_S):
                await rpc.call("RemoteStartTransaction", {"connectorId": number, "idTag": _ID_TAG})
        elif connector.status == "Charging":
            self._asked_s.pop("start", None)
            sample_s = max(SAMPLE_S, speed)
            overdue = (now_s - connector.sampled_s) * speed > 1.3 * sample_s
            if overdue and self._is_time_for("meter", sample_s):
                await charge_point.trigger(rpc, "MeterValues", number)

    def _is_time_for(self, request: str, every_s: float) -> bool:
        now_s = time.monotonic()
        if (now_s - self._asked_s.get(request, -math.inf)) * self.link.clock.speed < every_s:
            return False
        self._asked_s[request] = now_s
        return True

    async def _keep_reporting(self, charge_point: ChargePoint, steering: Steering) -> None:
        while True:
            self._report(charge_point, steering)
            await asyncio.sleep(_TICK_S)

    def _report(self, charge_point: ChargePoint, steering: Steering) -> None:
        """On each change, and again now and then, as the agent takes silence for a fault."""
        link, connector, now_s = self.link, self._connector, time.time()
        known = charge_point.rpc is not None and connector.status is not None
        link.set_reachable(known and steering.in_control)
        if not known:
            return
        news = (connector.status, connector.reading)
        if news == self._reported and abs(now_s - self._reported_s) * link.clock.speed < SAMPLE_S:
            return
        self._reported, self._reported_s = news, now_s
        if connector.plugged is not None:
            link.observe("plugged", connector.plugged)
        silent_s = max(_METER_SILENT_S / link.clock.speed, 3)
        reading = connector.power(now_s, silent_s)
        if reading is None and now_s - connector.status_since_s > silent_s:
            text = "the charger does not say what the car draws: counting all that it is offered"
            link.ignore("power_kw", "missing", text)
            reading = PowerReading(steering.offered_kw(now_s), now_s, now_s)
        if reading and not link.observe("power_kw", reading.power_kw):
            link.ignore("power_kw", "absurd", f"ignored a power of {reading.power_kw:g} kW")
