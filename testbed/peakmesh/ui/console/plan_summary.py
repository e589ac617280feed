"""The summary that is printed once a plan is written."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from peakmesh.fleet.definition import Fleet
from peakmesh.results.charging import charging_of
from peakmesh.results.limits import has_wiring, limit_uses
from peakmesh.results.record import saves_by_falling_short, uncontrolled_kw
from peakmesh.ui.console.bill_table import bill_table
from peakmesh.ui.phrases import delivery, excess, percent, shortfalls, stopped_on_relaxation, usage
from peakmesh_agent.negotiation.plan import Plan
from peakmesh_agent.problem.bill import bill_for
from peakmesh_protocol.types import Vector

_MOST_LISTED = 10
_MOST_LIMITS = 24


def plan_summary(
    fleet: Fleet, plan: Plan, files: list[Path], extra: Sequence[tuple[str, str]] = ()
) -> str:
    assert plan.peak_kw is not None and plan.uncontrolled_peak_kw is not None
    status = f"{plan.status} after {plan.rounds} rounds of {plan.method}"
    if stopped_on_relaxation(plan, fleet.shared.solver):
        status += ", though no limit on rounds was reached: see the note"
    rows = [
        ("status", status),
        ("peak", _change(plan.peak_kw, plan.uncontrolled_peak_kw, " kW", 3)),
    ]
    if plan.status == "replayed":
        charging = charging_of(fleet, plan)
        if charging.cars:
            rows.append(("energy", delivery(charging)))
    if plan.cost is not None and plan.uncontrolled_cost is not None:
        rows.append(("cost", _change(plan.cost, plan.uncontrolled_cost, "", 2)))
        caveat = ", but loads fall short" if saves_by_falling_short(plan) else ""
        rows.append(("saved", f"{plan.uncontrolled_cost - plan.cost:z.2f}{caveat}"))
        rows += _bill(fleet, plan)
    if plan.gap is not None:
        if plan.cost is not None:
            bound = f"cost under {plan.cost_lower_bound:z.2f}"
        else:
            bound = f"peak under {plan.peak_lower_bound_kw:z.3f} kW"
        rows.append(("proof", f"within {percent(plan.gap)} of the best: no plan has a {bound}"))
    if has_wiring(fleet):
        rows += _limits(fleet, plan)
    for each in plan.exceeded[:_MOST_LISTED]:
        rows.append(("limit", f"{each.limit} EXCEEDED {excess(each, plan)}"))
    if plan.lowest_limit_kw is not None:
        rows.append(("", f"the lowest limit that can be met is {plan.lowest_limit_kw:z.3f} kW"))
    for label, items in [("shortfall", shortfalls(plan)), ("missing", plan.missing)]:
        if items:
            more = f" and {len(items) - _MOST_LISTED} more" if len(items) > _MOST_LISTED else ""
            rows.append((label, ", ".join(items[:_MOST_LISTED]) + more))
    rows += extra
    rows += [("note", note) for note in plan.notes]
    rows.append(("wrote", ", ".join(map(str, files))))
    return "\n".join(f"{label:<10}{text}" for label, text in rows)


def hindsight(fleet: Fleet, total_kw: Vector) -> str:
    figures = f"{total_kw.max():z.3f} kW"
    if fleet.shared.tariff:
        cost = bill_for(total_kw, fleet.shared.tariff, fleet.shared.horizon).total
        figures = f"a cost of {cost:z.2f} and a peak of {figures}"
    return f"{figures}, had everything been known"


def _bill(fleet: Fleet, plan: Plan) -> list[tuple[str, str]]:
    tariff = fleet.shared.tariff
    assert tariff is not None
    before = bill_for(uncontrolled_kw(fleet, plan.loads), tariff, fleet.shared.horizon)
    after = bill_for(np.array(plan.total_kw), tariff, fleet.shared.horizon)
    heading = "live" if plan.status == "replayed" else "planned"
    head, *lines = bill_table({"uncontrolled": before, heading: after})
    rows = [("bill", head), *(("", line) for line in lines)]
    earns = any(line.kind == "export" and round(line.cost, 2) for line in after.lines)
    if earns and not tariff.has_export_price:
        rows.append(("", "energy is sold at the import price, as there is no export_price_per_kwh"))
    return rows


def _limits(fleet: Fleet, plan: Plan) -> list[tuple[str, str]]:
    """With many, the fullest. The report has them all."""
    after = limit_uses(fleet, {name: np.array(load.power_kw) for name, load in plan.loads.items()})
    before = limit_uses(fleet, {n: fleet.members[n].model.uncontrolled_kw() for n in plan.loads})
    fullest = sorted(after, key=lambda use: (use.limit - use.used) / (abs(use.limit) or 1))
    shown = {use.name for use in fullest[:_MOST_LIMITS]}
    width = max(map(len, shown))
    lines = [
        f"{planned.name:<{width}}  {usage(planned)}; uncontrolled {usage(uncontrolled)}"
        for planned, uncontrolled in zip(after, before, strict=True)
        if planned.name in shown
    ]
    if len(after) > len(shown):
        lines.append(f"and {len(after) - len(shown)} more, with more room")
    return [("wiring", lines[0]), *(("", line) for line in lines[1:])]


def _change(after: float, before: float, unit: str, digits: int) -> str:
    cut = f" ({100 * (after - before) / before:+z.1f} %)" if before > 0 and after >= 0 else ""
    return f"{after:z.{digits}f}{unit}, against {before:z.{digits}f}{unit} uncontrolled{cut}"
