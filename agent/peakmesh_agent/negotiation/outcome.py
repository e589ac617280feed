"""From the root's decision to this agent's plan."""

from typing import Any

from peakmesh_agent.loads.base import Schedule
from peakmesh_agent.negotiation.plan import LoadPlan, Plan
from peakmesh_agent.negotiation.proof import LIMIT_SLACK_KW
from peakmesh_agent.negotiation.shared_settings import SharedSettings
from peakmesh_agent.problem.objective import Objective
from peakmesh_protocol.messages import Decision, unpack
from peakmesh_protocol.types import Vector

_RELAXED = (
    "Under negative prices the lower bound lets a load waste energy, as a battery does by charging "
    "and discharging at once. This plan does not. The bound holds, but is out of reach, so the "
    "agents stopped early. More rounds would not help, even if the status says round_limit."
)


def plan_totals(
    total_kw: Vector, objective: Objective, *, has_tariff: bool, slack_kw: float = LIMIT_SLACK_KW
) -> dict[str, Any]:
    """The keys of a plan that follow from its total. An excess within `slack_kw` is rounding."""
    excess_kw = objective.excess_kw(total_kw)
    return {
        "total_kw": total_kw.tolist(),
        "peak_kw": float(total_kw.max()),
        "cost": objective.cost(total_kw) if has_tariff else None,
        "limit_excess_kw": excess_kw if excess_kw > slack_kw else None,
    }


def plan_of(decision: Decision, shared: SharedSettings, name: str, schedule: Schedule) -> Plan:
    """Raises PeerError if the decision does not fit the horizon."""
    if decision.curtail is not None:
        unpack(decision.curtail, shared.horizon.slots, "the curtailment")
    plan = Plan(
        status=decision.status,
        method=shared.solver.method,
        rounds=decision.rounds,
        adopted_round=decision.round,
        peak_kw=None,
        uncontrolled_peak_kw=decision.uncontrolled_peak_kw,
        notes=[_RELAXED] if decision.relaxed else [],
        missing=list(decision.missing),
        slot_starts=[],
        total_kw=None,
        loads={name: LoadPlan.of(schedule)},
    )
    update: dict[str, Any] = {"slot_starts": shared.slot_starts}
    if decision.total_kw is not None:
        total_kw = unpack(decision.total_kw, shared.horizon.slots, "the total")
        objective = shared.objective_of_part(decision.members, decision.billed_kw)
        update |= plan_totals(total_kw, objective, has_tariff=shared.tariff is not None)
        if shared.tariff is None:
            update["peak_lower_bound_kw"] = decision.lower_bound
        else:
            update["cost_lower_bound"] = decision.lower_bound
            update["uncontrolled_cost"] = decision.uncontrolled_cost
        excess_kw = update["limit_excess_kw"]
        if excess_kw and decision.status == "limit_unreachable":
            update["lowest_limit_kw"] = float(objective.limit_kw.max()) + excess_kw
    return plan.model_copy(update=update)
