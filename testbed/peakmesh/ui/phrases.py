"""Figures as text, written alike in the console and the report."""

import math

from peakmesh.fleet.car_park import Told
from peakmesh.results.charging import Charging
from peakmesh.results.limits import LimitUse
from peakmesh_agent.config.solver import Solver
from peakmesh_agent.negotiation.plan import ExceededLimit, Plan

_MOST_SLOTS = 4
_ROUNDING = 1e-4
_TOLD = {
    "truth": "each car's true need and departure, on arrival",
    "claimed": "the need and departure that each driver claimed",
    "nothing": "nothing of a car's need or departure",
}


def percent(fraction: float) -> str:
    """Rounded up, since a gap is a guarantee."""
    digits = 3 if fraction < 1e-3 else 2 if fraction < 0.1 else 1
    steps = math.ceil(round(max(fraction, 0) * 100 * 10**digits, 9))
    return f"{steps / 10**digits:.{digits}f} %"


def count(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def time_left(seconds: float) -> str:
    if seconds < 55:
        return f"about {5 * math.ceil(seconds / 5)} s left"
    return f"about {round(seconds / 60)} min left"


def what_agents_knew(told: Told, past_stays: int) -> str:
    past = count(past_stays, "earlier session") if past_stays else "no earlier sessions"
    return f"{_TOLD[told]}; they began with {past} to learn from"


def delivery(charging: Charging) -> str:
    return (
        f"{charging.delivered_kwh:z,.1f} of {charging.needed_kwh:,.1f} kWh delivered "
        f"({charging.delivered_percent:g} %); {charging.cars_short:,} of "
        f"{count(charging.cars, 'car')} left short"
    )


def stopped_on_relaxation(plan: Plan, solver: Solver) -> bool:
    """The format has no status of its own for a bound that no real plan can reach."""
    return plan.status == "round_limit" and plan.rounds < solver.max_rounds and bool(plan.notes)


def shortfalls(plan: Plan) -> list[str]:
    return [f"{name} by {load.shortfall}" for name, load in plan.loads.items() if load.shortfall]


def usage(use: LimitUse) -> str:
    over = ", over" if use.used > use.limit + _ROUNDING else ""
    return f"{use.used:z.1f} of {use.limit:z.1f} {use.unit}{over}"


def excess(exceeded: ExceededLimit, plan: Plan) -> str:
    """Such as "by 3.000 kW in the slot from 2026-01-14 18:00"."""
    starts = [plan.slot_starts[slot][:16].replace("T", " ") for slot in exceeded.slots]
    most = f"{max(exceeded.excess_kw):.3f} kW"
    if len(starts) == 1:
        return f"by {most} in the slot from {starts[0]}"
    more = f" and {len(starts) - _MOST_SLOTS} more" if len(starts) > _MOST_SLOTS else ""
    return f"by up to {most} in the slots from {', '.join(starts[:_MOST_SLOTS])}{more}"
