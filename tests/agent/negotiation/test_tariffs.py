import numpy as np
import pytest

import peakmesh
from support.fleets import battery, car, fleet, house, random_fleet, room
from support.oracle import Oracle

METHODS = pytest.mark.parametrize("method", ["admm", "ddpm"])


@METHODS
def test_headroom_under_the_billed_peak_is_free(method):
    tariff = {
        "price_per_kwh": [0.1, 0.1, 0.3, 0.3],
        "demand_charge_per_kw": 20,
        "billed_peak_kw": 6,
    }
    table = fleet(car(leave_h=4, power_max_kw=11), slots=4, tariff=tariff)
    plan = peakmesh.simulate(table, method=method)
    assert plan.total_kw == pytest.approx([6, 6, 0, 0], abs=0.01)
    assert plan.status == "optimal" and plan.cost == pytest.approx(121.2, abs=0.01)


@METHODS
def test_weights_decide_which_peak_is_billed(method):
    tariff = {"demand_charge_per_kw": 1, "peak_weight": [1, 1, 1, 1, 1, 0.5]}
    loads = house("late", [0, 0, 0, 0, 0, 8]), house("early", [5, 0, 0, 0, 0, 0])
    plan = peakmesh.simulate(fleet(*loads, slots=6, tariff=tariff), method=method)
    assert (plan.status, plan.cost, plan.peak_kw) == ("optimal", pytest.approx(5), 8)


def test_with_every_weight_zero_only_the_site_limit_is_left():
    tariff = {"demand_charge_per_kw": 9, "peak_weight": 0, "site_limit_kw": 3.5}
    plan = peakmesh.simulate(fleet(car("a"), car("b", leave_h=5), tariff=tariff))
    assert (plan.status, plan.cost) == ("optimal", 0)
    assert plan.peak_kw <= 3.5 + 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_a_binding_site_limit_is_kept_and_the_cost_is_proven(seed):
    table = random_fleet(seed)
    lowest_kw = Oracle(table).optimum([load["name"] for load in table["load"]])
    table["tariff"] = {
        "price_per_kwh": np.random.default_rng(seed).uniform(0.05, 0.5, 8).tolist(),
        "demand_charge_per_kw": seed % 2 * 0.1,
        "site_limit_kw": lowest_kw * 1.05,
    }
    plan = peakmesh.simulate(table)
    best = Oracle(table).optimum(plan.loads)
    assert plan.status == "optimal" and plan.peak_kw <= lowest_kw * 1.05 + 1e-6
    assert plan.cost_lower_bound - 1e-6 <= best <= plan.cost + 1e-6 <= best + 1.01e-3 * max(best, 1)


@pytest.mark.parametrize("fraction", [0, 0.5, 0.99])
def test_an_unreachable_limit_is_exceeded_least_and_the_lowest_is_named(fraction):
    table = fleet(car("a"), car("b", leave_h=5), room(), house())
    lowest_kw = Oracle(table).optimum(["a", "b", "room", "house"])
    table["tariff"] = {
        "price_per_kwh": [0.1] * 4 + [0.4] * 4,
        "site_limit_kw": fraction * lowest_kw,
    }
    plan = peakmesh.simulate(table)
    assert plan.status == "limit_unreachable" and plan.cost_lower_bound is None
    assert plan.lowest_limit_kw == pytest.approx(plan.peak_kw) == pytest.approx(lowest_kw, rel=1e-3)


def test_a_limit_of_zero_in_some_slots_can_be_met_exactly():
    tariff = {"price_per_kwh": 0.2, "site_limit_kw": [0, 0, 5, 5, 5, 5, 5, 0]}
    plan = peakmesh.simulate(fleet(car("a"), car("b", energy_kwh=6), tariff=tariff))
    assert plan.status == "optimal"
    assert np.all(np.array(plan.total_kw) <= np.array(tariff["site_limit_kw"]) + 1e-6)


def test_negative_prices_never_make_a_battery_charge_and_discharge_at_once():
    tariff = {"price_per_kwh": [-1] * 5 + [0.3] * 3}
    table = fleet(battery(efficiency=0.8), house(), tariff=tariff)
    plan, oracle = peakmesh.simulate(table), Oracle(table)
    assert oracle.loads["battery"].violation(plan.loads["battery"].power_kw) < 1e-6
    assert plan.cost_lower_bound <= oracle.optimum(plan.loads) + 1e-6 < plan.cost
    assert plan.cost < plan.uncontrolled_cost
    assert plan.status != "optimal" and "at once" in plan.notes[0] and plan.rounds < 200


def test_an_empty_tariff_costs_nothing():
    plan = peakmesh.simulate(fleet(car(), room(), tariff={}))
    assert (plan.status, plan.cost) == ("optimal", 0)
