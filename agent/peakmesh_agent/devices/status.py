"""What an agent tells its load's owner: its power, its plan, and whether all is well."""

from datetime import UTC, datetime
from typing import Any

from peakmesh_agent.control.controller import LoadController
from peakmesh_agent.control.estimators.appliance import ApplianceEstimator
from peakmesh_agent.control.estimators.charger import ChargerEstimator

# An agent's health is the first of these that applies.
HEALTH = (
    "unreachable",
    "no_plan",
    "fallback",
    "shortfall",
    "held_back",
    "no_readings",
    "no_fleet",
    "ok",
)
_MOST_SLOTS = 672  # Home Assistant does not record attributes beyond 16 kB.


def iso_time(time_s: float) -> str:
    return datetime.fromtimestamp(round(time_s), UTC).isoformat()


def status_message(controller: LoadController, now_s: float, *, hearing: bool) -> dict[str, Any]:
    setpoint = controller.replanner.setpoint(now_s)
    command = controller.command
    held_back = controller.bidder.held_back if controller.bidder else None
    without_fleet = setpoint is not None and setpoint.source in ("last_plan", "local")
    applies = {
        "unreachable": controller.bidder is not None and not controller.bidder.reachable,
        "no_plan": setpoint is None,
        "fallback": controller.falling_back(now_s),
        "shortfall": controller.shortfall(now_s) is not None,
        "held_back": held_back in ("limit", "billed_peak"),
        "no_readings": not hearing,
        "no_fleet": without_fleet and len(controller.fast_loop.roster) > 1,
        "ok": True,
    }
    return {
        "format": 1,
        "power_kw": _rounded(setpoint.power_kw if setpoint else None),
        "source": setpoint.source if setpoint else None,
        "command_kw": _rounded(command.power_kw if command else None, 1),
        "held_back": held_back,
        "health": next(word for word in HEALTH if applies[word]),
        "opted_out": controller.state.opted_out,
        "plan": _plan(controller),
        **_car(controller),
        **_cycle(controller, now_s),
    }


def _car(controller: LoadController) -> dict[str, Any]:
    if not isinstance(controller.estimator, ChargerEstimator):
        return {}
    car = controller.estimator.parked_car()
    if car is None:
        return {"car": None}
    shown = {
        "energy_kwh": _rounded(car.energy_kwh, 1),
        "departure": car.departure.isoformat(timespec="seconds"),
        "charge_now": car.charge_now,
        "guessed": car.guessed,
    }
    return {"car": shown}


def _cycle(controller: LoadController, now_s: float) -> dict[str, Any]:
    estimator = controller.estimator
    if not isinstance(estimator, ApplianceEstimator):
        return {}
    cycle = controller.state.belief.cycle
    if cycle is None or not (estimator.waiting or estimator.is_running(now_s)):
        return {"cycle": None}
    plan = controller.replanner.latest
    start_s = cycle.started_s
    if start_s is None and plan:
        start_s = estimator.planned_start_s(plan)
    finish_by = datetime.fromtimestamp(cycle.finish_by_s, controller.slots.home.zone)
    shown = {
        "state": "waiting" if estimator.waiting else "running",
        "finish_by": finish_by.isoformat(timespec="seconds"),
        "start": None if start_s is None else iso_time(start_s),
    }
    return {"cycle": shown}


def _plan(controller: LoadController) -> dict[str, Any] | None:
    plan = controller.replanner.latest
    if plan is None:
        return None
    power_kw = plan.safe_kw[:_MOST_SLOTS]
    return {
        "start": iso_time(plan.start_s),
        "slot_minutes": controller.slots.slot_s / 60,
        "energy_kwh": _rounded(float(power_kw.sum()) * controller.slots.slot_s / 3600),
        "power_kw": (power_kw.round(3) + 0.0).tolist(),
    }


def _rounded(value: float | None, digits: int = 3) -> float | None:
    return None if value is None else round(value, digits) + 0.0  # Adding 0 turns −0 into 0.
