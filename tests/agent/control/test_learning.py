"""One charger's history, and what it makes of it."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from peakmesh import InputError, load_fleet
from peakmesh.fleet.agent_tables import agent_table
from peakmesh.fleet.live_checks import live_load
from peakmesh_agent.config.live import Live
from peakmesh_agent.control.controller import LoadController
from peakmesh_agent.control.state import LiveState
from support.fleets import fleet

MONDAY_S = datetime(2026, 1, 5, tzinfo=UTC).timestamp()


def at(day, hour):
    return MONDAY_S + 86400 * day + 3600 * hour


class Post:
    """A charger that plans alone, in slots of an hour."""

    def __init__(self, state=None, now_s=MONDAY_S, **keys):
        self.fleet = load_fleet(
            fleet({"name": "post", "kind": "charger", "power_max_kw": 10} | keys)
        )
        own = live_load(self.fleet, "post")
        self.controller = LoadController(own, self.fleet.shared, Live(), state, now_s)
        self.estimator = self.controller.estimator
        self.controller.observe("plugged", 0, now_s)
        self._settled = False

    def plan(self, time_s):
        self.controller.prepare(self.controller.slots.at(time_s), time_s)
        plan = self.controller.commit(None, time_s)
        self.controller.update_command(time_s)
        return plan

    def live_through(self, days, came=8, left=16, energy_kwh=16):
        """With a car on each working day, unless it needs nothing."""
        plan = self.controller.replanner.plan_at(MONDAY_S)
        for day in days:
            self.estimator.remember(plan, at(day, 0))
            if energy_kwh and day % 7 < 5:
                self.estimator.observe("plugged", 1, at(day, came))
                self.estimator.observe("energy_kwh", energy_kwh, at(day, came))
                self.estimator.advance(at(day, came), at(day, came + 1), energy_kwh)
                self.estimator.observe("plugged", 0, at(day, left))

    def reserved_kw(self, day, hour=0):
        for _ in range(0 if self._settled else 4):
            self.plan(at(day, hour))
        self._settled = True
        plan = self.plan(at(day, hour))
        return plan.total_kw - plan.wanted_kw

    def restarted(self, now_s, **keys):
        stored = LiveState.model_validate_json(self.controller.state.model_dump_json())
        return Post(stored, now_s, **keys)


def test_with_no_history_nothing_is_reserved():
    assert not Post().reserved_kw(0).any()


def test_power_is_reserved_for_the_usual_car_on_like_days_and_never_commanded():
    post = Post()
    post.live_through(range(14))
    reserved_kw = post.reserved_kw(14)
    assert reserved_kw[8:16].sum() == pytest.approx(16) == reserved_kw.sum()
    assert post.reserved_kw(14, 7.5)[0] == 0
    assert post.controller.command.power_kw == 0
    assert not post.reserved_kw(19).any()  # A Saturday.


def test_nothing_is_reserved_for_a_car_that_has_come_early():
    post = Post()
    post.live_through(range(14))
    post.controller.observe("plugged", 1, at(14, 6))
    assert post.reserved_kw(14, 6) == pytest.approx(0, abs=1e-6)


def test_the_history_survives_a_restart_and_a_long_time_switched_off():
    post = Post()
    post.live_through(range(14))
    assert post.restarted(at(140, 0)).reserved_kw(140).sum() == pytest.approx(16)


def test_the_history_is_bounded():
    post = Post()
    post.live_through(range(200))
    for minute in range(0, 1000, 10):
        post.estimator.observe("plugged", 1, at(200, minute / 60))
        post.estimator.observe("plugged", 0, at(200, (minute + 5) / 60))
    days = post.controller.state.belief.days
    assert len(days) == 56 and max(map(len, days.values())) == 24


def test_an_old_habit_fades():
    post = Post()
    post.live_through(range(28))
    post.live_through(range(28, 49), came=18, left=23)
    reserved_kw = post.reserved_kw(49, 7)
    assert reserved_kw[11:].sum() > 3 * reserved_kw[:11].sum() > 0


def test_a_holiday_is_left_out_but_a_charger_that_nobody_uses_stops_reserving():
    post = Post()
    post.live_through(range(28))
    post.live_through(range(28, 42), energy_kwh=0)
    assert post.reserved_kw(42).sum() == pytest.approx(16)
    post.live_through(range(42, 70), energy_kwh=0)
    assert post.reserved_kw(70).sum() < 1


def test_a_silent_car_is_thought_to_be_like_those_that_came_at_that_hour():
    post = Post()
    post.live_through(range(14), came=7, left=12, energy_kwh=9)
    post.live_through(range(14), came=19, left=22, energy_kwh=4)
    for hour, leaves, energy_kwh in [(7, 12, 9), (19, 22, 4)]:
        post.controller.observe("plugged", 1, at(14, hour))
        car = post.estimator.parked_car()
        assert car.departure.timestamp() == pytest.approx(at(14, leaves))
        assert car.energy_kwh == pytest.approx(energy_kwh, abs=0.2)
        post.estimator.observe("plugged", 0, at(14, hour + 0.01))


def test_short_stays_that_need_little_do_not_hurry_every_silent_car():
    post = Post()
    for day in range(14):
        short = day % 2
        post.live_through([day], came=8, left=10 if short else 20, energy_kwh=2 if short else 12)
    post.controller.observe("plugged", 1, at(14, 8))
    car = post.estimator.parked_car()
    assert car.departure.timestamp() == pytest.approx(at(14, 8 + car.energy_kwh))  # At 1 kW.


def test_a_charger_that_measures_nothing_does_not_learn_from_its_own_guesses():
    post = Post(energy_kwh=12)
    post.estimator.observe("plugged", 1, at(0, 8))
    post.estimator.advance(at(0, 8), at(0, 16), 10)
    post.estimator.observe("plugged", 0, at(0, 16))
    [[stay]] = post.controller.state.belief.days.values()
    assert stay.energy_kwh == 12


def past_file(folder):
    days = [datetime(2025, 3, 3) + timedelta(n) for n in range(19) if n % 7 < 5]
    rows = [
        f"{day:%F} {came},{day:%F} 16:00,{kwh},{name}"
        for day in days
        for came, kwh, name in [("08:00", 16, "A"), ("10:00", 3, "B")]
    ]
    path = folder / "past.csv"
    path.write_text("\n".join(["arrival,departure,energy (kWh),station", *rows]))
    return {"file": str(path), "where": {"station": "A"}}


def test_a_charger_starts_from_an_old_file_which_its_agent_need_not_have(tmp_path):
    post = Post(history=past_file(tmp_path))
    written_out = agent_table(post.fleet, "post")["load"]["history"]
    (tmp_path / "past.csv").unlink()
    agent = Post(history=written_out)
    assert agent.reserved_kw(0).sum() == pytest.approx(16)
    agent.live_through(range(3))
    again = agent.restarted(at(3, 0), history=written_out)
    assert again.controller.state.belief.days == agent.controller.state.belief.days


def test_a_file_of_past_charging_that_cannot_be_read_is_named(tmp_path):
    with pytest.raises(InputError, match=r"load 'post'.*history.*gone\.csv"):
        Post(history={"file": str(tmp_path / "gone.csv")})
    with pytest.raises(InputError, match=r"history.*wher"):
        Post(history=past_file(tmp_path) | {"wher": {}})


def test_expected_cars_keep_out_of_the_hours_that_a_demand_charge_counts():
    post = Post()
    post.live_through(range(14))
    shared = post.controller.replanner.shared
    tariff = {"demand_charge_per_kw": 9, "peak_weight": {"daily": {"12:00": 1, "20:00": 0}}}
    charged = load_fleet(fleet({"name": "a", "kind": "fixed", "power_kw": 0}, tariff=tariff))
    post.controller.replanner.shared = shared.changed(tariff=charged.shared.tariff)
    assert np.sum(post.reserved_kw(14)[8:12]) == pytest.approx(16, abs=0.01)


def test_a_car_with_a_least_power_keeps_it_beside_a_reserve():
    post = Post(power_min_kw=4)
    post.live_through(range(14))
    for key, value in [("plugged", 1), ("energy_kwh", 9), ("departure", at(14, 7))]:
        post.controller.observe(key, value, at(14, 0))
    assert post.reserved_kw(14).sum() == pytest.approx(16)
    wanted_kw = post.controller.replanner.latest.wanted_kw
    assert wanted_kw.sum() == pytest.approx(9)
    assert wanted_kw[wanted_kw > 1e-6].min() >= 4 - 1e-6


@pytest.mark.parametrize(("is_full", "unused_kwh"), [(True, 20), (False, 0)])
def test_only_a_full_car_shows_that_its_driver_asked_for_too_much(is_full, unused_kwh):
    post = Post()
    post.estimator.is_measured = True
    post.estimator.observe("plugged", 1, at(0, 8))
    post.estimator.observe("energy_kwh", 30, at(0, 8))
    post.estimator.advance(at(0, 8), at(0, 9), 10)
    post.estimator.limit_rate(1, 0 if is_full else None)
    post.estimator.observe("plugged", 0, at(0, 16))
    [[stay]] = post.restarted(at(0, 17)).controller.state.belief.days.values()
    assert (stay.energy_kwh, stay.unused_kwh) == (10, unused_kwh)
