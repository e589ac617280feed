"""The summary that is printed once a plan is written."""

from collections.abc import Sequence
from pathlib import Path

from peakmesh.results.record import saves_by_falling_short
from peakmesh.ui.phrases import percent, shortfalls
from peakmesh_agent.negotiation.plan import Plan

_MOST_LISTED = 10


def plan_summary(plan: Plan, files: list[Path], extra: Sequence[tuple[str, str]] = ()) -> str:
    assert plan.peak_kw is not None and plan.uncontrolled_peak_kw is not None
    rows = [
        ("status", f"{plan.status} after {plan.rounds} rounds of {plan.method}"),
        ("peak", _change(plan.peak_kw, plan.uncontrolled_peak_kw, " kW", 3)),
    ]
    if plan.cost is not None and plan.uncontrolled_cost is not None:
        rows.append(("cost", _change(plan.cost, plan.uncontrolled_cost, "", 2)))
        caveat = ", but loads fall short" if saves_by_falling_short(plan) else ""
        rows.append(("saved", f"{plan.uncontrolled_cost - plan.cost:.2f}{caveat}"))
    if plan.gap is not None:
        if plan.cost is not None:
            bound = f"cost under {plan.cost_lower_bound:.2f}"
        else:
            bound = f"peak under {plan.peak_lower_bound_kw:.3f} kW"
        rows.append(("proof", f"within {percent(plan.gap)} of the best: no plan has a {bound}"))
    if plan.limit_excess_kw is not None:
        rows.append(("limit", f"EXCEEDED by {plan.limit_excess_kw:.3f} kW"))
    if plan.lowest_limit_kw is not None:
        rows.append(("", f"the lowest limit that can be met is {plan.lowest_limit_kw:.3f} kW"))
    for label, items in [("shortfall", shortfalls(plan)), ("missing", plan.missing)]:
        if items:
            more = f" and {len(items) - _MOST_LISTED} more" if len(items) > _MOST_LISTED else ""
            rows.append((label, ", ".join(items[:_MOST_LISTED]) + more))
    rows += extra
    rows += [("note", note) for note in plan.notes]
    rows.append(("wrote", ", ".join(map(str, files))))
    return "\n".join(f"{label:<10}{text}" for label, text in rows)


def _change(after: float, before: float, unit: str, digits: int) -> str:
    cut = f" ({100 * (after - before) / before:+.1f} %)" if before > 0 and after >= 0 else ""
    return f"{after:.{digits}f}{unit}, against {before:.{digits}f}{unit} uncontrolled{cut}"
