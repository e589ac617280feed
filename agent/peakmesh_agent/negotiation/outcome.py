"""From the root's decision to this agent's plan."""

from peakmesh_agent.loads.base import Schedule
from peakmesh_agent.negotiation.plan import LoadPlan, Plan
from peakmesh_agent.negotiation.shared_settings import SharedSettings
from peakmesh_protocol.messages import Decision, unpack

_RELAXED = (
    "Under negative prices the lower bound lets a load waste energy, as a battery does by charging "
    "and discharging at once. This plan does not. The bound holds, but is out of reach, so the "
    "agents stopped early."
)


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
    update: dict[str, object] = {"slot_starts": shared.slot_starts}
    if decision.total_kw is not None:
        total_kw = unpack(decision.total_kw, shared.horizon.slots, "the total")
        objective = shared.objective_of_part(decision.members, decision.billed_kw)
        update |= {"total_kw": total_kw.tolist(), "peak_kw": float(total_kw.max())}
        if shared.tariff is None:
            update["peak_lower_bound_kw"] = decision.lower_bound
        else:
            update["cost"] = objective.value(total_kw) * objective.cost_scale
            update["cost_lower_bound"] = decision.lower_bound
            update["uncontrolled_cost"] = decision.uncontrolled_cost
        if objective.limited and (excess_kw := objective.excess_kw(total_kw)) > 1e-6:
            update["limit_excess_kw"] = excess_kw
            if decision.status == "limit_unreachable":
                update["lowest_limit_kw"] = float(objective.allowance[1].max()) + excess_kw
    return plan.model_copy(update=update)
