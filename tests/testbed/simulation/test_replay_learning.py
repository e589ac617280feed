"""Replays of a table of charging sessions, with the days before the horizon as history."""

import json
import re
from datetime import datetime, timedelta

import numpy as np
import pytest

import peakmesh
from peakmesh.simulation.replay import replay_fleet
from support.fleets import fleet, house, write
from support.tools import peakmesh as command

MONDAY = datetime(2026, 1, 19)
USUAL_DAY = [(6, 14, 16), (10, 14, 16)]  # Arrival, departure and kWh. Hindsight needs 4 kW.


def car_park(folder, today=USUAL_DAY, past=USUAL_DAY, slots=16, others=(), tables=None, **keys):
    """A stay may go on with the energy and the departure that its driver claimed."""

    def row(day, came, left, kwh, asked_kwh=None, said=None):
        def time(hour):
            return f"{MONDAY + timedelta(days=day, hours=hour):%F %R}" if hour is not None else ""

        return f"{time(came)},{time(left)},{kwh},{asked_kwh or ''},{time(said)}"

    rows = [row(day, *stay) for day in range(-14, 0) if day % 7 < 5 for stay in past]
    head = "arrival,departure,delivered (kWh),requested (kWh),estimated departure"
    path = folder / "sessions.csv"
    path.write_text("\n".join([head, *rows, *(row(0, *stay) for stay in today)]))
    cars = {"name": "car", "kind": "ev_sessions", "file": str(path), "power_max_kw": 7} | keys
    table = fleet(cars, *others, slots=slots, **tables or {})
    table["horizon"]["start"] = MONDAY
    return table


def delivered_kwh(plan):
    return [sum(load.power_kw) for name, load in plan.loads.items() if name.startswith("car")]


def test_room_is_left_for_a_car_that_usually_comes(tmp_path):
    unaware = peakmesh.replay(car_park(tmp_path, history_days=0))
    aware = peakmesh.replay(car_park(tmp_path))
    assert unaware.peak_kw > 5.9
    assert aware.peak_kw == pytest.approx(4, rel=0.1)
    assert delivered_kwh(aware) == pytest.approx([16, 16])


def test_later_rows_change_nothing_that_was_drawn_earlier(tmp_path):
    morning = [(5.5, 14, 16), (6.2, 12, 9), (7.4, 13, 5)]
    crowd = [(10, 15, 20), (10.1, 12, 7), (10.5, 16, 30), (40, 45, 9)]
    quiet = peakmesh.replay(car_park(tmp_path, morning))
    busy = peakmesh.replay(car_park(tmp_path, morning + crowd))
    assert busy.total_kw[10] > quiet.total_kw[10]
    for name, load in quiet.loads.items():
        assert busy.loads[name].power_kw[:10] == load.power_kw[:10]


def test_the_horizons_end_does_not_hurry_cars_that_may_come(tmp_path):
    stays = [(6, 14, 8), (12, 36, 48)]  # The second has 8 kWh in the horizon.
    assert peakmesh.replay(car_park(tmp_path, stays[:1], stays)).peak_kw < 2.1


def test_a_car_that_is_there_comes_before_those_that_may_come(tmp_path):
    crowd = [(7, 11, 25), (7.5, 11, 20), (8, 12, 25)]
    table = car_park(tmp_path, [(6, 12, 29)], crowd, tables={"tariff": {"site_limit_kw": 5}})
    plan = peakmesh.replay(table)
    assert delivered_kwh(plan) == pytest.approx([29])
    assert plan.peak_kw <= 5 + 1e-6


def test_expected_cars_do_not_make_a_buildings_peak_seem_higher_than_it_is(tmp_path):
    building = house(power_kw={"daily": {"00:00": 2, "12:00": 10, "14:00": 2}})
    stays = [(6, 11, 20), (10, 20, 20)]
    plan = peakmesh.replay(car_park(tmp_path, stays, stays, slots=24, others=[building]))
    assert plan.peak_kw < 10.3


