from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from peakmesh import Fault, Network, load_fleet
from peakmesh.simulation.replay import replan
from peakmesh_agent.config.live import Live
from peakmesh_agent.control.billing import period_of
from peakmesh_agent.control.controller import LiveState, RecedingHorizonController
from support.fleets import START, battery, car, fleet, room

FIRST = int(START.replace(tzinfo=UTC).timestamp() // 3600)
METER = {"name": "meter", "kind": "meter", "max_kw": 50}


class Site:
    def __init__(self, table, window_slots=6, **live):
        self.fleet, self.live = load_fleet(table), Live(window_slots=window_slots, **live)
        self.controllers = {name: self.controller(name) for name in self.fleet.members}

    def controller(self, name, state=None):
        return RecedingHorizonController(
            self.fleet.members[name].load, self.fleet.shared, self.live, state
        )

    def restart(self, name):
        stored = self.controllers[name].state.model_dump_json()
        self.controllers[name] = self.controller(name, LiveState.model_validate_json(stored))

    def step(self, slot, *faults):
        replan(self.controllers, self.fleet.neighbours, slot, Network(faults=faults))
        return {name: p.setpoint(p.start_of(slot)) for name, p in self.controllers.items()}

    def meter_reads(self, slot, power_kw):
        meter = self.controllers["meter"]
        for part in (0, 0.5, 1):
            meter.observe("power_kw", power_kw, meter.start_of(slot + part))


@pytest.mark.parametrize(("day", "slots"), [(date(2026, 3, 29), 92), (date(2026, 10, 25), 100)])
def test_a_day_with_a_clock_change_has_every_slot_once_and_patterns_follow_the_clock(day, slots):
    zone = ZoneInfo("Europe/Berlin")
    bands = {"daily": {"06:00": 21, "22:00": 17}}
    table = fleet(room(min_c=bands, capacity_kwh_per_c=0.5), slot_minutes=15)
    table["horizon"]["timezone"] = zone.key
    site = Site(table, window_slots=4)
    controller, midnight = (
        site.controllers["room"],
        datetime.combine(day, datetime.min.time(), zone),
    )
    first, end = (controller.slot_at((midnight + timedelta(days=n)).timestamp()) for n in (0, 1))
    assert end - first == slots
    until_s, warm = controller.start_of(first), []
    for slot in range(first, end):
        setpoint = site.step(slot)["room"]
        assert setpoint.start_s == until_s and setpoint.start_s % 900 == 0
        until_s = setpoint.end_s
        if controller.model.bands()["temperature_c"][0][0] == 21:
            warm.append(f"{datetime.fromtimestamp(setpoint.start_s, zone):%H:%M}")
            assert controller.estimator.state()["temperature_c"] >= 21 - 1e-6
    assert (warm[0], warm[-1], len(warm)) == ("05:45", "21:45", 65)  # It ends at 06:00.


@pytest.mark.parametrize(
    ("moment", "billing_day", "period"),
    [
        ("2026-01-31T22:59:00Z", 1, date(2026, 1, 1)),
        ("2026-01-31T23:00:00Z", 1, date(2026, 2, 1)),
        ("2026-01-10T12:00:00Z", 15, date(2025, 12, 15)),
        ("2026-03-01T12:00:00Z", 31, date(2026, 2, 28)),
    ],
)
def test_a_billing_period_turns_on_the_local_date(moment, billing_day, period):
    time_s = datetime.fromisoformat(moment).timestamp()
    assert period_of(time_s, ZoneInfo("Europe/Berlin"), billing_day) == period


def metered_site():
    # Charging 0.1 kW an hour later costs 1e-4 of the goal, so only a finer proof rules that out.
    visitor = car(arrive_h=3, leave_h=9, power_max_kw=11, energy_kwh=14)
    site = Site(fleet(METER, visitor, solver={"tolerance": 5e-5}))
    site.step(FIRST)
    site.meter_reads(FIRST, 9)
    return site


def test_the_billed_peak_survives_a_restart_and_its_headroom_is_used_early():
    site = metered_site()
    site.restart("meter")
    site.restart("car")
    setpoints = site.step(FIRST + 3)
    assert site.controllers["car"].billed_kw(setpoints["car"].start_s) == 9
    assert 8.9 < setpoints["car"].power_kw + setpoints["meter"].power_kw <= 9.01


def test_a_month_that_ends_while_the_agents_are_off_resets_the_billed_peak():
    site, next_month = metered_site(), FIRST + 24 * 20
    site.step(FIRST + 1)
    for name, controller in list(site.controllers.items()):
        site.restart(name)
        assert site.controllers[name].billed_kw(controller.start_of(FIRST + 24)) == 9
    site.step(next_month)
    assert [p.billed_kw(p.start_of(next_month)) for p in site.controllers.values()] == [0, 0]
    site.meter_reads(next_month, 2)
    assert site.controllers["meter"].state.billed.peak_kw == 2


def test_a_wrong_date_or_an_absurd_reading_does_not_touch_the_billed_peak():
    site = metered_site()
    meter = site.controllers["meter"]
    assert not meter.observe("power_kw", 6553.5, meter.start_of(FIRST + 1.1))
    site.meter_reads(5, 30)  # A host that has booted in 1970.
    site.meter_reads(FIRST + 2, 1)
    assert meter.billed_kw(meter.start_of(FIRST + 3)) == 9


def test_the_meter_forecasts_only_what_no_agent_controls():
    site = Site(fleet(METER, room()), window_slots=4)
    rest_kw = {3: 6}  # One busy hour a day.
    for hour in range(26):
        setpoints = site.step(FIRST + hour)
        site.meter_reads(FIRST + hour, setpoints["room"].power_kw + rest_kw.get(hour % 24, 1))
    meter = site.controllers["meter"]
    forecast_kw = np.array(meter.course.power_kw) - meter.estimator.caution_kw
    assert forecast_kw == pytest.approx([1, 1, 6, 1], abs=0.01)


def test_forecast_errors_do_not_ratchet_the_billed_peak_up():
    hungry = car(leave_h=400, power_max_kw=22, energy_kwh=900)
    tariff = {"billed_peak_kw": 10, "demand_charge_per_kw": 5}
    site, dice = (
        Site(fleet(METER | {"power_kw": 3}, hungry, tariff=tariff)),
        np.random.default_rng(1),
    )
    peaks_kw = []
    for slot in range(FIRST, FIRST + 60):
        site.meter_reads(slot, site.step(slot)["car"].power_kw + dice.uniform(2.5, 3.5))
        peaks_kw.append(site.controllers["meter"].billed_kw(slot * 3600))
    assert peaks_kw[-1] - peaks_kw[11] < 0.5 and peaks_kw[-1] < 12


@pytest.mark.parametrize("cut_off", [["a", "b"], ["a"]])
def test_the_parts_of_a_split_fleet_stay_under_the_site_limit_together(cut_off):
    cars = [
        car(name, leave_h=4, energy_kwh=need)
        for name, need in zip("abcd", (20, 14, 2, 3), strict=True)
    ]
    site = Site(fleet(*cars, tariff={"site_limit_kw": 12}, topology={"kind": "ring"}))
    whole = site.step(FIRST)
    assert whole["a"].power_kw + whole["b"].power_kw > 6
    for slot in (FIRST + 1, FIRST + 2):
        split = site.step(slot, Fault("partition", cut_off))
        assert sum(split[name].power_kw for name in cut_off) <= 3 * len(cut_off) + 1e-6
        assert sum(setpoint.power_kw for setpoint in split.values()) <= 12 + 1e-6
    healed = site.step(FIRST + 3)
    assert {setpoint.source for setpoint in healed.values()} == {"fleet"}
    assert 6 < sum(setpoint.power_kw for setpoint in healed.values()) <= 12 + 1e-6


def test_with_no_new_plan_an_agent_follows_its_last_and_then_its_own():
    site = Site(fleet(room(), battery()), window_slots=3)
    site.step(FIRST)
    controller = site.controllers["room"]
    planned_kw, later = controller.course.power_kw, []
    for slot in range(FIRST + 1, FIRST + 5):
        controller.prepare(slot)
        later.append(controller.commit(None))
        assert controller.estimator.state()["temperature_c"] >= 20 - 1e-6
    assert [setpoint.source for setpoint in later] == ["last_plan"] * 2 + ["local"] * 2
    assert later[0].power_kw == pytest.approx(planned_kw[1], abs=0.01)
    assert controller.setpoint(later[-1].end_s) is None


def test_a_reading_replaces_the_estimate():
    site = Site(fleet(room()))
    site.step(FIRST)
    controller = site.controllers["room"]
    assert not controller.observe("temperature_c", 850, controller.start_of(FIRST + 0.9))
    assert controller.observe("temperature_c", 14, controller.start_of(FIRST + 0.9))
    assert site.step(FIRST + 1)["room"].power_kw == pytest.approx(3)
    assert controller.shortfall.unit == "°C"


def test_cars_come_and_go():
    site = Site(fleet(car(arrive_h=-30, leave_h=-20), room()))
    charger = site.controllers["car"]
    assert site.step(FIRST)["car"].power_kw == 0
    now_s = charger.start_of(FIRST + 0.5)
    for key, value in [("energy_kwh", 9), ("plugged", 1), ("departure", now_s + 3.5 * 3600)]:
        charger.observe(key, value, now_s)
    drawn_kw = [site.step(FIRST + hour)["car"].power_kw for hour in (1, 2, 3, 4)]
    assert sum(drawn_kw[:3]) == pytest.approx(9) and drawn_kw[3] == 0
    charger.observe("plugged", 0, charger.start_of(FIRST + 4.2))
    charger.observe("plugged", 1, charger.start_of(FIRST + 4.5))  # It tells us nothing more.
    assert site.step(FIRST + 5)["car"].power_kw > 0
    charger.observe("plugged", 0, charger.start_of(FIRST + 5.5))
    assert site.step(FIRST + 6)["car"].power_kw == 0


def test_the_fleet_plans_around_a_load_that_has_opted_out():
    site = Site(fleet(car("a", leave_h=6), car("b", leave_h=6)))
    site.controllers["a"].state.opted_out = True
    setpoints = site.step(FIRST)
    assert (setpoints["a"].source, setpoints["a"].power_kw) == ("opted_out", pytest.approx(7.4))
    assert np.isclose(setpoints["b"].power_kw, 0, atol=0.02)
