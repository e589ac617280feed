"""The observer's shell: a CURVE listener for the agents, and HTTP for browsers."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import zmq

from peakmesh.ui.live_page.access import Access
from peakmesh.ui.live_page.config import read_observer
from peakmesh.ui.live_page.fleet_status import FleetStatus
from peakmesh.ui.live_page.view import view
from peakmesh.ui.static.page import asset, document, to_json
from peakmesh_agent.monitoring.server import Request, Response, serving
from peakmesh_agent.monitoring.status import Status
from peakmesh_protocol.errors import PeerError
from peakmesh_protocol.messages import decode
from peakmesh_protocol.system.rate_limited_log import RateLimitedLog
from peakmesh_protocol.transport.keys import read_secret
from peakmesh_protocol.transport.sockets import Listener

DEFAULT_BIND = "127.0.0.1:8080"
_UPDATE_EVERY_S = 0.4


async def serve(
    config_path: Path,
    bind: str = DEFAULT_BIND,
    token: str | None = None,
    on_ready: Callable[[str], None] | None = None,  # Gets the page's URL.
) -> None:
    """Serves until it is cancelled. `bind` may have port 0. Raises InputError or RunError."""
    config = read_observer(config_path)
    access = Access(bind, token)
    secret = read_secret(config_path.parent / config.secret_key_file)
    fleet = FleetStatus(agent.name for agent in config.agent)
    refusals = RateLimitedLog(logging.getLogger("peakmesh.observer"))
    body = asset("live_page", "watch.html")
    script = "\n".join(asset("live_page", name) for name in ("site.js", "watch.js"))
    page = document("peakmesh live", body, script, polls=True).encode()

    def receive(name: str, frame: bytes, _: bytes) -> None:
        try:
            fleet.receive(name, decode(frame, Status), time.monotonic())
        except PeerError as error:
            refusals.add(error.reason, name, f"refused a message from {name}: {error}")

    def answer(request: Request) -> Response:
        refusal = access.refusal(request)
        if refusal:
            return refusal
        if request.path == "/":
            return Response(200, page, "text/html; charset=utf-8", {"X-Frame-Options": "DENY"})
        if request.path == "/state":
            state = view(fleet, time.monotonic(), request.query.get("loads", "").split(","))
            return Response(200, to_json(state).encode(), "application/json")
        return Response(404, b"the page is at /\n")

    with (
        zmq.Context() as context,
        closing(Listener(context, config.listen, secret, refusals, receive)) as listener,
    ):
        listener.names = {agent.public_key: agent.name for agent in config.agent}
        async with serving(bind, answer) as port:
            if on_ready:
                on_ready(access.url(port))
            while True:
                fleet.update(time.monotonic())
                await asyncio.sleep(_UPDATE_EVERY_S)
