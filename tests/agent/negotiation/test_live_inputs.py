"""What the meter's agent alone knows, and windows that recede."""

from dataclasses import replace

import numpy as np
import pytest

import peakmesh
from peakmesh.simulation.network import Network
from peakmesh.simulation.simulator import Simulator
from peakmesh_agent.methods.base import LinkState
from peakmesh_agent.negotiation.live_inputs import LiveInputs
from peakmesh_agent.negotiation.planner import Planner
from peakmesh_agent.negotiation.warm_start import WarmStart
from peakmesh_agent.problem.charges import KnownPeaks
from support.fleets import battery, car, fleet, house, room


def negotiate(loaded, shared, warm=None, **known):
    """The meter is not the root, whose name is the least."""
    planners = {}
    for name, member in loaded.members.items():
        price = np.zeros(shared.horizon.slots)
        inputs = LiveInputs(price, is_meter=True, **known) if name == "meter" else LiveInputs(price)
        planners[name] = Planner(
            name,
            member.load.model(shared.horizon),
            shared,
            supply=member.placement,
            live_inputs=inputs,
            warm_start=(warm or {}).get(name),
        )
    Simulator(planners.get, loaded.neighbours, Network()).run()
    return planners


def live(loaded, **changes):
    return replace(loaded.shared, live=True, roster=tuple(loaded.names), **changes)


def total_kw(charge, known):
    tariff = {"price_per_kwh": [0.1, 0.11, 0.3, 0.3], "demand": [{"name": "peak", **charge}]}
    loads = car(leave_h=4, power_max_kw=11), house("meter")
    loaded = peakmesh.load_fleet(fleet(*loads, slots=4, slot_minutes=60, tariff=tariff))
    plan = negotiate(loaded, live(loaded), known_peaks={"peak": known})["car"].plan
    assert plan.status == "optimal"
    return plan.total_kw


def test_power_under_todays_peak_is_free_but_under_another_top_days_is_not():
    charge = {"per_kw": 3, "top_days": 2}
    assert total_kw(charge, KnownPeaks((9,), today_kw=7)) == pytest.approx([7, 7, 1, 1], abs=0.1)
    assert max(total_kw(charge, KnownPeaks((9,)))) == pytest.approx(4, abs=0.05)


def test_energy_used_in_the_open_interval_counts():
    # Intervals run from 16:00 and 20:00, and the horizon begins at 18:00.
    planned_kw = total_kw({"per_kw": 30, "minutes": 240}, KnownPeaks(open_kw=2))
    assert sum(planned_kw[:2]) == pytest.approx(4, abs=0.05)


@pytest.mark.parametrize("configured", [{}, {"site_limit_kw": 9}])
def test_a_limit_that_is_lowered_at_run_time_is_kept(configured):
    tariff = {"price_per_kwh": [0.1, 0.2, 0.3, 0.4]} | configured
    loaded = peakmesh.load_fleet(fleet(car(leave_h=4), house("meter"), slots=4, tariff=tariff))
    shared = live(loaded, import_limit_may_drop=True)
    lowered_kw = np.array([4.2, 4.2, np.inf, np.inf])
    plan = negotiate(loaded, shared, import_limit_kw=lowered_kw)["car"].plan
    assert plan.status == "optimal" and max(plan.total_kw[:2]) <= 4.2 + 1e-6
    assert plan.total_kw == pytest.approx([4.2, 4.2, 6.6, 1], abs=0.05)


def test_warm_starts_follow_a_window_across_intervals_days_and_periods():
    demand = [{"per_kw": 4, "minutes": 120, "top_days": 2}, {"per_kw": 1, "minutes": 60}]
    tariff = {"price_per_kwh": 0.2, "export_price_per_kwh": 0.05, "billing_day": 15}
    loads = room(circuit="flat"), room("b", circuit="flat"), battery(), house("meter")
    circuit = [{"name": "flat", "limit_kw": 3}]
    table = fleet(*loads, slot_minutes=30, tariff=tariff | {"demand": demand}, circuit=circuit)
    loaded = peakmesh.load_fleet(table)
    start_s = loaded.shared.horizon.start_utc.timestamp()
    warm = None
    for slot in (4, 5, 11, 12):
        shared = live(loaded, horizon=loaded.shared.horizon.moved(start_s + 1800 * slot, 8))
        planners = negotiate(loaded, shared, warm)
        cold = negotiate(loaded, shared)["b"].plan
        assert planners["b"].plan.status == cold.status == "optimal"
        assert planners["b"].plan.cost == pytest.approx(cold.cost, rel=2e-3)
        warm = {name: planner.warm_start().shifted(1, 8) for name, planner in planners.items()}


def test_a_links_state_moves_with_the_time_of_each_row():
    tariff = {"site_limit_kw": 9, "demand": [{"per_kw": 1, "minutes": 120}]}
    shared = peakmesh.load_fleet(fleet(car(), slots=4, tariff=tariff)).shared
    later = shared.horizon.moved(shared.horizon.start_utc.timestamp() + 3600, 4)
    state = LinkState(np.array([[18.0, 20, 1, 2, 3, 4]]))  # Two intervals, then four slots.
    warm = WarmStart({"peer": state}, objective=shared.objective).shifted(1, 4)
    moved = warm.fitted(replace(shared, horizon=later).objective).links["peer"]
    assert moved.values.tolist() == [[18, 20, 18, 2, 3, 4, 1]]
