"""A real driver on a link whose command the test chooses, and a small web server for it."""

import asyncio
import json
import logging
import time
from contextlib import asynccontextmanager, suppress
from types import SimpleNamespace

from peakmesh import load_fleet
from peakmesh.fleet.live_checks import controller_of
from peakmesh_agent.control.regulation.bidder import Command
from peakmesh_agent.devices.base import DriverContext
from peakmesh_agent.devices.drivers import find_driver
from peakmesh_agent.devices.link import DeviceLink
from support.fleets import fleet

METER = {"name": "meter", "kind": "meter"}


async def until(condition, explain=lambda: ""):
    end_s = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < end_s, f"waited in vain: {explain()}"
        await asyncio.sleep(0.01)


class ScriptedLink(DeviceLink):
    command = None

    def __init__(self, controller):
        clock = SimpleNamespace(speed=1, now=time.time)
        super().__init__(controller, clock, logging.getLogger("peakmesh.test"), 900, lambda: None)
        self.heard, self.warnings, self.reachable = [], [], None

    @property
    def latest(self):
        return {signal: round(value, 6) for signal, value in self.heard}

    def observe(self, signal, value, measured_s=None):
        believed = super().observe(signal, value, measured_s)
        if believed:
            self.heard.append((signal, value))
        return believed

    def warn(self, subject, text):
        self.warnings.append(text)

    def set_reachable(self, reachable):
        self.reachable = reachable

    def tell(self, power_kw, fallback_kw=None, lasts_s=20):
        self.command = Command(power_kw, time.time() + lasts_s, fallback_kw)
        self.announce()

    async def reads(self, **values):
        await self.until(lambda: values.items() <= self.latest.items())

    async def warns(self, words):
        await self.until(lambda: any(words in text for text in self.warnings))

    async def until(self, condition):
        await until(condition, lambda: (self.latest, self.warnings[-3:]))


@asynccontextmanager
async def driving(load, device, folder):
    device = {"poll_s": 0.05, "timeout_s": 30} | device
    ready = load_fleet(fleet(load | {"device": device}, live={}))
    link = ScriptedLink(controller_of(ready, ready.live, load["name"]))
    settings = ready.members[load["name"]].placement.device
    context = DriverContext(config=folder / "agent.toml", place="[device]")
    task = asyncio.create_task(find_driver(settings.driver, "")(link, settings, context).run())
    try:
        yield link
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task


@asynccontextmanager
async def web_server(answer, tls=None):
    """Yields its URL. `answer(request)` gives a status, a body and headers; raw bytes; or None to
    hang."""

    async def serve(reader, writer):
        with suppress(OSError, EOFError):
            first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
            headers = {k.lower(): v for k, v in (line.split(": ", 1) for line in lines)}
            sent = await reader.readexactly(int(headers.get("content-length", 0)))
            request = SimpleNamespace(
                path=first.split()[1], headers=headers, json=json.loads(sent or "null")
            )
            reply = answer(request)
            if reply is None:
                await reader.read()
            else:
                writer.write(reply if isinstance(reply, bytes) else _http(*reply))
                await writer.drain()
        writer.close()

    server = await asyncio.start_server(serve, "127.0.0.1", 0, ssl=tls)
    try:
        yield f"http{'s' if tls else ''}://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    finally:
        server.close()


def _http(status, body, *headers):
    body = (body if isinstance(body, str) else json.dumps(body)).encode()
    head = [f"HTTP/1.0 {status} -", f"Content-Length: {len(body)}", *headers, "", ""]
    return "\r\n".join(head).encode() + body
