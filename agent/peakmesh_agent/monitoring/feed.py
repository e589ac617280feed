"""Sends status messages to the observer, if it is listening. Nothing ever waits for it."""

import asyncio
import math
import time
from contextlib import closing
from typing import TYPE_CHECKING

from peakmesh_agent.monitoring.reporter import Reporter
from peakmesh_agent.runtime.agent import AgentRuntime
from peakmesh_protocol.messages import encode
from peakmesh_protocol.system.rate_limited_log import RateLimitedLog
from peakmesh_protocol.transport.sockets import Dialer

if TYPE_CHECKING:
    from peakmesh_agent.runtime.live import LiveAgent

_LOOK_S = 0.2  # Under half of the shortest slot that a fast clock allows.
_STATUS_S = 1
_OUTLOOK_S = 15  # For an observer that missed it.


async def feed_observer(runtime: AgentRuntime, live: "LiveAgent | None") -> None:
    endpoint = runtime.config.network.observer
    assert endpoint is not None
    # Its own complaints: trouble with the observer is not a dropped message of the fleet.
    refusals, reporter = RateLimitedLog(runtime.log), Reporter(runtime, live)
    dialer = Dialer(runtime.mesh.context, "the observer", endpoint, runtime.secret, refusals)
    status_due_s = outlook_due_s = -math.inf

    def report() -> None:
        nonlocal status_due_s, outlook_due_s
        now_s = time.monotonic()
        try:
            if reporter.refresh() or not dialer.connected:
                status_due_s = outlook_due_s = -math.inf
            if dialer.connected and now_s >= status_due_s:  # Queued messages would only go stale.
                status_due_s, full = now_s + _STATUS_S, now_s >= outlook_due_s
                if dialer.send(encode(reporter.status(full))) and full:
                    outlook_due_s = now_s + _OUTLOOK_S
        except Exception as error:  # Whatever a plug-in's model does, the load must stay in hand.
            refusals.add("status", "", f"cannot report to the observer: {error!r:.300}")

    with closing(dialer):
        try:
            while True:
                report()
                await asyncio.sleep(_LOOK_S)
        finally:
            report()  # An agent that is not live ends as soon as it has its plan.
