"""The driver for a meter that is asked over HTTP."""

from peakmesh_agent.devices.base import DriverContext, Probe
from peakmesh_agent.devices.http.client import WebClient
from peakmesh_agent.devices.http.settings import HttpDevice
from peakmesh_agent.devices.link import DeviceLink
from peakmesh_agent.devices.polling import PollingDriver
from peakmesh_agent.devices.readings import Ignored, Reader, Value


class HttpDriver(PollingDriver[HttpDevice]):
    settings_model = HttpDevice

    def __init__(self, link: DeviceLink, settings: HttpDevice, context: DriverContext) -> None:
        super().__init__(link, settings, context)
        self._client = WebClient(settings, context, settings.username, settings.password_file)
        self._url = settings.full_url
        self._reader = Reader(link.signals, settings, lambda signal: self._url, context.zone)
        self._body = b""

    async def read(self) -> list[Value | Ignored]:
        self._body = await self._client.get(self._url)
        return list(self._reader.read(self._url, self._body, self.link.clock.now()))

    async def describe(self, probe: Probe) -> None:
        probe.facts.append(f"{self._client.host} is read every {self.settings.poll_s:g} s")
        if not probe.has_read.is_set():
            reply = self._body.decode(errors="replace")
            probe.problems.append(f"its reply begins {reply!r:.200}: check preset, or read's paths")

    async def close(self) -> None:
        await self._client.close()
