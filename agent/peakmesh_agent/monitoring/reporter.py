"""Reads an agent's state into status messages. It changes nothing, and does no I/O."""

from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from peakmesh_agent.loads.base import Model
from peakmesh_agent.loads.storage import Storage
from peakmesh_agent.monitoring.baseline import Baseline
from peakmesh_agent.monitoring.status import (
    MOST_GAPS,
    MOST_NEIGHBOURS,
    MOST_STATES,
    Agreement,
    Outlook,
    StatePath,
    Status,
)
from peakmesh_agent.negotiation.plan import Plan
from peakmesh_agent.negotiation.shared_settings import SharedSettings
from peakmesh_agent.runtime.agent import AgentRuntime
from peakmesh_protocol.messages import pack
from peakmesh_protocol.types import Vector

if TYPE_CHECKING:
    from peakmesh_agent.runtime.live import LiveAgent

_TEXT = 80


class Reporter:
    def __init__(self, runtime: AgentRuntime, live: "LiveAgent | None") -> None:
        self._runtime = runtime
        self._live = live
        self._baseline = Baseline(runtime.config.load)
        self._outlook: Outlook | None = None
        self._described: object = None  # The plan that the outlook is of.

    def refresh(self) -> bool:
        """True if there is a new plan. Call it at least once in each slot."""
        latest = self._live.controller.replanner.latest if self._live else self._runtime.plan
        if latest is self._described:
            return False
        self._described = latest
        self._outlook = self._of_slot(self._live) if self._live else self._of_plan()
        return True

    def status(self, with_outlook: bool) -> Status:
        runtime, shared = self._runtime, self._runtime.config.shared
        node = runtime.node
        dropped = set(node.membership.dropped() if node else ())
        gaps = {each.round: each.gap for each in runtime.progress if each.gap is not None}
        return Status(
            kind=runtime.config.load.kind[:_TEXT],
            timezone=shared.horizon.timezone,
            tolerance=shared.solver.tolerance,
            neighbours={
                name: dialer.connected and name not in dropped
                for name, dialer in islice(runtime.mesh.dialers.items(), MOST_NEIGHBOURS)
            },
            run=max(node.run, 0) if node else 0,
            gaps=tuple(sorted(gaps.items())[:: -(len(gaps) // MOST_GAPS + 1)][::-1]),
            outlook=self._outlook if with_outlook else None,
            **(self._now(self._live) if self._live else self._once()),
        )

    def _once(self) -> dict[str, Any]:
        config, plan = self._runtime.config, self._runtime.plan
        short = plan.loads[config.name].shortfall if plan else None
        return {
            "phase": "finished" if plan else "starting",
            "billed_kw": config.shared.tariff.billed_peak_kw if config.shared.tariff else 0,
            "shortfall": short and (short.amount, short.unit[:_TEXT]),
        }

    def _now(self, live: "LiveAgent") -> dict[str, Any]:
        from peakmesh_agent.monitoring.site_report import site_status

        controller, bidder = live.controller, live.controller.bidder
        now_s = live.clock.now()
        setpoint = controller.replanner.setpoint(now_s)
        short = controller.shortfall(now_s)
        latest = controller.replanner.latest
        overdue = latest is not None and latest.start_s <= now_s
        phase = setpoint.source if setpoint else "expired" if overdue else "starting"
        return {
            "phase": "opted_out" if controller.state.opted_out else phase,
            "now_s": now_s,
            "speed": live.clock.speed,
            "setpoint_kw": setpoint and setpoint.power_kw,
            "draw_kw": bidder.draw_kw(now_s) if bidder else None,
            "command_kw": controller.command.power_kw if controller.command else None,
            "held_back": bidder.held_back if bidder else None,
            "site": site_status(controller, now_s),
            "billed_kw": controller.demand.billed_kw(now_s),
            "state": {
                k[:_TEXT]: v for k, v in islice(controller.estimator.state().items(), MOST_STATES)
            },
            "shortfall": short and (short.amount, short.unit[:_TEXT]),
        }

    def _of_plan(self) -> Outlook:
        config, plan = self._runtime.config, self._runtime.plan
        assert plan is not None
        own, model = plan.loads[config.name], config.model
        states = {key: np.array(path) for key, path in own.states.items()}
        powers_kw = np.array(own.power_kw), model.uncontrolled_kw()
        return self._describe(config.shared, model, *powers_kw, states, plan)

    def _of_slot(self, live: "LiveAgent") -> Outlook:
        from peakmesh_agent.monitoring.site_report import bill_terms, site_status

        slot_plan = live.controller.replanner.latest
        assert slot_plan is not None
        shared, model, power_kw = slot_plan.shared, slot_plan.model, slot_plan.safe_kw
        if slot_plan.age:
            model = live.controller.estimator.model(shared.horizon, live.clock.now(), 0)
        follow = model.run_open_loop if isinstance(model, Storage) else model.follow
        schedule = follow(power_kw)
        stay = live.controller.state.belief.stay
        arrival_s = stay.arrival_s if stay else None
        cycle = live.controller.state.belief.cycle
        if cycle and not cycle.cancelled:
            arrival_s = cycle.ready_s
        before_kw = self._baseline.advance(shared.horizon, model, float(power_kw[0]), arrival_s)
        plan = self._runtime.plan
        current = plan if plan and plan.slot_starts == shared.slot_starts else None
        if plan and slot_plan.age and slot_plan.total_kw is not None:
            current = plan.model_copy(update={"total_kw": slot_plan.total_kw.tolist()})
        states = schedule.states if schedule else {}
        outlook = self._describe(shared, model, power_kw, before_kw, states, current)
        if self._runtime.config.shared.tariff and site_status(live.controller, live.clock.now()):
            return outlook.model_copy(update={"bill": bill_terms(live.controller, slot_plan)})
        return outlook

    def _describe(
        self,
        shared: SharedSettings,
        model: Model,
        power_kw: Vector,
        uncontrolled_kw: Vector,
        states: dict[str, Vector],
        plan: Plan | None,
    ) -> Outlook:
        horizon, tariff, bands = shared.horizon, shared.tariff, model.bands()
        limit = tariff.site_limit_kw if tariff else None
        unbounded, paths = np.full((2, horizon.slots), np.nan), {}
        for key, path in islice(states.items(), MOST_STATES):
            low, high = (np.where(np.isinf(end), np.nan, end) for end in bands.get(key, unbounded))
            paths[key[:_TEXT]] = StatePath(path=pack(path), low=pack(low), high=pack(high))
        return Outlook(
            start_s=horizon.start_utc.timestamp(),
            slot_s=60 * horizon.slot_minutes,
            power_kw=pack(power_kw),
            uncontrolled_kw=pack(uncontrolled_kw),
            limit_kw=None if limit is None else pack(limit.on(horizon)),
            peak_weight=pack(tariff.peak_weight.on(horizon)) if tariff else None,
            states=paths,
            agreement=self._agreement(plan) if plan else None,
        )

    def _agreement(self, plan: Plan) -> Agreement:
        # A live fleet that is over its limit cuts back, so it draws less than this total.
        curtailed = self._live is not None and plan.limit_excess_kw is not None
        total_kw = None if curtailed or plan.total_kw is None else pack(np.array(plan.total_kw))
        return Agreement(
            status=plan.status,
            rounds=plan.rounds,
            members=max(len(self._runtime.roster) - len(plan.missing), 1),
            total_kw=total_kw,
        )
