"""Deadlines that lie further off than a live plan looks."""

from datetime import UTC, datetime

import pytest

import peakmesh
from peakmesh.fleet.live_checks import controller_of
from peakmesh_agent.config.live import Live
from support.fleets import battery, fleet, house

FRIDAY = datetime(2026, 5, 8, 6)
CHEAP_SUNDAY = {"price_per_kwh": {"weekly": {"mon 00:00": 0.3, "sun 00:00": 0.1}}}


def weekend(*loads, **tables):
    table = fleet(house(power_kw=0), *loads, slots=36, slot_minutes=120, **tables)
    table["horizon"] |= {"start": FRIDAY}
    return table


def parked(name="car", arrival=FRIDAY, energy_kwh=42):
    stay = {"arrival": arrival, "departure": datetime(2026, 5, 11, 6)}
    return {"name": name, "kind": "ev", "power_max_kw": 7, "energy_kwh": energy_kwh} | stay


def run_live(table, name, slots):
    """One agent on an endless clock. Returns its controller, and what it drew in each slot."""
    controller = controller_of(peakmesh.load_fleet(table), Live(), name)
    controller.rewire([], [name])
    first = controller.slots.at(table["horizon"]["start"].replace(tzinfo=UTC).timestamp())
    drawn_kw = []
    for slot in range(first, first + slots):
        start_s = controller.slots.start_of(slot)
        controller.prepare(slot, start_s)
        controller.commit(None, start_s)
        controller.state.agreed = None
        controller.update_command(start_s)
        drawn_kw.append(controller.command.power_kw)
    controller.update_command(controller.slots.start_of(first + slots))
    return controller, drawn_kw


@pytest.mark.parametrize("plan", [peakmesh.simulate, peakmesh.replay])
@pytest.mark.parametrize("arrival", [FRIDAY, datetime(2026, 5, 8, 6, 40)])
def test_a_car_waits_for_a_cheap_day_beyond_the_window(plan, arrival):
    found = plan(weekend(parked(arrival=arrival), tariff=CHEAP_SUNDAY))
    assert found.cost == pytest.approx(4.20, abs=0.01)
    assert found.loads["car"].shortfall is None


def test_so_it_does_live():
    _, drawn_kw = run_live(weekend(parked(), tariff=CHEAP_SUNDAY), "car", 36)
    assert 2 * sum(drawn_kw[21:33]) == pytest.approx(42, abs=0.05)


def test_a_long_stay_is_drawn_evenly():
    assert peakmesh.replay(weekend(parked())).peak_kw == pytest.approx(42 / 72, rel=0.01)


@pytest.mark.parametrize(
    "tariff",
    [
        CHEAP_SUNDAY | {"demand_charge_per_kw": 2},
        CHEAP_SUNDAY | {"demand_charge_per_kw": 20},
        CHEAP_SUNDAY | {"demand_charge_per_kw": 20, "billed_peak_kw": 5},
        {"price_per_kwh": {"weekly": {"fri 00:00": 0.1, "sat 00:00": 0.3}}},
        {
            "price_per_kwh": 0.1,
            "demand_charge_per_kw": 9,
            "peak_weight": {"weekly": {"mon 00:00": 1, "sun 00:00": 0}},
        },
    ],
)
def test_a_long_stay_costs_what_it_does_with_hindsight(tariff):
    table = weekend(parked(), tariff=tariff)
    assert peakmesh.replay(table).cost == pytest.approx(peakmesh.simulate(table).cost, rel=0.02)


def test_cars_do_not_all_wait_for_a_day_that_has_no_room_for_them():
    cars = [parked(name, energy_kwh=100) for name in "abc"]
    plan = peakmesh.replay(weekend(*cars, tariff=CHEAP_SUNDAY | {"site_limit_kw": 7}))
    assert not any(load.shortfall for load in plan.loads.values())
    assert plan.peak_kw <= 7 + 1e-6
    assert plan.cost < 0.9 * 0.3 * 300


@pytest.mark.parametrize(
    "keys",
    [{"final_kwh": 9}, {"min_kwh": {"weekly": {"mon 04:00": 9, "mon 08:00": 0}}}],
)
def test_a_battery_waits_for_a_cheap_day_too(keys):
    store = battery(initial_kwh=3, efficiency=1, discharge_max_kw=0, **keys)
    plan = peakmesh.replay(weekend(store, tariff=CHEAP_SUNDAY))
    assert plan.cost == pytest.approx(0.60, abs=0.01)


def test_live_a_battery_has_its_final_energy_each_time_that_the_horizon_ends():
    table = fleet(battery(initial_kwh=3, final_kwh=9), slots=12, slot_minutes=120)
    controller, _ = run_live(table, "battery", 12)
    assert controller.estimator.state()["stored_kwh"] == pytest.approx(9, abs=0.01)
    table["tariff"] = {"price_per_kwh": {"daily": {"00:00": 0.1, "16:00": 0.5}}}
    controller, drawn_kw = run_live(table, "battery", 24)
    assert controller.estimator.state()["stored_kwh"] >= 9 - 0.01
    assert min(drawn_kw[12:]) < -1  # In between it is free to trade.
