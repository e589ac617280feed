"""From the root's decision to this agent's plan."""

from typing import Any

import numpy as np

from peakmesh_agent.config.wiring import SITE_IMPORT
from peakmesh_agent.loads.base import Schedule
from peakmesh_agent.negotiation.plan import ExceededLimit, LoadPlan, Plan
from peakmesh_agent.negotiation.proof import LIMIT_SLACK_KW
from peakmesh_agent.negotiation.shared_settings import SharedSettings
from peakmesh_agent.problem.coupling import SITE
from peakmesh_agent.problem.objective import Objective
from peakmesh_protocol.messages import Decision, unpack
from peakmesh_protocol.types import Vector

_RELAXED = (
    "Under negative prices the lower bound lets a load waste energy, as a battery does by charging "
    "and discharging at once. This plan does not. The bound holds, but is out of reach, so the "
    "agents stopped early. More rounds would not help, even if the status says round_limit."
)
_BEST_FOUND = (
    "This bill is not convex, as with stepped prices or export that earns more than import costs. "
    "The cost is the plan's true bill and the lower bound holds, but a cheaper plan may exist."
)
_DISCRETE = (
    "Some loads run in whole cycles or above a minimum power, and each can follow its schedule. "
    "The lower bound holds, but lets them run in fractions, so it may be out of reach. "
    "A better plan may exist."
)
_DISCRETE_EXCESS = "The agents found no whole schedules that keep every limit, though some may."


def plan_totals(
    flows_kw: Vector, objective: Objective, *, has_tariff: bool, slack_kw: float = LIMIT_SLACK_KW
) -> dict[str, Any]:
    """The keys of a plan that follow from its flows. An excess within `slack_kw` is rounding."""
    total_kw = flows_kw[SITE]
    exceeded = _exceeded(flows_kw, objective, slack_kw)
    return {
        "total_kw": total_kw.tolist(),
        "peak_kw": float(total_kw.max()),
        "cost": objective.cost(total_kw) if has_tariff else None,
        "limit_excess_kw": max((max(each.excess_kw) for each in exceeded), default=None),
        "exceeded": exceeded,
    }


def _exceeded(flows_kw: Vector, objective: Objective, slack_kw: float) -> list[ExceededLimit]:
    overruns_kw: dict[str, Vector] = {}
    for limit in objective.limits.values():  # A circuit's comes twice, once for each direction.
        overrun_kw = limit.overrun_kw(flows_kw[limit.flow])
        overruns_kw[limit.name] = np.maximum(overrun_kw, overruns_kw.get(limit.name, overrun_kw))
    exceeded = []
    for name, overrun_kw in overruns_kw.items():
        slots = np.flatnonzero(overrun_kw > slack_kw)
        if slots.size:
            excess_kw = overrun_kw[slots].tolist()
            exceeded.append(ExceededLimit(limit=name, slots=slots.tolist(), excess_kw=excess_kw))
    return exceeded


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
        notes=_notes(decision),
        missing=list(decision.missing),
        slot_starts=[],
        total_kw=None,
        loads={name: LoadPlan.of(schedule)},
    )
    update: dict[str, Any] = {"slot_starts": shared.slot_starts}
    if decision.total_kw is not None:
        objective = _objective_of(decision, shared)
        slots = shared.horizon.slots
        total_kw = unpack(decision.total_kw, slots, "the total")
        count = (objective.flow_count - 1) * slots
        circuits_kw = unpack(decision.circuits_kw or b"", count, "the circuits' power")
        flows_kw = np.append(total_kw, circuits_kw).reshape(-1, slots)
        update |= plan_totals(flows_kw, objective, has_tariff=shared.tariff is not None)
        if shared.tariff is None:
            update["peak_lower_bound_kw"] = decision.lower_bound
        else:
            update["cost_lower_bound"] = decision.lower_bound
            update["uncontrolled_cost"] = decision.uncontrolled_cost
        if decision.discrete and update["exceeded"] and decision.status == "best_found":
            update["notes"] = [*plan.notes, _DISCRETE_EXCESS]
        only_the_site = [each.limit for each in update["exceeded"]] == [SITE_IMPORT]
        if only_the_site and decision.status == "limit_unreachable":
            update["lowest_limit_kw"] = float(objective.limit_kw.max()) + update["limit_excess_kw"]
    return plan.model_copy(update=update)


def _objective_of(decision: Decision, shared: SharedSettings) -> Objective:
    measured = None
    if decision.measured is not None:
        count = len(shared.formulation.measured({}, None))
        measured = unpack(decision.measured, count, "what the meter measured")
    return shared.objective_of_part(decision.members, decision.billed_kw, measured)


def _notes(decision: Decision) -> list[str]:
    if decision.discrete and decision.status == "best_found":
        return [_DISCRETE]
    if decision.status == "best_found":
        return [_BEST_FOUND]
    return [_RELAXED] if decision.relaxed else []
