"""Keeps time for the controller of a live agent, and stores what must survive a restart."""

import asyncio
import contextlib
import math
from dataclasses import replace

from peakmesh_agent.config.live import Live
from peakmesh_agent.control.controller import LoadController
from peakmesh_agent.control.estimators.kinds import check_can_run_live
from peakmesh_agent.control.live_load import LiveLoad
from peakmesh_agent.control.slot_plan import SlotPlan
from peakmesh_agent.control.state import LiveState
from peakmesh_agent.devices.link import DeviceLink
from peakmesh_agent.runtime.agent import AgentRuntime
from peakmesh_agent.runtime.clock import Clock
from peakmesh_agent.runtime.estimates import Estimates
from peakmesh_agent.runtime.state_files import StateFile
from peakmesh_protocol.messages import decode
from peakmesh_protocol.wave_messages import WAVE_VERSION, WaveMessage

# As fractions of the lead. What the deadline leaves is for the decision to spread, and clock skew.
_DEADLINE = 0.6
_PEER_TIMEOUT = 0.25
_CALL_WAIT = 0.3  # For a call to negotiate. Clocks may differ by the peer timeout.
_COMMIT_MARGIN = 0.05
_HICCUP_S = 3  # Real seconds. On a fast clock, any pause of the host lets grants lapse.


