"""Requirements that begin or end within a slot, planned and replayed."""

import numpy as np
import pytest

import peakmesh
from peakmesh.fleet.file import load_fleet
from peakmesh_protocol.errors import InputError

both_ways = pytest.mark.parametrize("plan", [peakmesh.simulate, peakmesh.replay])
HOUSE = {"name": "house", "kind": "fixed", "power_kw": 0.5}
TANK = {
    "name": "tank",
    "kind": "water_heater",
    "volume_l": 200,
    "power_kw": 3,
    "standing_loss_kwh_per_day": 1.5,
    "initial_c": 50,
    "min_c": {"weekly": {"sun 03:00": 65, "sun 03:20": 45}},
    "max_c": 70,
}
BATTERY = {
    "name": "battery",
    "kind": "battery",
    "capacity_kwh": 10,
    "initial_kwh": 3,
    "charge_max_kw": 5,
    "discharge_max_kw": 5,
    "efficiency": 0.92,
    "min_kwh": {"daily": {"16:00": 10, "17:00": 1}},
}
CHEAP_AT_THREE = {"price_per_kwh": {"daily": {"00:00": 0.2, "03:00": 0.1, "05:00": 0.3}}}


def fleet(*loads, start="2026-01-17T18:00:00", slots=16, tariff=CHEAP_AT_THREE):
    horizon = {"start": start, "timezone": "Europe/Berlin", "slot_minutes": 60, "slots": slots}
    return {"horizon": horizon, "tariff": tariff, "load": list(loads)}


def band_of(load, **keys):
    model = load_fleet(fleet(load, **keys)).members[load["name"]].model
    return [limit.tolist() for limit in next(iter(model.bands().values()))]


@both_ways
def test_a_tank_is_hot_throughout_a_hold_of_twenty_minutes(plan):
    tank = plan(fleet(HOUSE, TANK)).loads["tank"]
    at_three, at_four = tank.states["temperature_c"][8:10]
    assert min(at_three, at_four) >= 65 - 1e-3
    assert tank.shortfall is None


@both_ways
def test_a_battery_is_full_by_a_time_of_day(plan):
    site = fleet(HOUSE, BATTERY, start="2026-06-10T06:00", slots=48, tariff={"price_per_kwh": 0.25})
    battery = plan(site).loads["battery"]
    stored_kwh = np.array(battery.states["stored_kwh"])
    assert stored_kwh[[9, 10, 33, 34]] == pytest.approx(10, abs=1e-3)  # At 16:00 and at 17:00.
    assert battery.shortfall is None


@both_ways
def test_a_short_site_limit_holds_for_its_whole_slot(plan):
    car = {
        "name": "car",
        "kind": "ev",
        "arrival": "2026-01-18T03:00",
        "departure": "2026-01-18T05:00",
        "energy_kwh": 12,
        "power_max_kw": 11,
    }
    tariff = {
        "price_per_kwh": {"daily": {"03:00": 0.1, "04:00": 0.3}},
        "site_limit_kw": {"daily": {"03:05": 4, "03:15": 20}},
    }
    total_kw = plan(fleet(HOUSE, car, start="2026-01-18T03:00", slots=2, tariff=tariff)).total_kw
    assert total_kw == pytest.approx([4, 9], abs=0.05)


def test_a_band_that_jumps_clear_of_itself_keeps_a_heaters_minimum():
    hold = {"max_c": {"weekly": {"sun 03:00": 70, "sun 03:20": 60}}}
    low, high = band_of(TANK | hold, start="2026-01-18T01:00", slots=4)
    assert low == [45, 65, 65, 45]
    assert high == [60, 65, 65, 60]


@pytest.mark.parametrize("max_c", [60, {"daily": {"03:10": 70, "04:00": 60}}])
def test_a_contradiction_of_a_few_minutes_is_refused(max_c):
    with pytest.raises(InputError, match=r"min_c 65 is above max_c 60 .*03:00"):
        load_fleet(fleet(TANK | {"max_c": max_c}))


def test_a_hold_in_the_hour_that_the_clocks_skip_is_not_lost():
    hold = {"min_c": {"weekly": {"sun 02:10": 65, "sun 02:30": 45}}}
    assert band_of(TANK | hold, start="2026-03-29T00:00", slots=4)[0] == [45, 65, 65, 45]


def test_a_minimum_above_the_capacity_is_refused_on_whatever_day():
    later = {"min_kwh": {"weekly": {"wed 16:00": 12, "wed 17:00": 1}}}
    with pytest.raises(InputError, match="min_kwh 12 is above capacity_kwh 10"):
        load_fleet(fleet(BATTERY | later))


def test_limits_from_a_file_with_short_rows_take_their_tightest_value(tmp_path):
    rows = [f"2026-01-17 {18 + at // 2}:{at % 2 * 30:02},20,45" for at in range(6)]
    rows[3] = "2026-01-17 19:30,4,65"
    path = tmp_path / "limits.csv"
    path.write_text("\n".join(["time,limit (kW),least (°C)", *rows]), "utf-8")
    tank = TANK | {"min_c": {"file": str(path), "column": "least"}}
    assert band_of(tank, slots=3)[0] == [65, 65, 45]
    tariff = {"site_limit_kw": {"file": str(path), "column": "limit"}}
    shared = load_fleet(fleet(HOUSE, slots=3, tariff=tariff)).shared
    assert shared.tariff.site_limit_kw.on(shared.horizon).tolist() == [20, 4, 20]
