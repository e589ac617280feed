"""What a testbed saw of a negotiation, and the fleet's plan put together from the agents' own."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from peakmesh.fleet.definition import Fleet
from peakmesh_agent.negotiation.convergence import Progress
from peakmesh_agent.negotiation.outcome import plan_totals
from peakmesh_agent.negotiation.plan import LoadPlan, Plan
from peakmesh_protocol.errors import RunError
from peakmesh_protocol.types import Vector

_LIMIT_SLACK_KW = 2e-6  # Twice the agents', whose sum is rounded differently from ours.


@dataclass
class TracedRound:
    total_kw: Vector
    rho_sum_kw: float | None
    agents: int = 1


@dataclass
class RunRecord:
    """Filled by the launcher or the simulator. `fleet_plans` then joins the agents' plans."""

    plans: dict[str, Plan] = field(default_factory=dict)  # The last that each agent wrote.
    finished: set[str] = field(default_factory=set)  # The agents that saw theirs become final.
    progress: list[Progress] = field(default_factory=list)
    trace: dict[int, TracedRound] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    seconds: float = 0  # Until the last plan was final; virtual in a simulation.
    agent_rounds: int = 0
    resident_mib: float = 0  # Of the largest agent. Real runs only, as is cpu_s.
    cpu_s: float = 0

    def add_round(self, number: int, power_kw: Vector, rho: float | None, agents: int = 1) -> None:
        row = self.trace.get(number)
        if row is None:
            self.trace[number] = TracedRound(power_kw.copy(), rho, agents)
            return
        row.total_kw += power_kw
        row.agents += agents
        if rho is not None and row.rho_sum_kw is not None:
            row.rho_sum_kw += rho

    def merge(self, other: "RunRecord") -> None:
        self.plans |= other.plans
        self.finished |= other.finished
        self.warnings += other.warnings
        self.seconds = max(self.seconds, other.seconds)
        self.agent_rounds += other.agent_rounds
        for number, row in other.trace.items():
            self.add_round(number, row.total_kw, row.rho_sum_kw, row.agents)

    def fleet_plans(self, fleet: Fleet) -> list[Plan]:
        """One for each part of the fleet that planned together, the largest first."""
        parts: dict[object, dict[str, Plan]] = defaultdict(dict)
        for name in fleet.members:
            plan = self.plans.get(name)
            if plan:
                parts[plan.adopted_round, plan.rounds, plan.peak_kw, *plan.missing][name] = plan
        final = [part for part in parts.values() if self.finished & part.keys()]
        if not final:
            raise RunError("no agent finished, so there is no plan: see the messages above")
        joined = [_join(part, self.finished, fleet) for part in final]
        return sorted(joined, key=lambda plan: (-len(plan.loads), plan.status != "optimal"))


def _join(part: dict[str, Plan], finished: set[str], fleet: Fleet) -> Plan:
    # Notes differ where an agent could not tell what became of the others, as we can.
    first = min((part[name] for name in part if name in finished), key=lambda p: len(p.notes))
    plan = with_loads(first, {name: plan.loads[name] for name, plan in part.items()}, fleet)
    gone = sorted({*plan.missing} - {*first.missing})
    if gone:
        note = (
            f"{', '.join(gone)} adopted this plan, but were cut off before it became final and "
            "planned again, so the proof does not hold for the loads that are left."
        )
        unproven = dict.fromkeys(["peak_lower_bound_kw", "cost_lower_bound", "lowest_limit_kw"])
        return plan.model_copy(update=unproven | {"status": "deadline", "notes": [note]})
    return plan


def saves_by_falling_short(plan: Plan) -> bool:
    """Only live does a load get less than physics allows, and so less than it did uncontrolled."""
    return plan.status == "replayed" and any(load.shortfall for load in plan.loads.values())


def uncontrolled_kw(fleet: Fleet, names: Iterable[str]) -> Vector:
    powers_kw = np.array([fleet.members[name].model.uncontrolled_kw() for name in names])
    total_kw: Vector = powers_kw.sum(axis=0)
    return total_kw


def flows_kw(fleet: Fleet, loads: dict[str, LoadPlan]) -> Vector:
    """The total, and then what each limit of a circuit sees."""
    return fleet.shared.formulation.flows_kw(
        [(fleet.members[name].placement, np.array(load.power_kw)) for name, load in loads.items()]
    )


def with_loads(head: Plan, loads: dict[str, LoadPlan], fleet: Fleet) -> Plan:
    """The totals come from the schedules themselves, so that a plan always adds up exactly."""
    objective = fleet.shared.objective
    before_kw = uncontrolled_kw(fleet, loads)
    has_tariff = fleet.shared.tariff is not None
    update = plan_totals(
        flows_kw(fleet, loads), objective, has_tariff=has_tariff, slack_kw=_LIMIT_SLACK_KW
    )
    update["loads"] = loads
    update["missing"] = sorted(fleet.members.keys() - loads.keys())
    update["uncontrolled_peak_kw"] = float(before_kw.max())
    if has_tariff:
        update["uncontrolled_cost"] = objective.cost(before_kw)
    return head.model_copy(update=update)
