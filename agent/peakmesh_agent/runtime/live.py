"""Keeps time for the controller of a live agent, and stores what must survive a restart."""

import asyncio
import contextlib
import math
from collections import Counter

from peakmesh_agent.config.live import Live
from peakmesh_agent.control.controller import (
    LiveState,
    RecedingHorizonController,
    check_can_run_live,
)
from peakmesh_agent.runtime.agent import AgentRuntime
from peakmesh_agent.runtime.clock import Clock
from peakmesh_agent.runtime.state_files import StateFile

_DEADLINE = 0.6  # Of the lead. The rest is for the decision to spread, and for clock skew.
_TIMEOUT = 0.25


class LiveAgent:
    """Services read `controller` and `clock`, feed `controller.observe`, and call `opt_out`."""

    def __init__(self, runtime: AgentRuntime, settings: Live) -> None:
        config, self._runtime = runtime.config, runtime
        check_can_run_live(config.load, f"{config.path}: [load]")
        path = config.resolve(config.network.agent.state_dir) / "live.json"
        self.state_file = StateFile(path, LiveState, runtime.log)
        self.ignored: Counter[str] = Counter()  # Readings, by reason.
        self.clock = Clock(settings, config.shared.horizon)
        self.controller = RecedingHorizonController(
            config.load, config.shared, settings, self.state_file.load()
        )
        self._lead_s = settings.lead(config.shared.horizon, f"{config.path}: [live]")
        solver = config.shared.solver
        self.controller.solver = solver.model_copy(
            update={
                "deadline_s": min(solver.deadline_s, _DEADLINE * self._lead_s),
                "peer_timeout_s": min(solver.peer_timeout_s, _TIMEOUT * self._lead_s),
            }
        )

    def opt_out(self, out: bool) -> None:
        """The owner's switch. The fleet plans around the load from the next slot on."""
        if out != self.controller.state.opted_out:
            self._runtime.log.info("the owner has opted %s", "out" if out else "in")
            self.controller.state.opted_out = out
            self.state_file.save(self.controller.state)

    async def run(self) -> None:
        controller, clock = self.controller, self.clock
        lead_s, planned = self._lead_s * clock.speed, None
        try:
            while True:
                # The next slot whose planning has not begun, or has only just.
                now_s = clock.now()
                slot = math.ceil((now_s + lead_s * (1 - _TIMEOUT / 2)) / controller.slot_s)
                if slot == planned:
                    slot += 1
                await clock.sleep_until(controller.start_of(slot) - lead_s)
                if (
                    0 < controller.start_of(slot) - clock.now() <= lead_s
                ):  # Unless the clock jumped.
                    await self.replan(planned := slot)
        finally:
            self.state_file.save(controller.state)

    async def replan(self, slot: int) -> None:
        runtime, controller, loop = self._runtime, self.controller, asyncio.get_running_loop()
        controller.roster = runtime.roster or (runtime.config.name, *runtime.mesh.dialers)
        planner = controller.prepare(slot)
        node = planner.node(runtime.mesh.dialers, loop.time(), run=slot)
        left_s = (controller.start_of(slot) - self.clock.now()) / self.clock.speed
        end_s = loop.time() + min(left_s, self._lead_s) - 0.05 * self._lead_s
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout_at(end_s):
                await runtime.negotiate(node, planner)
        setpoint = controller.commit(planner if node.closed else None)
        self.state_file.save(controller.state)
        outcome = planner.plan.headline() if planner.plan and node.closed else "no plan in time"
        runtime.log.info(
            "%s: %.3f kW from %s (%s)",
            controller.shared.horizon.start_utc.strftime("%Y-%m-%dT%H:%M:%SZ"),
            setpoint.power_kw,
            setpoint.source,
            outcome,
        )
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout_at(end_s):
                if node.closed:
                    await runtime.linger(node)
