import numpy as np
import pytest

import peakmesh
from support.fleets import battery, car, fleet, house, room
from support.oracle import Oracle


def beside_others(load):
    plan = peakmesh.simulate(fleet(load, car("other"), house()))
    assert plan.status == "optimal"
    assert plan.loads["other"].shortfall is None
    assert sum(plan.loads["other"].power_kw) == pytest.approx(12)
    return plan.loads[load["name"]]


def test_a_cold_room_heats_flat_out_until_it_is_in_its_band():
    cold = beside_others(room(initial_c=17, min_c=21, capacity_kwh_per_c=4))
    below = np.array(cold.temperature_c) < 21 - 1e-6
    assert below.tolist() == [True, True] + [False] * 6
    assert cold.power_kw[:2] == pytest.approx([3, 3])
    assert cold.shortfall.unit == "°C"
    assert cold.shortfall.amount == pytest.approx(21 - cold.temperature_c[0])


def test_a_hot_room_is_cooled_flat_out():
    hot = beside_others(room(mode="cool", initial_c=30, ambient_c=33, capacity_kwh_per_c=4))
    assert hot.power_kw[0] == pytest.approx(3)
    assert hot.temperature_c[0] < 30 and hot.temperature_c[-1] <= 23 + 1e-6


def test_a_heater_stays_off_in_a_room_that_is_too_warm():
    warm = beside_others(room(initial_c=30, ambient_c=28))
    assert warm.power_kw == pytest.approx([0] * 8, abs=1e-9) and warm.shortfall.amount > 6


def test_a_car_that_leaves_too_soon_charges_flat_out():
    hurried = beside_others(car(leave_h=2, energy_kwh=26))
    assert hurried.power_kw == pytest.approx([7.4, 7.4, 0, 0, 0, 0, 0, 0])
    assert (hurried.shortfall.amount, hurried.shortfall.unit) == (pytest.approx(11.2), "kWh")


def test_a_battery_under_its_floor_is_planned_from_its_true_charge():
    flat = beside_others(battery(initial_kwh=0.5, min_kwh=3, charge_max_kw=2, efficiency=1))
    assert flat.stored_kwh[0] == pytest.approx(2.5)
    assert min(flat.stored_kwh[1:]) >= 3 - 1e-6 and flat.shortfall is not None


@pytest.mark.parametrize("method", ["admm", "ddpm"])
@pytest.mark.parametrize(
    "loads",
    [
        [car()],
        [house()],
        [house("a", [1, 2, 3, 0, 0, 0, 0, 0]), house("b", [3, 0, 2, 0, 0, 0, 0, 4])],
        [house("solar", [-5, -6, -7, -6, -5, -6, -5, -9]), car(energy_kwh=4)],
        [car(energy_kwh=0), house(power_kw=0)],
    ],
    ids=["one", "one fixed", "only fixed", "negative peak", "nothing"],
)
def test_the_smallest_fleets(loads, method):
    table = fleet(*loads)
    plan = peakmesh.simulate(table, method=method, max_rounds=400)
    best = Oracle(table).optimum(plan.loads)
    assert plan.peak_lower_bound_kw <= best + 1e-6 <= plan.peak_kw + 2e-6
    assert plan.status == "optimal" or method == "ddpm"
    assert plan.peak_kw == pytest.approx(best, rel=1e-3 if method == "admm" else 0.05, abs=1e-3)


def test_a_horizon_of_one_slot():
    plan = peakmesh.simulate(fleet(car(leave_h=1, energy_kwh=5), battery(), house(), slots=1))
    assert plan.peak_kw == pytest.approx(6, rel=1e-3)
