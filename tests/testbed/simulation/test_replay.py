import json

import pytest

import peakmesh
from support.fleets import battery, car, fleet, house, room, write
from support.oracle import Oracle
from support.tools import peakmesh as command


def test_a_replay_keeps_every_limit_and_cannot_beat_hindsight(tmp_path):
    cars = car("a", 0.5, 3), car("b", 3.2, 8), car("c", 2, 6.5, energy_kwh=20)
    table = fleet(*cars, room(), battery(), house())
    done = command("replay", write(table, tmp_path / "f.toml"), "--out", tmp_path)
    plan, oracle = json.loads((tmp_path / "plan.json").read_text()), Oracle(table)
    assert done.returncode == 0 and "hindsight" in done.stdout
    assert plan["status"] == "replayed" and plan["peak_lower_bound_kw"] is None
    assert oracle.optimum(plan["loads"]) <= plan["peak_kw"] < plan["uncontrolled_peak_kw"]
    for name, load in plan["loads"].items():
        assert oracle.loads[name].violation(load["power_kw"]) < 1e-6 and not load["shortfall"]


def test_a_car_is_unknown_until_the_slot_in_which_it_arrives():
    early = car("early", 0, 8, energy_kwh=16)
    alone = peakmesh.replay(fleet(early, house()))
    joined = peakmesh.replay(fleet(early, house(), car("late", 4.5, 8)))
    assert joined.total_kw[:4] == pytest.approx(alone.total_kw[:4], abs=0.02)
    assert joined.loads["late"].power_kw[4] > 0


def test_a_known_billed_peak_is_used_early_and_leaves_room_for_later_cars():
    cars = car("early", 0, 8, energy_kwh=16), car("late", 4, 8, energy_kwh=16)
    unaware = peakmesh.replay(fleet(*cars))
    aware = peakmesh.replay(fleet(*cars, tariff={"billed_peak_kw": 4.2, "demand_charge_per_kw": 9}))
    # The early car is half full when the late one comes, and four hours are left for the rest.
    assert unaware.peak_kw == pytest.approx((8 + 16) / 4, abs=0.05)
    assert aware.peak_kw == pytest.approx(4.2, abs=0.02)


def test_cars_outside_or_across_the_horizon():
    cars = car("gone", -9, -2), car("over", -1, 30), car("later", 20, 30), car("short", 1, 2)
    loads = peakmesh.replay(fleet(*cars)).loads
    assert [sum(load.power_kw) for load in loads.values()] == pytest.approx([0, 12, 0, 7.4])
    assert loads["short"].shortfall.amount == pytest.approx(4.6)


def test_a_saving_that_comes_from_holding_loads_back_says_so(tmp_path):
    tariff = {"site_limit_kw": 2, "demand_charge_per_kw": 9}
    table = fleet(car(leave_h=4), house(), slots=4, tariff=tariff)
    done = command("replay", write(table, tmp_path / "f.toml"), "--out", tmp_path)
    assert "car by 8 kWh" in done.stdout and "held back" in done.stdout
    assert ", but loads fall short" in done.stdout
    assert ", but loads fall short</h1>" in (tmp_path / "report.html").read_text()


def test_a_battery_still_helps_when_fixed_load_alone_is_over_the_limit():
    table = fleet(battery(final_kwh=0), house(power_kw=8), slots=4, tariff={"site_limit_kw": 5})
    assert peakmesh.replay(table).peak_kw == pytest.approx(8 - 5 * 0.95 / 4, abs=0.02)


SUN_KW = [0.5, 0.5, -4, -6, -6, -2, 2, 2]
CASES = {
    "a low export price": {"price_per_kwh": 0.3, "export_price_per_kwh": 0.05},
    "a limit on export": {"price_per_kwh": 0.3, "export_limit_kw": 3},
}


@pytest.mark.parametrize("case", CASES)
def test_a_battery_keeps_its_room_for_the_surplus_that_is_to_come(case):
    table = fleet(battery(initial_kwh=1), house(power_kw=SUN_KW), tariff=CASES[case])
    replayed = peakmesh.replay(table)
    assert replayed.cost == pytest.approx(peakmesh.simulate(table).cost, abs=0.02)
    assert not replayed.exceeded


def test_a_charge_on_quarters_is_kept_by_slots_of_five_minutes():
    loads = house(power_kw=[9, 0, 0, 0, 0, 0]), car(leave_h=0.5, energy_kwh=0.75)
    tariff = {"demand": [{"per_kw": 4, "minutes": 15}]}
    plan = peakmesh.replay(fleet(*loads, slots=6, slot_minutes=5, tariff=tariff))
    assert plan.cost == pytest.approx(12, abs=0.05)
