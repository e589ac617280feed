"""Short stories of a site's main meter, second by second."""

import numpy as np
import pytest

from peakmesh_agent.control.regulation.meter_watch import PROBE_KW
from support.fleets import battery, car, fleet, room
from support.virtual_devices import Battery, Charger, Heater
from support.virtual_site import METER, ZERO_S, VirtualSite, longest_over


def site_of(*loads, limit_kw=None, billed_kw=0, rest_kw=0, declared_kw=0, **options):
    """Each load is its table and its device."""
    tariff = {"demand_charge_per_kw": 10, "billed_peak_kw": billed_kw}
    tariff |= {"site_limit_kw": limit_kw} if limit_kw else {}
    tables = [METER | {"power_kw": declared_kw}, *(table for table, _ in loads)]
    table = fleet(*tables, slot_minutes=5, tariff=tariff, live={"window_slots": 12})
    devices = {table["name"]: device for table, device in loads}
    rest = rest_kw if callable(rest_kw) else lambda _: rest_kw
    return VirtualSite(table, devices, {"meter": rest}, **options)


def charger(name, need_kwh=20, arrive_s=0, leave_s=3000, keys=(), **habits):
    table = car(name, power_max_kw=11, energy_kwh=0) | dict(keys)
    if "min_kw" in habits:
        table["device"] = {"min_power_kw": habits["min_kw"], "min_run_s": 120, "min_rest_s": 60}
    stay = {"arrival_s": ZERO_S + arrive_s, "departure_s": ZERO_S + leave_s}
    return table, Charger(max_kw=11, need_kwh=need_kwh, **stay, **habits)


def store(stored_kwh=9, max_kw=5):
    table = battery(initial_kwh=stored_kwh, final_kwh=0, charge_max_kw=5, discharge_max_kw=max_kw)
    return table, Battery(max_kw=max_kw, stored_kwh=stored_kwh)


def oven(time_s):
    return 30 if 100 <= time_s < 200 else 10


def test_an_oven_is_made_room_for_within_seconds_and_the_room_is_given_back():
    site = site_of(*(charger(name) for name in "abcd"), limit_kw=40, rest_kw=oven)
    total_kw = site.run(240)
    assert 0 < longest_over(total_kw, 40) <= 5
    assert total_kw[[90, 150, 239]] == pytest.approx(40, abs=PROBE_KW + 0.1)


def test_a_battery_discharges_before_any_car_yields():
    site = site_of(charger("car"), store(), limit_kw=10, rest_kw=12)
    assert longest_over(site.run(120)[20:], 10) == 0
    assert site.devices["battery"].power_kw == pytest.approx(-5)
    assert site.devices["car"].power_kw == pytest.approx(3, abs=0.05)


def test_the_least_urgent_car_yields_first_and_health_says_why():
    cars = charger("hurried", 8.5), charger("patient", 5, leave_s=30000)
    site = site_of(*cars, limit_kw=22, billed_kw=30, rest_kw=lambda t: 11 * (t > 60))
    site.run(120)
    assert site.devices["hurried"].power_kw > 10.5 and site.devices["patient"].power_kw < 0.5
    assert site.status("patient")["held_back"] == "limit"
    assert site.status("patient")["health"] == "held_back"


def test_a_car_that_will_miss_its_departure_says_so():
    site = site_of(charger("car", 20), limit_kw=12, rest_kw=8)
    site.run(30)
    assert site.status("car")["health"] == "shortfall"


def test_chargers_with_a_minimum_take_turns_and_never_more_at_once_than_fit():
    cars = [charger(name, 1.2, leave_s=2100, min_kw=4.14) for name in "abcd"]
    site = site_of(*cars, limit_kw=11, step_s=2, meter_s=4)
    for _, device in cars:
        device.report_s = 4
    assert site.run(2100).max() <= 11.01
    half_a_run_kwh = 4.14 * 60 / 3600
    assert min(device.energy_kwh for _, device in cars) > 1.2 - half_a_run_kwh


