import asyncio
import json
import os
import signal
import subprocess
import sys
import threading
import time

import pytest

from support.fleets import START, car, room
from support.live_pair import close, configure, linked_pair
from support.tools import ROOT, command


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_thousand_replans_leave_memory_files_and_state_flat(tmp_path):
    # In a process of its own: pytest's is large, and its tables grow in steps of megabytes.
    soak = [sys.executable, "-m", "support.live_pair", tmp_path]
    early, late = json.loads(subprocess.check_output(soak, cwd=ROOT / "tests"))
    objects, pages, descriptors, files, stored = (b - a for a, b in zip(early, late, strict=True))
    assert objects < 200 and pages * os.sysconf("SC_PAGE_SIZE") < 2 * 2**20
    assert descriptors <= 0 and files == 0 and stored < 200


def test_agents_whose_clocks_differ_plan_the_same_slots_together(tmp_path):
    async def plan_together():
        runtimes, agents = await linked_pair(tmp_path, window_slots=3, speed=720, lead_s=4.5)
        true_now = agents[1].clock.now
        agents[1].clock.now = lambda: true_now() - 0.3 * 720
        async with asyncio.timeout(120), asyncio.TaskGroup() as group:
            tasks = [group.create_task(agent.run()) for agent in agents]
            while not all(agent.controller.state.agreed for agent in agents):
                await asyncio.sleep(0.05)
            for task in tasks:
                task.cancel()
        close(runtimes)
        return [runtime.plan for runtime in runtimes]

    first, second = asyncio.run(plan_together())
    assert first.total_kw == second.total_kw and not first.missing
    assert first.slot_starts[0].endswith(":00:00+00:00")


def test_a_planner_that_a_slow_round_may_still_be_changing_is_not_committed(tmp_path, monkeypatch):
    async def replan_too_slowly():
        runtimes, (agent, _) = await linked_pair(tmp_path, window_slots=3, lead_s=0.5)
        release, committed = threading.Event(), []
        monkeypatch.setattr(runtimes[0], "_turn", lambda *_: release.wait(60))
        commit = agent.controller.commit
        agent.controller.commit = lambda *given: committed.append(given[0]) or commit(*given)
        await agent.replan(int(time.time() // 3600) + 2)
        release.set()
        close(runtimes)
        return committed, agent.controller.replanner.latest.setpoint.source

    assert asyncio.run(replan_too_slowly()) == ([None], "local")


def test_a_gateway_hosts_several_loads_and_stops_cleanly(tmp_path):
    live = {"speed": 3600, "window_slots": 4, "origin_s": time.time(), "lead_s": 0.9}
    configs = [configure(tmp_path / load["name"], load, **live) for load in (room(), car())]
    gateway = subprocess.Popen(
        [command("peakmesh-agent"), *configs], stderr=subprocess.PIPE, text=True
    )
    planned = set()
    while len(planned) < 2:
        line = gateway.stderr.readline()
        assert line and "Traceback" not in line
        planned |= {name for name in ("room", "car") if f" {name}: {START:%Y}" in line}
    gateway.send_signal(signal.SIGTERM)
    assert "stopped" in gateway.communicate()[1] and gateway.returncode == 0
    assert len(list(tmp_path.glob("*/state/live.json"))) == 2
