"""Plans from slot to slot. No wave runs here, as in a fleet whose meter has an earlier release."""

from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from peakmesh import load_fleet
from peakmesh.fleet.live_checks import live_load
from peakmesh.simulation.live_simulator import LiveSimulator
from peakmesh_agent.config.live import Live
from peakmesh_agent.control.controller import LoadController
from support.fleets import START, battery, car, fleet, room

FIRST = int(START.replace(tzinfo=UTC).timestamp() // 3600)


class Site:
    def __init__(self, table, window_slots=6, now_s=FIRST * 3600):
        ready, live = load_fleet(table), Live(window_slots=window_slots)
        self.agents = LiveSimulator(ready.neighbours, now_s)
        self.controllers = self.agents.controllers
        for name in ready.names:
            own = live_load(ready, name)
            self.agents.start(name, LoadController(own, ready.shared, live, None, now_s))

    def step(self, slot):
        self.agents.now_s = start_s = next(iter(self.controllers.values())).slots.start_of(slot)
        self.agents.replan(slot)
        for controller in self.controllers.values():
            controller.update_command(start_s)
        return {name: each.replanner.setpoint(start_s) for name, each in self.controllers.items()}


@pytest.mark.parametrize(("day", "slots"), [(date(2026, 3, 29), 92), (date(2026, 10, 25), 100)])
def test_a_day_with_a_clock_change_has_every_slot_once_and_patterns_follow_the_clock(day, slots):
    zone = ZoneInfo("Europe/Berlin")
    bands = {"daily": {"06:00": 21, "22:00": 17}}
    table = fleet(room(min_c=bands, capacity_kwh_per_c=0.5), slot_minutes=15)
    table["horizon"]["timezone"] = zone.key
    midnight = datetime.combine(day, datetime.min.time(), zone)
    site = Site(table, window_slots=4, now_s=midnight.timestamp())
    controller = site.controllers["room"]
    first, end = (controller.slots.at((midnight + timedelta(days=n)).timestamp()) for n in (0, 1))
    assert end - first == slots
    until_s, warm = midnight.timestamp(), []
    for slot in range(first, end):
        setpoint = site.step(slot)["room"]
        assert setpoint.start_s == until_s and setpoint.start_s % 900 == 0
        until_s = setpoint.end_s
        if controller.replanner.latest.model.bands()["temperature_c"][0][0] == 21:
            warm.append(f"{datetime.fromtimestamp(until_s, zone):%H:%M}")
            controller.update_command(until_s)
            assert controller.estimator.state()["temperature_c"] >= 21 - 1e-6
    assert (warm[0], warm[-1], len(warm)) == ("06:00", "22:00", 65)


@pytest.mark.parametrize("cut_off", [{"a", "b"}, {"a"}])
def test_the_parts_of_a_split_fleet_plan_under_the_site_limit_together(cut_off):
    cars = [
        car(name, leave_h=4, energy_kwh=need)
        for name, need in zip("abcd", (20, 14, 2, 3), strict=True)
    ]
    site = Site(fleet(*cars, tariff={"site_limit_kw": 12}, topology={"kind": "ring"}))
    whole = site.step(FIRST)
    assert whole["a"].power_kw + whole["b"].power_kw > 6
    site.agents.cut_off = cut_off
    for slot in (FIRST + 1, FIRST + 2):
        split = site.step(slot)
        assert sum(split[name].power_kw for name in cut_off) <= 3 * len(cut_off) + 1e-6
        assert sum(setpoint.power_kw for setpoint in split.values()) <= 12 + 1e-6
    site.agents.cut_off = set()
    healed = site.step(FIRST + 3)
    assert {setpoint.source for setpoint in healed.values()} == {"fleet"}
    assert 6 < sum(setpoint.power_kw for setpoint in healed.values()) <= 12 + 1e-6


def test_with_no_new_plan_an_agent_follows_its_last_and_then_its_own():
    site = Site(fleet(room(), battery()), window_slots=3)
    site.step(FIRST)
    controller = site.controllers["room"]
    planned_kw, later = controller.replanner.latest.safe_kw, []
    for slot in range(FIRST + 1, FIRST + 5):
        controller.prepare(slot, slot * 3600)
        later.append(controller.commit(None, slot * 3600).setpoint)
        controller.update_command(slot * 3600)
        assert controller.estimator.state()["temperature_c"] >= 20 - 1e-6
    assert [setpoint.source for setpoint in later] == ["last_plan"] * 2 + ["local"] * 2
    assert later[0].power_kw == pytest.approx(planned_kw[1], abs=0.01)
    assert controller.replanner.setpoint(later[-1].end_s) is None


def test_a_reading_replaces_the_estimate():
    site = Site(fleet(room()))
    site.step(FIRST)
    controller = site.controllers["room"]
    assert not controller.observe("temperature_c", 850, (FIRST + 0.9) * 3600)
    assert controller.observe("temperature_c", 14, (FIRST + 0.9) * 3600)
    assert site.step(FIRST + 1)["room"].power_kw == pytest.approx(3)
    assert controller.shortfall((FIRST + 1) * 3600).unit == "°C"


def test_cars_come_and_go():
    site = Site(fleet(car(arrive_h=-30, leave_h=-20), room()))
    charger = site.controllers["car"]
    assert site.step(FIRST)["car"].power_kw == 0
    now_s = (FIRST + 0.5) * 3600
    for key, value in [("energy_kwh", 9), ("plugged", 1), ("departure", now_s + 3.5 * 3600)]:
        charger.observe(key, value, now_s)
    drawn_kw = [site.step(FIRST + hour)["car"].power_kw for hour in (1, 2, 3, 4)]
    assert sum(drawn_kw[:3]) == pytest.approx(9) and drawn_kw[3] == 0
    charger.observe("plugged", 0, (FIRST + 4.2) * 3600)
    charger.observe("plugged", 1, (FIRST + 4.5) * 3600)  # It tells us nothing more.
    assert site.step(FIRST + 5)["car"].power_kw > 0
    charger.observe("plugged", 0, (FIRST + 5.5) * 3600)
    assert site.step(FIRST + 6)["car"].power_kw == 0


def test_an_old_reading_that_is_sent_again_does_not_overcharge_the_car():
    site = Site(fleet(car(arrive_h=-30, leave_h=-20)))
    charger = site.controllers["car"]
    for key, value in [("plugged", 1), ("energy_kwh", 12), ("departure", (FIRST + 6) * 3600)]:
        charger.observe(key, value, FIRST * 3600)
    drawn_kwh = 0
    for slot in range(FIRST, FIRST + 6):
        charger.observe("energy_kwh", 12, slot * 3600)
        drawn_kwh += site.step(slot)["car"].power_kw
    assert drawn_kwh == pytest.approx(12)


def test_the_fleet_plans_around_a_load_that_has_opted_out():
    site = Site(fleet(car("a", leave_h=6), car("b", leave_h=6)))
    site.controllers["a"].state.opted_out = True
    setpoints = site.step(FIRST)
    assert (setpoints["a"].source, setpoints["a"].power_kw) == ("opted_out", pytest.approx(7.4))
    assert setpoints["b"].power_kw == pytest.approx(0, abs=0.02)
