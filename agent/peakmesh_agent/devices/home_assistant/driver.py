"""The driver for a device behind Home Assistant's REST API."""

import json
from dataclasses import replace
from typing import Any

from peakmesh_agent.devices.base import DeviceError, DriverContext, Probe
from peakmesh_agent.devices.home_assistant.entities import calls_for, reading_of, scaled
from peakmesh_agent.devices.home_assistant.settings import HomeAssistantDevice
from peakmesh_agent.devices.http.client import WebClient
from peakmesh_agent.devices.link import DeviceLink
from peakmesh_agent.devices.polling import PollingDriver
from peakmesh_agent.devices.readings import Ignored, Value
from peakmesh_agent.devices.setpoints import DeviceSetpoint
from peakmesh_agent.devices.settings import PHASE_CURRENTS, PHASE_POWERS

_CALL_TIMEOUT_S = 15  # A call returns when the device has obeyed, which may be through a cloud.
_OF_THE_MOMENT = ("power_kw", *PHASE_POWERS, *PHASE_CURRENTS)
# The states API caches an entity's last_reported, so only a template tells steady from frozen.
_REPORTED = "{{ states[entity].last_reported.timestamp() }} {{ now().timestamp() }}"


class HomeAssistantDriver(PollingDriver[HomeAssistantDevice]):
    settings_model = HomeAssistantDevice

    def __init__(
        self, link: DeviceLink, settings: HomeAssistantDevice, context: DriverContext
    ) -> None:
        super().__init__(link, settings, context)
        self._client = WebClient(settings, context)
        self._api = f"{settings.url.rstrip('/').removesuffix('/api')}/api"
        command = settings.command
        self._calls = [*command.set, *command.off, *command.release] if command else []
        self._may_use_templates = True
        self._reported_s: float | None = None  # Of the power, on Home Assistant's clock.

    async def read(self) -> list[Value | Ignored]:
        sources = self.settings.read
        targets = {call.entity for call in self._calls if call.entity}
        names = targets | {source.entity for source in sources.values()}
        if not names:
            await self._client.get(f"{self._api}/")
        # Before the states, so that none is older than this says.
        is_new, age_s = await self._power_report()
        entities = {name: await self._entity(name) for name in sorted(names)}
        for name in sorted(targets):
            if entities[name]["state"] == "unavailable":  # Calls to it would succeed, to no effect.
                raise DeviceError(f"{name} is unavailable: check the device in Home Assistant")
        now_s = self.link.clock.now()
        capacity_kwh = getattr(self.link.load, "capacity_kwh", None)
        readings = []
        for signal, source in sources.items():
            entity = entities[source.entity]
            read = reading_of(signal, source, entity, capacity_kwh, self.context.zone, now_s)
            if isinstance(read, Ignored) or signal not in _OF_THE_MOMENT:
                readings.append(read)
            elif is_new:
                readings.append(replace(read, measured_s=now_s - age_s))
        return readings

    async def send(self, setpoint: DeviceSetpoint) -> None:
        assert self.settings.command is not None
        for service, data in calls_for(self.settings.command, setpoint):
            url = f"{self._api}/services/{service.replace('.', '/')}"
            reply = await self._client.request("POST", url, data, _CALL_TIMEOUT_S)
            if reply.status in (400, 500):
                raise DeviceError(
                    f"Home Assistant refuses {service} with {data} (HTTP {reply.status}): try that "
                    "call in its developer tools"
                )
            self._client.body_of(reply)

    def rounded(self, power_kw: float) -> float:
        assert self.settings.command is not None
        return scaled(self.settings.command, power_kw)

    async def describe(self, probe: Probe) -> None:
        probe.facts.append(f"Home Assistant at {self._client.host} accepts the token")
        if self._calls:
            services = ", ".join(dict.fromkeys(call.service for call in self._calls))
            probe.facts.append(f"it is commanded through {services}")

    async def close(self) -> None:
        await self._client.close()

    async def _entity(self, name: str) -> dict[str, Any]:
        reply = await self._client.request("GET", f"{self._api}/states/{name}")
        if reply.status == 404:
            raise DeviceError(f"{self._client.host} has no entity {name}: check its id, and url")
        try:
            entity = json.loads(self._client.body_of(reply), parse_int=float)
        except (ValueError, RecursionError):
            entity = None
        match entity:
            case {"state": str(), "attributes": dict()}:
                return dict(entity)
        raise DeviceError(f"{self._client.host} does not answer as Home Assistant does: check url")

    async def _power_report(self) -> tuple[bool, float]:
        """Whether the device has reported its power since the last poll, and how long ago."""
        source = self.settings.read.get("power_kw")
        if source is None or not self._may_use_templates:
            return True, 0
        question = {"template": _REPORTED, "variables": {"entity": source.entity}}
        reply = await self._client.request("POST", f"{self._api}/template", question)
        if reply.status in (401, 403, 404):
            await self._entity(source.entity)  # Raises if it is the token or the URL that is wrong.
            self._may_use_templates = False
            self.link.warn(
                "template",
                f"a frozen {source.entity} cannot be told from a steady one: give the token of an "
                "administrator, who may ask when it last reported",
            )
        try:
            reported_s, now_s = map(float, reply.body.split())
        except ValueError:
            return True, 0
        is_new = reported_s != self._reported_s
        self._reported_s = reported_s
        return is_new, max(0, now_s - reported_s)
