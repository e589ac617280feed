"""An agent under `peakmesh run`: JSON lines to the launcher on stdout, and from it on stdin.

The launcher only watches, and hands out ports. When its pipe closes the agent stops, so that no
process outlives it, however it ends.
"""

import asyncio
import contextlib
import json
import os
import sys
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

from peakmesh_agent.negotiation.planner import Planner
from peakmesh_agent.runtime.agent import AgentRuntime
from peakmesh_agent.runtime.once import plan_once
from peakmesh_protocol.transport.peers import Peer


def _tell(**fields: Any) -> None:
    try:
        print(json.dumps(fields), flush=True)
    except BrokenPipeError:
        os._exit(1)


def _trace(planner: Planner) -> None:
    power_kw, rho = planner.trace()
    _tell(round=planner.rounds, power_kw=power_kw.tolist(), rho=rho)


def _peak_resident_mib() -> float:
    """Linux only. getrusage would not do: it starts from the launcher's own peak."""
    with contextlib.suppress(OSError):
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024
    return 0


async def plan_supervised(runtime: AgentRuntime) -> None:
    loop, stdin = asyncio.get_running_loop(), asyncio.StreamReader(limit=2**24)
    await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(stdin), sys.stdin)

    async def read() -> Any:
        return json.loads(await stdin.readline() or os._exit(1))

    orders = await read()
    runtime.mesh.admit(orders["names"])  # Before anyone learns our port, and is refused there.
    _tell(port=runtime.mesh.port)
    runtime.rewire(map(Peer.model_validate, await read()), runtime.roster)
    _tell(wired=True)
    await read()  # Every agent now takes its neighbours' messages.
    runtime.on_progress = lambda progress: _tell(progress=asdict(progress))
    orphaned, cpu_s = asyncio.create_task(read()), time.process_time()
    await plan_once(runtime, _trace if orders["trace"] else None)
    orphaned.cancel()
    _tell(
        cpu_s=time.process_time() - cpu_s, rounds=runtime.rounds, resident_mib=_peak_resident_mib()
    )
