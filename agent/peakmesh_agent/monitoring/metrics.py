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
        if plan := runtime.plan:
            yield one("plan_rounds", "Rounds that the last plan took", plan.rounds)
            yield one("plan_peak_kw", "The fleet's peak in the last plan", plan.peak_kw)
            yield one("plan_missing_loads", "Loads left out of the last plan", len(plan.missing))
            yield one("plan_optimal", "1 if the last plan was proven", plan.status == "optimal")
        # A live plan carries no bound, so there only the tree's root knows the gap.
        gap = runtime.progress[-1].gap if runtime.progress else plan.gap if plan else None
        yield one("gap_ratio", "How far from the best the latest plan can be", gap)
        if self.live:
            yield from self._live(self.live)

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
