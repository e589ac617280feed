import numpy as np
import pytest

import peakmesh
from peakmesh.results.central import central_total_kw
from peakmesh_agent.negotiation.planner import Planner
from peakmesh_agent.solvers.problem import Problem
from support.fleets import battery, car, fleet, house
from support.tools import ROOT
from support.wired_sites import Site, wired_fleet


def assert_sound(table, plan):
    """Every limit is kept, the cost is true and the bound holds. Returns the gap."""
    site = Site(table)
    best, _ = site.solve()
    powers = np.array([plan.loads[load["name"]].power_kw for load in table["load"]])
    assert all(load.violation(kw) < 1e-6 for load, kw in zip(site.loads, powers, strict=True))
    assert all((share @ powers <= most_kw + 2e-6).all() for share, most_kw in site.limits())
    cost = site.bill(powers.sum(axis=0))
    priced = "tariff" in table
    assert (plan.cost if priced else plan.peak_kw) == pytest.approx(cost, abs=1e-6)
    assert (plan.cost_lower_bound if priced else plan.peak_lower_bound_kw) <= best + 1e-6
    return (cost - best) / max(abs(cost), 1)


@pytest.mark.parametrize("seed", range(12))
def test_random_wirings_and_tariffs_are_proven(seed):
    table = wired_fleet(seed)
    plan = peakmesh.simulate(table, max_rounds=1000)
    assert plan.status == "optimal" and assert_sound(table, plan) <= 1e-3


@pytest.mark.parametrize("seed", range(12))
def test_the_central_reference_agrees(seed):
    table = wired_fleet(seed)
    site = Site(table)
    total_kw = central_total_kw(peakmesh.load_fleet(table))
    assert site.bill(total_kw) == pytest.approx(site.solve()[0], abs=1e-5)


@pytest.mark.parametrize("seed", [2, 3])
def test_ddpm_proves_them_to_a_coarser_tolerance(seed):
    table = wired_fleet(seed, count=3)
    plan = peakmesh.simulate(table, method="ddpm", tolerance=0.05, max_rounds=1500)
    assert plan.status == "optimal" and assert_sound(table, plan) <= 0.05


def test_single_phase_cars_share_a_phase_and_not_the_circuit():
    cars = [car(f"car-{at}", 0, 4, circuit="garage", phases=[p]) for at, p in enumerate([1, 1, 2])]
    tariff = {"price_per_kwh": [0.1, 0.2, 0.3, 0.4]}
    circuit = [{"name": "garage", "limit_a": 40, "volts": 200}]
    plan = peakmesh.simulate(fleet(*cars, slots=4, tariff=tariff, circuit=circuit))
    first_phase_kw = np.add(plan.loads["car-0"].power_kw, plan.loads["car-1"].power_kw)
    assert first_phase_kw == pytest.approx([8, 8, 8, 0], abs=0.05)
    assert plan.loads["car-2"].power_kw == pytest.approx([7.4, 4.6, 0, 0], abs=0.05)


def test_solar_is_curtailed_only_as_far_as_the_export_limit_demands():
    roof = {"name": "roof", "kind": "solar", "power_max_kw": [0, 4, 9, 2]}
    tariff = {"price_per_kwh": 0.3, "export_price_per_kwh": 0.1, "export_limit_kw": 5}
    plan = peakmesh.simulate(fleet(roof, house(), slots=4, tariff=tariff))
    assert plan.total_kw == pytest.approx([1, -3, -5, -1], abs=0.02)


def test_a_circuit_that_is_switched_off_carries_nothing():
    loads = car(circuit="shed"), battery(circuit="shed"), house()
    circuit = [{"name": "shed", "limit_kw": [9, 9, 0, 0, 9, 9, 9, 9]}]
    table = fleet(*loads, circuit=circuit, tariff={"price_per_kwh": [3, 2, 1, 5, 3, 2, 2, 3]})
    plan = peakmesh.simulate(table, max_rounds=1000)
    assert plan.status == "optimal" and plan.total_kw[2:4] == pytest.approx([1, 1], abs=2e-6)


def test_each_side_of_a_months_end_is_billed():
    charge = {"per_kw": 10, "period": "month", "earlier_peaks_kw": [5]}
    tariff = {"billing_day": 15, "demand": [charge], "fixed_per_day": 3}
    plan = peakmesh.simulate(fleet(car(energy_kwh=34), house(), tariff=tariff))
    assert plan.total_kw == pytest.approx([20 / 3] * 6 + [1, 1], abs=0.05)
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(200 / 3 + 10 + 1, rel=1e-3))


def test_a_loads_solver_holds_no_circuit_that_it_is_not_behind(monkeypatch):
    circuits = [{"name": f"board-{at}", "limit_kw": 2} for at in range(40)]
    loaded = peakmesh.load_fleet(fleet(car(circuit="board-7"), circuit=circuits))
    held = set()
    build = Problem.of

    def watched(program, constraints, weights):
        held.update(constraint.name for constraint in constraints)
        return build(program, constraints, weights)

    monkeypatch.setattr(Problem, "of", watched)
    member = loaded.members["car"]
    planner = Planner("car", member.model, loaded.shared, supply=member.placement)
    node = planner.node([], 0)
    while not node.done:
        node.poll(0)
    assert planner.plan.status == "optimal" and held == {"peak", "board-7"}


def test_more_limits_than_a_message_holds_are_refused():
    circuits = [{"name": f"board-{at}", "limit_a": 32} for at in range(200)]
    with pytest.raises(peakmesh.InputError, match="too many for one message"):
        peakmesh.load_fleet(fleet(car(), slots=96, circuit=circuits))


def test_a_full_battery_does_not_stand_in_for_curtailment():
    plan = peakmesh.simulate(ROOT / "examples/flats-solar.toml", max_rounds=1000)
    assert plan.status == "optimal" and min(plan.total_kw) == pytest.approx(-10, abs=0.1)
