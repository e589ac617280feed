"""What the command prints: progress while the agents work, and a summary at the end."""

import math
import sys
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from peakmesh.fleet.definition import Fleet
from peakmesh.results.record import saves_by_falling_short
from peakmesh_agent.negotiation.convergence import Progress
from peakmesh_agent.negotiation.plan import Plan
from peakmesh_agent.negotiation.proof import LIMIT_SLACK_KW

_MOST_LISTED = 10


class Ticker:
    """One line that is rewritten on a terminal; a plain line now and then when piped."""

    def __init__(self) -> None:
        self._terminal, self._due_s = sys.stdout.isatty(), 0.0

    def __enter__(self) -> "Ticker":
        return self

    def __exit__(self, *_: object) -> None:
        if self._terminal:
            print("\r\x1b[K", end="", flush=True)

    def show(self, text: str) -> None:
        if (now_s := time.monotonic()) >= self._due_s:
            self._due_s = now_s + (0.05 if self._terminal else 1)
            print(f"\r\x1b[K{text}" if self._terminal else f"{text}\n", end="", flush=True)

    def progress(self, progress: Progress) -> None:
        proof = "no proof yet"
        if progress.upper is None:
            proof = "over the site limit"
        elif progress.gap is not None:
            proof = f"proven gap {percent(progress.gap)}"
        self.show(f"round {progress.round:>5}   peak {progress.peak_kw:>9.3f} kW   {proof}")


def percent(fraction: float) -> str:
    """Rounded up, since a gap is a guarantee."""
    digits = 3 if fraction < 1e-3 else 2 if fraction < 0.1 else 1
    steps = math.ceil(round(max(fraction, 0) * 100 * 10**digits, 9))
    return f"{steps / 10**digits:.{digits}f} %"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def warn(warnings: list[str]) -> None:
    for warning in warnings[: 2 * _MOST_LISTED]:
        print(f"warning: {warning}", file=sys.stderr)
    if (more := len(warnings) - 2 * _MOST_LISTED) > 0:
        print(f"warning: and {more} more", file=sys.stderr)


def describe(fleet: Fleet) -> str:
    horizon, degrees = fleet.shared.horizon, [len(peers) for peers in fleet.neighbours.values()]
    kinds = Counter(member.load.kind for member in fleet.members.values())
    return (
        f"{fleet.title}: {count(len(degrees), 'load')} "
        f"({', '.join(f'{many} {kind}' for kind, many in kinds.most_common())}), "
        f"{count(sum(degrees) // 2, 'link')}, {count(horizon.slots, 'slot')} of "
        f"{horizon.slot_minutes:g} min from {fleet.shared.slot_starts[0]}"
    )


def check_summary(fleet: Fleet) -> str:
    models = {name: member.model for name, member in fleet.members.items()}
    total_kw = np.sum([model.uncontrolled_kw() for model in models.values()], axis=0)
    solver, objective = fleet.shared.solver, fleet.shared.objective
    aim = "the peak" if fleet.shared.tariff is None else "the bill"
    busiest = fleet.shared.slot_starts[total_kw.argmax()]
    lines = [
        describe(fleet),
        *(f"read {line}" for line in fleet.understood),
        f"uncontrolled: peak {total_kw.max():.3f} kW at {busiest}"
        f", {total_kw.sum() * fleet.shared.horizon.slot_h:.3f} kWh",
        f"{solver.method} will minimise {aim}{' under the site limit' * objective.limited}, "
        f"to within {percent(solver.tolerance)}",
    ]
    for name, model in models.items():
        if short := model.schedule(model.start()).shortfall:
            lines.append(f"{name} cannot meet its limits: it misses them by {short}")
    least_kw = np.sum([model.program.least_kw() for model in models.values()], axis=0)
    if (excess_kw := objective.excess_kw(least_kw)) > LIMIT_SLACK_KW:
        lines.append(f"site_limit_kw cannot be met: any plan is {excess_kw:.3f} kW or more over it")
    return "\n".join([*lines, "the fleet is valid"])


def summary(plan: Plan, files: list[Path], extra: Sequence[tuple[str, str]] = ()) -> str:
    assert plan.peak_kw is not None and plan.uncontrolled_peak_kw is not None
    rows = [
        ("status", f"{plan.status} after {plan.rounds} rounds of {plan.method}"),
        ("peak", _change(plan.peak_kw, plan.uncontrolled_peak_kw, " kW", 3)),
    ]
    if plan.cost is not None and plan.uncontrolled_cost is not None:
        rows.append(("cost", _change(plan.cost, plan.uncontrolled_cost, "", 2)))
        caveat = ", but loads fall short" * saves_by_falling_short(plan)
        rows.append(("saved", f"{plan.uncontrolled_cost - plan.cost:.2f}{caveat}"))
    if plan.gap is not None:
        bound = f"cost under {plan.cost_lower_bound:.2f}" if plan.cost is not None else ""
        bound = bound or f"peak under {plan.peak_lower_bound_kw:.3f} kW"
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


def shortfalls(plan: Plan) -> list[str]:
    return [f"{name} by {load.shortfall}" for name, load in plan.loads.items() if load.shortfall]


def _change(after: float, before: float, unit: str, digits: int) -> str:
    cut = f" ({100 * (after - before) / before:+.1f} %)" if before > 0 and after >= 0 else ""
    return f"{after:.{digits}f}{unit}, against {before:.{digits}f}{unit} uncontrolled{cut}"