@pytest.mark.parametrize(
    ("told", "expected_kwh"), [("truth", [16, 16]), ("claimed", [16, 6]), ("nothing", [16, 16])]
)
def test_agents_are_told_the_truth_or_the_claim_or_nothing(tmp_path, told, expected_kwh):
    today = [(6, 14, 16, 30, 12), (10, 14, 16, 6, 14)]
    plan = peakmesh.replay(car_park(tmp_path, today), told=told)
    assert delivered_kwh(plan) == pytest.approx(expected_kwh, abs=0.01)


def test_told_nothing_a_car_that_leaves_sooner_than_usual_is_short_and_the_summary_says_so(
    tmp_path,
):
    path = write(car_park(tmp_path, [(6, 8, 12)]), tmp_path / "f.toml")
    done = command("replay", path, "--out", tmp_path, "--told", "nothing")
    [load] = json.loads((tmp_path / "plan.json").read_text())["loads"].values()
    assert f"{np.sum(load['power_kw']):.1f} of 12.0 kWh delivered" in done.stdout
    assert "1 of 1 car left short" in done.stdout
    assert "20 earlier sessions" in done.stdout
    assert "1 of 1 car left short" in (tmp_path / "report.html").read_text()


def test_claims_that_a_file_does_not_have_are_asked_for(tmp_path):
    table = car_park(tmp_path)
    path = tmp_path / "sessions.csv"
    path.write_text("\n".join(line.rsplit(",", 2)[0] for line in path.read_text().splitlines()))
    with pytest.raises(peakmesh.InputError, match="set claimed_energy_column"):
        peakmesh.replay(table, told="claimed")
    with pytest.raises(peakmesh.InputError, match="told is 'all'"):
        peakmesh.replay(table, told="all")


def test_replays_under_several_limits_say_how_small_a_connection_would_do(tmp_path):
    path = write(car_park(tmp_path), tmp_path / "f.toml")
    done = command("replay", path, "--out", tmp_path, "--limits", "3", "4.5")
    assert "4.5 kW is the smallest of these that would do" in done.stdout
    [percent] = re.findall(r" 3 kW: peak 3.0 kW, 2 loads short, (\S+) % of the cars", done.stdout)
    assert 70 < float(percent) <= 75  # Eight hours at 3 kW are 24 of 32 kWh.
    assert "How small a connection would do?" in (tmp_path / "report.html").read_text()


def test_drivers_who_usually_ask_for_too_much_raise_the_peak_less(tmp_path):
    honest, greedy = [(6, 14, 16, 16, 14)], [(6, 14, 16, 32, 14)]
    believed = peakmesh.replay(car_park(tmp_path, greedy, honest), told="claimed")
    doubted = peakmesh.replay(car_park(tmp_path, greedy, greedy), told="claimed")
    assert believed.peak_kw == pytest.approx(4)
    assert doubted.peak_kw < 3.5 and delivered_kwh(doubted) == pytest.approx([16])


def test_a_doubted_claim_that_is_true_is_still_met(tmp_path):
    table = car_park(tmp_path, [(6, 14, 32, 32, 14)], [(6, 14, 8, 32, 14)])
    assert delivered_kwh(peakmesh.replay(table, told="claimed")) == pytest.approx([32])


def test_a_car_park_plans_twice_a_day_and_still_finds_the_lowest_peak(tmp_path):
    stays = [(6, 14, 16), (7.5, 11, 7), (8.2, 20, 30)]
    table = car_park(tmp_path, stays, stays, slots=24)
    done = replay_fleet(peakmesh.load_fleet(table))
    assert len(done.rounds) == 2
    assert done.plan.peak_kw == pytest.approx(peakmesh.simulate(table).peak_kw, rel=0.05)
    assert delivered_kwh(done.plan) == pytest.approx([16, 7, 30])