def test_a_car_starts_at_once_in_headroom_that_is_paid_for():
    site = site_of(charger("car", 4, arrive_s=70), limit_kw=40, billed_kw=30, rest_kw=10)
    assert site.run(85)[-1] == pytest.approx(21)


def test_a_car_that_leaves_in_the_middle_of_a_slot_has_its_energy_by_then():
    site = site_of(charger("car", 1, leave_s=450))
    site.run(450)
    assert site.devices["car"].energy_kwh == pytest.approx(1, abs=0.01)


def test_the_share_of_a_full_car_goes_to_another():
    site = site_of(charger("full", full_s=ZERO_S + 40), charger("other"), limit_kw=21, rest_kw=10)
    site.run(150)
    assert site.devices["other"].power_kw == pytest.approx(11, abs=0.1)
    assert site.status("full")["held_back"] == "not_drawing"


def test_the_open_interval_is_steered_to_the_peak_that_is_paid_for():
    dice = np.random.default_rng(1)
    rest_kw = dice.uniform(1, 8, 40)
    hungry = charger("car", 30, leave_s=86400)
    site = site_of(hungry, billed_kw=10, declared_kw=3, rest_kw=lambda t: rest_kw[t // 45])
    means_kw = site.run(1200).reshape(4, 300).mean(axis=1)
    assert means_kw.max() <= 10.1 and means_kw.min() > 9.4


def test_an_owner_who_opts_out_is_made_room_for():
    site = site_of(charger("owner"), charger("other"), limit_kw=14)
    site.run(60)
    site["owner"].state.opted_out = True
    assert longest_over(site.run(120), 14) <= 10
    assert site.devices["owner"].power_kw == 11
    assert site.devices["other"].power_kw == pytest.approx(3, abs=0.1)


FAILURES = {
    "silent meter": lambda site: site.meter_faults.update(meter="silent"),
    "frozen meter": lambda site: site.meter_faults.update(meter="frozen"),
    "dead meter agent": lambda site: site.kill("meter"),
    "dead charger agent": lambda site: site.kill("a"),
    "partition": lambda site: site.agents.cut_off.update("ab"),
    "dead broker": lambda site: site.set_broker(False),
    "all dead": lambda site: [site.kill(name) for name in site.fleet.names],
}


@pytest.mark.parametrize("failure", FAILURES)
def test_after_any_failure_the_site_stays_under_its_limit_and_cars_still_charge(failure):
    def rest_kw(time_s):
        return 10 if 40 <= time_s < 140 else 22

    heater = room(initial_c=20), Heater(max_kw=3, temperature_c=20)
    site = site_of(*(charger(name) for name in "abc"), heater, limit_kw=40, rest_kw=rest_kw)
    assert site.run(100)[-1] > 39
    FAILURES[failure](site)
    total_kw = site.run(200)
    assert longest_over(total_kw, 40) <= 5 and total_kw[-1] > 35
    assert sum(device.fallback_kw for device in site.devices.values()) <= 18


def test_fallbacks_are_remembered_through_a_restart_of_everything_with_no_meter():
    site = site_of(charger("a"), charger("b"), limit_kw=20, rest_kw=12)
    site.run(60)
    FAILURES["all dead"](site)
    for name in "ab":
        site.start(name)
    total_kw = site.run(160)
    assert longest_over(total_kw, 20) == 0 and total_kw[-1] == pytest.approx(20, abs=0.2)
    assert site.status("a")["health"] in ("fallback", "no_plan")


def test_a_fallback_that_the_operator_chose_is_kept_and_the_others_share_the_rest():
    cars = charger("chosen", keys={"fallback_kw": 2}), charger("other")
    site = site_of(*cars, limit_kw=20, declared_kw=12)
    site.run(30)
    assert [device.fallback_kw for _, device in cars] == [2, 6]
