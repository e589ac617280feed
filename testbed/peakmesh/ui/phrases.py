"""Figures as text, written alike in the console and the report."""

import math

from peakmesh_agent.config.solver import Solver
from peakmesh_agent.negotiation.plan import Plan


def percent(fraction: float) -> str:
    """Rounded up, since a gap is a guarantee."""
    digits = 3 if fraction < 1e-3 else 2 if fraction < 0.1 else 1
    steps = math.ceil(round(max(fraction, 0) * 100 * 10**digits, 9))
    return f"{steps / 10**digits:.{digits}f} %"


def count(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def stopped_on_relaxation(plan: Plan, solver: Solver) -> bool:
    """The format has no status of its own for a bound that no real plan can reach."""
    return plan.status == "round_limit" and plan.rounds < solver.max_rounds and bool(plan.notes)


def shortfalls(plan: Plan) -> list[str]:
    return [f"{name} by {load.shortfall}" for name, load in plan.loads.items() if load.shortfall]
