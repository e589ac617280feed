"""Two live agents on real sockets. As a script, it replans 1,000 times and prints two samples."""

import asyncio
import gc
import json
import sys
import time
from pathlib import Path

from peakmesh_agent.runtime.agent import AgentRuntime
from peakmesh_agent.runtime.config import read_config
from peakmesh_agent.runtime.live import LiveAgent
from peakmesh_protocol.transport.keys import keep_secret, public_key
from peakmesh_protocol.transport.peers import Peer
from support.fleets import fleet, room, write


def configure(folder, load, **live):
    folder.mkdir()
    keep_secret(folder / "secret.key")
    table = fleet() | {"load": load, "agent": {"bind": "127.0.0.1:0"}, "live": live}
    return write(table | {"solver": {"tolerance": 0.05}}, folder / "agent.toml")


async def linked_pair(tmp_path, **live):
    configs = [read_config(configure(tmp_path / n, room(n), **live)) for n in "ab"]
    runtimes = [AgentRuntime(config) for config in configs]
    for runtime, other in (runtimes, runtimes[::-1]):
        address, key = f"127.0.0.1:{other.mesh.port}", public_key(other.secret)
        runtime.rewire([Peer(name=other.config.name, address=address, public_key=key)], "ab")
    return runtimes, [LiveAgent(runtime, runtime.config.live) for runtime in runtimes]


def close(runtimes):
    for runtime in runtimes:
        runtime.mesh.close()
        runtime.mesh.context.destroy()


async def soak(folder):
    runtimes, agents = await linked_pair(folder, window_slots=3)
    first, samples = int(time.time() // 3600) + 2, []
    for slot in range(first, first + 1000):
        await asyncio.gather(*(agent.replan(slot) for agent in agents))
        if slot - first in (199, 999):
            for agent in agents:  # A write that is still under way has a file open.
                agent.state_file.save(agent.controller.state)
            gc.collect()
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            stored = [path.stat().st_size for path in folder.glob("*/state/*")]
            descriptors = len(list(Path("/proc/self/fd").iterdir()))
            samples.append((len(gc.get_objects()), pages, descriptors, len(stored), sum(stored)))
    assert [runtime.plans for runtime in runtimes] == [1000, 1000]
    assert agents[0].controller.replanner.setpoint(slot * 3600).source == "fleet"
    close(runtimes)
    return samples


if __name__ == "__main__":
    print(json.dumps(asyncio.run(soak(Path(sys.argv[1])))))
