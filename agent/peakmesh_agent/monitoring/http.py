"""/health and /metrics. They are served by the agent's own loop, so an answer shows it turning."""

import asyncio
import json
import time
from typing import TYPE_CHECKING

from peakmesh_agent.monitoring.server import Request, Response, serving
from peakmesh_agent.runtime.agent import AgentRuntime

if TYPE_CHECKING:
    from peakmesh_agent.runtime.live import LiveAgent

_STARTING_SLOTS = 2  # The first setpoint is for the next slot whose planning has not begun.
_STARTING_S = 10  # And a fast clock's slots may be shorter than the first solve.


async def serve_http(runtime: AgentRuntime, live: "LiveAgent | None") -> None:
    address, started_s = runtime.config.network.agent.http, time.monotonic()
    assert address is not None

    def answer(request: Request) -> Response:
        if request.path not in ("/health", "/metrics"):
            return Response(404, b"there are /health and /metrics\n")
        found = problems(live, time.monotonic() - started_s)
        if request.path == "/health":
            health = {"status": "failing" if found else "ok", "problems": found}
            warnings = live.estimates.warnings() if live else []
            if warnings:
                health["warnings"] = warnings
            return Response(503 if found else 200, json.dumps(health).encode(), "application/json")
        from peakmesh_agent.monitoring.metrics import CONTENT_TYPE, exposition

        return Response(200, exposition(runtime, live, healthy=not found), CONTENT_TYPE)

    async with serving(address, answer):
        await asyncio.Event().wait()


def problems(live: "LiveAgent | None", uptime_s: float) -> list[str]:
    """Only the agent's own. It is built to outlive its neighbours, its broker and its observer."""
    if live is None:
        return []
    found = []
    if live.state_file.failing:
        found.append("the state folder cannot be written")
    starting_s = _STARTING_SLOTS * live.controller.slots.slot_s / live.clock.speed + _STARTING_S
    if uptime_s > starting_s and live.controller.replanner.setpoint(live.clock.now()) is None:
        found.append("there is no setpoint for the current slot")
    return found
