"""An agent's metrics, read afresh from its state at each scrape. docs/watching.md lists them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, get_args

from prometheus_client import Metric, generate_latest
from prometheus_client.registry import Collector

from peakmesh_agent.runtime.agent import AgentRuntime

if TYPE_CHECKING:
    from peakmesh_agent.runtime.live import LiveAgent

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def exposition(runtime: AgentRuntime, live: "LiveAgent | None", healthy: bool) -> bytes:
    return generate_latest(_Readout(runtime, live, healthy))


@dataclass
class _Readout(Collector):
    runtime: AgentRuntime
    live: "LiveAgent | None"
    healthy: bool

    def collect(self) -> Iterator[Metric]:
        runtime, one, by = self.runtime, self._one, self._by
        dropped = runtime.node.membership.dropped() if runtime.node else []
        active = runtime.node.membership.active() if runtime.node else []
        neighbours = {"active": len(active), "dropped": len(dropped)}
        yield one("healthy", "1 while /health answers 200", self.healthy)
        yield one("rounds_total", "Rounds run", runtime.rounds)
        yield one("plans_total", "Negotiations that ended in a final plan", runtime.plans)
        yield one("sent_bytes_total", "Bytes sent to neighbours", runtime.mesh.bytes_sent)
        yield by("dropped_messages_total", "Messages refused", "reason", runtime.dropped_messages())
        yield by("neighbours", "Neighbours in the latest negotiation", "state", neighbours)
        plan = runtime.plan
        if plan:
            yield one("plan_rounds", "Rounds that the last plan took", plan.rounds)
            yield one("plan_peak_kw", "The fleet's peak in the last plan", plan.peak_kw)
            yield one("plan_missing_loads", "Loads left out of the last plan", len(plan.missing))
            yield one("plan_optimal", "1 if the last plan was proven", plan.status == "optimal")
        # A live plan carries no bound, so there only the tree's root knows the gap.
        gap = runtime.progress[-1].gap if runtime.progress else plan.gap if plan else None
        yield one("gap_ratio", "How far from the best the latest plan can be", gap)
        if self.live:
            yield from self._live(self.live)
            yield from self._fast_loop(self.live)

    def _live(self, live: "LiveAgent") -> Iterator[Metric]:
        from peakmesh_agent.control.slot_plan import Source

        controller, now_s, one, by = live.controller, live.clock.now(), self._one, self._by
        setpoint = controller.replanner.setpoint(now_s)
        sources = {s: bool(setpoint and setpoint.source == s) for s in get_args(Source)}
        if setpoint:
            yield one("setpoint_kw", "This slot's average power", setpoint.power_kw)
        yield by("setpoint_source", "1 for where the setpoint came from", "source", sources)
        yield one(
            "billed_peak_kw", "The billing period's peak so far", controller.demand.billed_kw(now_s)
        )
        yield one(
            "short", "1 if the load cannot meet its limits", controller.shortfall(now_s) is not None
        )
        estimated = len(live.estimates.in_use)
        yield one("estimated_series", "Series with no known value for this slot", estimated)
        yield by("ignored_readings_total", "Readings not believed", "reason", live.link.ignored)
        yield by("device_faults_total", "What was refused or failed", "reason", live.link.faults)

    def _fast_loop(self, live: "LiveAgent") -> Iterator[Metric]:
        from peakmesh_agent.control.regulation.bidder import HeldBack
        from peakmesh_agent.monitoring.site_report import site_status

        controller, now_s, one, by = live.controller, live.clock.now(), self._one, self._by
        yield one("grants_total", "Waves that ended in a grant", controller.fast_loop.grants)
        falling_back = controller.falling_back(now_s)
        yield one("falling_back", "1 while no working meter holds the limit", falling_back)
        bidder = controller.bidder
        if bidder:
            command_kw = bidder.command.power_kw if bidder.command else None
            reasons = {reason: bidder.held_back == reason for reason in get_args(HeldBack)}
            yield one("command_kw", "What the device is told", command_kw)
            yield one("power_kw", "What the device draws", bidder.draw_kw(now_s))
            yield one("fallback_kw", "What it may draw with no command", bidder.fallback_kw)
            yield by("held_back", "1 for why it gets less than it wants", "reason", reasons)
        site = site_status(controller, now_s)
        if site is None:
            return
        total_kw = controller.replanner.plan_at(now_s).total_kw
        flows_kw = {each.name: each.flow_kw for each in site.limits}
        limits_kw = {each.name: each.limit_kw for each in site.limits}
        billed_kw = controller.demand.ledger.billed_kw(now_s)
        yield one("site_power_kw", "The site's power", site.trail[-1][1])
        yield one("site_measured", "1 if that power is a meter's", site.measured)
        planned_kw = None if total_kw is None else float(total_kw[0])
        yield one("site_plan_kw", "The site's planned mean for this slot", planned_kw)
        yield one("site_ceiling_kw", "The power that the demand charges leave", site.ceiling_kw)
        yield by("flow_kw", "The power behind a limit", "limit", flows_kw)
        yield by("limit_kw", "That limit", "limit", limits_kw)
        yield by("charge_billed_kw", "What a demand charge bills so far", "charge", billed_kw)

    def _one(self, name: str, text: str, value: float | None) -> Metric:
        """A value that is not known has no sample."""
        return self._by(name, text, "", {} if value is None else {"": value})

    def _by(self, name: str, text: str, label: str, values: Mapping[str, float]) -> Metric:
        family = name.removesuffix("_total")
        metric = Metric(f"peakmesh_{family}", text, "gauge" if family == name else "counter")
        for key, value in sorted(values.items()):
            labels = {"agent": self.runtime.config.name} | ({label: key} if label else {})
            metric.add_sample(f"peakmesh_{name}", labels, value)
        return metric