class LiveAgent:
    """The asyncio shell around a `LoadController`.

    `run` negotiates or keeps a plan before each slot. The fast loop runs beside it in callbacks: on
    a wave's message, on a reading, and on a timer. A driver uses `link`, and monitoring reads
    `controller`.
    """

    def __init__(self, runtime: AgentRuntime, settings: Live) -> None:
        config = runtime.config
        check_can_run_live(config.load, config.shared.horizon, f"{config.path}: [load]")
        self._runtime = runtime
        self._loop = asyncio.get_running_loop()
        self._lead_s = settings.lead(config.shared.horizon, f"{config.path}: [live]")
        solver = config.shared.solver
        hurried = {
            "deadline_s": min(solver.deadline_s, _DEADLINE * self._lead_s),
            "peer_timeout_s": min(solver.peer_timeout_s, _PEER_TIMEOUT * self._lead_s),
        }
        path = config.resolve(config.network.agent.state_dir) / "live.json"
        self.state_file = StateFile(path, LiveState, runtime.log)
        self.clock = Clock(settings, config.shared.horizon)
        self.controller = LoadController(
            LiveLoad(config.load, config.model, config.device, config.supply, str(config.path)),
            replace(config.shared, solver=solver.model_copy(update=hurried)),
            settings,
            self.state_file.load(),
            self.clock.now(),
        )
        self.link = DeviceLink(
            self.controller, self.clock, runtime.log, config.device.max_age_s, self._poll_soon
        )
        self.estimates = Estimates(config.changing, runtime.log)
        self._regulating = False
        self._timer: asyncio.TimerHandle | None = None
        self._timer_s = math.inf  # When it is due, on the fleet's clock.
        self._saved = self._promises()
        self._held_s = self._loop.time()  # When we last were not on the fallback.
        self._warned_of_fallback = False

    async def run(self) -> None:
        slots, clock = self.controller.slots, self.clock
        lead_s = self._lead_s * clock.speed
        planned = None
        self._runtime.on_rewire = self._rewire
        self._runtime.mesh.on_wave = self._receive
        self._regulating = True
        self._rewire()
        try:
            while True:
                # The next slot whose planning has not begun, or has only just.
                slot = math.ceil((clock.now() + lead_s * (1 - _PEER_TIMEOUT / 2)) / slots.slot_s)
                if slot == planned:
                    slot += 1
                await clock.sleep_until(slots.start_of(slot) - lead_s)
                clock_jumped = not 0 < slots.start_of(slot) - clock.now() <= lead_s
                if not clock_jumped:
                    planned = slot
                    await self.replan(slot)
        finally:
            self._regulating = False
            self._runtime.mesh.on_wave = None
            if self._timer:
                self._timer.cancel()
            self.state_file.save(self.controller.state)

    async def replan(self, slot: int) -> None:
        runtime, controller = self._runtime, self.controller
        controller.rewire(runtime.mesh.dialers, runtime.roster)
        self.estimates.note_plan(controller.slots.window(slot))
        kept = controller.kept_plan(slot, self.clock.now())
        wait_ends_s = self._loop.time() + _CALL_WAIT * self._lead_s
        if kept and not await runtime.is_called(slot, wait_ends_s):
            self._follow(controller.keep(kept, self.clock.now()), "the last plan still serves")
            return
        planner = controller.prepare(slot, self.clock.now())
        node = planner.node(runtime.mesh.dialers, self._loop.time(), run=slot)
        left_s = (controller.slots.start_of(slot) - self.clock.now()) / self.clock.speed
        end_s = self._loop.time() + min(left_s, self._lead_s) - _COMMIT_MARGIN * self._lead_s
        # After a timeout, a slow round's thread may still be changing the planner. So it is used
        # only if the negotiation returned.
        finished = None
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout_at(end_s):
                await runtime.negotiate(node, planner)
                finished = planner
        outcome = finished.plan.headline() if finished and finished.plan else "no plan in time"
        self._follow(controller.commit(finished, self.clock.now()), outcome)
        if finished:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(end_s):
                    await runtime.linger(node)

    def _follow(self, plan: SlotPlan, outcome: str) -> None:
        self._save()
        self._poll_soon()
        assert plan.setpoint is not None
        self._runtime.log.info(
            "%s: %.3f kW from %s (%s)",
            plan.shared.horizon.start_utc.strftime("%Y-%m-%dT%H:%M:%SZ"),
            plan.setpoint.power_kw,
            plan.setpoint.source,
            outcome,
        )

    def _rewire(self) -> None:
        self.controller.rewire(self._runtime.mesh.dialers, self._runtime.roster)
        self._poll_soon()

    def _receive(self, sender: str, frame: bytes) -> None:
        message = decode(frame, WaveMessage, WAVE_VERSION)
        now_s = self.clock.now()
        self.controller.receive(sender, message, now_s)
        self._act(now_s)

    def _poll_soon(self) -> None:
        """Not at once, so that all the readings in one message are taken together."""
        self._wake_at(-math.inf, 0)

    def _poll(self) -> None:
        now_s = self.clock.now()
        self._timer_s = math.inf
        try:
            self.controller.poll(now_s)
        finally:
            self._act(now_s)
        self._log_fallback(self.controller.falling_back(now_s))

    def _log_fallback(self, falling_back: bool) -> None:
        if not falling_back:
            if self._warned_of_fallback:
                self._runtime.log.info("the meter holds the limit again")
            self._warned_of_fallback = False
            self._held_s = self._loop.time()
        elif not self._warned_of_fallback and self._loop.time() - self._held_s > _HICCUP_S:
            self._runtime.log.warning("keeping to the fallback: the meter or its agent is silent")
            self._warned_of_fallback = True

    def _act(self, now_s: float) -> None:
        controller, mesh = self.controller, self._runtime.mesh
        if self._promises() != self._saved:
            self._save()
        # A message that waited for a link to come back would only be stale.
        mesh.send(each for each in controller.outbox if mesh.is_connected(each[0]))
        controller.outbox.clear()
        self.link.announce()
        self._wake_at(controller.wake_s, now_s)

    def _wake_at(self, wake_s: float, now_s: float) -> None:
        if not self._regulating or wake_s >= self._timer_s:
            return
        if self._timer:
            self._timer.cancel()
        self._timer_s = wake_s
        delay_s = max(wake_s - now_s, 0) / self.clock.speed
        self._timer = self._loop.call_later(delay_s, self._poll)

    def _promises(self) -> object:
        """What others rely on, and so must be on disk as soon as it changes."""
        state = self.controller.state
        belief, regulation = state.belief, state.regulation
        told = state.opted_out, belief.limit_kw, belief.charger and belief.charger.requests
        return told, belief.cycle, belief.stretch, regulation.fallback_kw, regulation.agreement

    def _save(self) -> None:
        self._saved = self._promises()
        self.state_file.save_soon(self.controller.state)
