"""Short stories of a site's main meter, second by second."""

import numpy as np
import pytest

from peakmesh_agent.control.regulation.meter_watch import PROBE_KW
from support.fleets import battery, car, fleet, room
from support.virtual_devices import Battery, Charger, Heater, Panels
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
    assert total_kw[[90, 150, 239]] == pytest.approx(40, abs=1)  # Less a probe of the meter.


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


def test_a_plan_that_was_cut_short_does_not_raise_the_billed_peak():
    cars = [charger(name, 4, leave_s=3300) for name in "ab"]
    empty = store(stored_kwh=0, max_kw=1e-3)  # Without it, no plan would decide the peak.
    site = site_of(*cars, empty, billed_kw=12, declared_kw=2, rest_kw=2, step_s=5, meter_s=5)
    site.run(400)

    def fail_to_negotiate(slot):
        for each in site.agents.controllers.values():
            each.prepare(slot, site.agents.now_s)
            each.commit(None, site.agents.now_s)

    site.agents.replan = fail_to_negotiate
    site.devices["a"].need_kwh = 7
    site["a"].state.agreed = None  # So it plans alone, and means to charge fast.
    assert site.run(1200)[-120:].mean() <= 12.05


@pytest.mark.parametrize("spoilt", [False, True])
def test_a_car_park_charges_evenly_also_if_its_sums_never_come_out(spoilt):
    cars = [charger(name, 4, leave_s=3300) for name in "ab"]
    site = site_of(*cars, billed_kw=0, declared_kw=2, rest_kw=2, step_s=5, meter_s=5)
    if spoilt:
        site["b"].estimator.due_kwh = lambda *_: np.zeros(1)
    total_kw = site.run(3300)
    assert site["a"].estimator.by_deadlines != spoilt
    assert total_kw[: 11 * 60].reshape(11, 60).mean(axis=1).max() <= 1.1 * (2 + 8 * 3600 / 3300)
    assert [site.devices[name].energy_kwh for name in "ab"] == pytest.approx([4, 4], abs=0.02)


def wired_site(loads, circuits=(), meters=(), rests=(), **tariff):
    tables = [METER, *meters, *(table for table, _ in loads)]
    tariff |= {"demand_charge_per_kw": 1, "billed_peak_kw": 50}
    live = {"window_slots": 4, "limit_may_drop": True}
    table = fleet(*tables, slot_minutes=5, tariff=tariff, live=live, circuit=list(circuits))
    devices = {table["name"]: device for table, device in loads}
    return VirtualSite(table, devices, {"meter": lambda _: 1} | dict(rests))


def test_a_phase_is_held_by_its_members_sum_and_cars_on_other_phases_go_on():
    cars = [
        charger(name, keys={"circuit": "row", "phases": [phase]})
        for name, phase in zip("abc", (1, 1, 2), strict=True)
    ]
    site = wired_site(cars, [{"name": "row", "limit_a": 32}])
    site.run(40)
    a_kw, b_kw, c_kw = (device.power_kw for _, device in cars)
    assert (a_kw + b_kw, c_kw) == pytest.approx((7.36, 7.36), abs=0.05)


def test_a_circuits_own_meter_holds_it_and_each_meter_forecasts_its_own_part():
    sub = {"name": "sub", "kind": "meter", "circuit": "garage"}
    cars = [charger("in", 0.5, keys={"circuit": "garage"}), charger("out")]
    rests = {"sub": lambda time_s: 5 + 0.01 * (time_s % 7)}
    site = wired_site(cars, [{"name": "garage", "limit_kw": 9}], [sub], rests)
    site.run(290)
    assert [device.power_kw for _, device in cars] == pytest.approx([4, 11], abs=0.2)
    plans_kw = [site[name].replanner.latest.wanted_kw[0] for name in ("sub", "meter", "in")]
    assert plans_kw[:2] == pytest.approx([5, 1], abs=0.5) and plans_kw[0] + plans_kw[2] < 9.01


def test_a_limit_on_export_fills_the_battery_before_the_panels_are_turned_down():
    table = {"name": "roof", "kind": "solar", "power_max_kw": 12}
    panels = Panels(max_kw=12, sun_kw=lambda now_s: 7 if now_s < ZERO_S + 60 else 12)
    site = wired_site([(table, panels), store(2)], export_limit_kw=3)
    assert site.run(55).min() >= -3.05 and panels.power_kw < -6.2
    assert longest_over(-site.run(145), 3) <= 10
    assert (site.devices["battery"].power_kw, panels.power_kw) == pytest.approx((5, -9), abs=0.1)
    site.set_broker(False)
    assert longest_over(-site.run(220), 3) <= 10 and panels.power_kw == pytest.approx(-3, abs=0.05)


def test_a_limit_that_the_grid_lowers_is_held_planned_with_and_kept_through_a_restart():
    site = wired_site([charger("car", 3)], site_limit_kw=30)
    site.run(20)
    site.agents.observe("meter", "limit_kw", 5.2)
    assert longest_over(site.run(100), 5.2) <= 5 and site.devices["car"].fallback_kw <= 4.2
    site.kill("meter")
    site.start("meter")
    assert longest_over(site.run(280), 5.2) == 0
    assert site["meter"].replanner.latest.total_kw.max() <= 5.21
    site.agents.observe("meter", "limit_kw", 30)
    assert site.run(295)[-1] > 11


def test_a_charge_on_longer_intervals_is_steered_over_its_slots_and_survives_a_restart():
    tariff = {"demand": [{"name": "long", "per_kw": 9, "minutes": 20, "billed_kw": 6}]}
    table, device = charger("car", 30, leave_s=86400)
    table = fleet(METER, table, slot_minutes=5, tariff=tariff, live={"window_slots": 8})
    rests = {"meter": lambda time_s: 9 if 0 <= time_s < 300 else 1 + 8 * (time_s >= 1200)}
    site = VirtualSite(table, {"car": device}, rests, step_s=5, meter_s=5)
    assert 5.7 < site.run(1200).mean() <= 6.03
    mean_kw = site.run(2400).mean()
    site.run(2410)
    site.kill("meter")
    site.start("meter")
    billed_kw = site["meter"].demand.ledger.billed_kw(ZERO_S + 2410)
    assert billed_kw["long"] == pytest.approx(mean_kw, abs=0.05) and mean_kw >= 9


def test_probing_a_steady_meter_does_not_wear_slow_chargers_down():
    cars = [charger(name, late_s=6) for name in "abcd"]
    site = site_of(*cars, limit_kw=20, rest_kw=8, declared_kw=16)
    assert site.run(280)[60:].min() >= 20 - PROBE_KW - 0.1


def test_with_no_limit_a_pause_of_the_waves_at_a_slots_end_does_not_set_the_cars_free():
    site = site_of(charger("car", 30, leave_s=86400), billed_kw=6, rest_kw=1)
    site.run(290)
    site.agents.cut_off.add("meter")
    assert site.run(400).max() < 7


def test_probing_a_steady_meter_pauses_no_car():
    cars = [charger(name, need, min_kw=4.14) for name, need in zip("abc", (20, 3, 2), strict=True)]
    site = site_of(*cars, limit_kw=29.4, billed_kw=40, rest_kw=10, declared_kw=25)
    site.run(30)
    least_kw = []
    site.on_step.append(lambda _: least_kw.append(min(device.power_kw for _, device in cars)))
    assert len(set(site.run(200).round(2))) > 1 and min(least_kw) >= 4.14
