import json
import re
from datetime import datetime

import pytest
import tomli_w
from pytest import approx

import peakmesh
from peakmesh.fleet.agent_tables import agent_table
from peakmesh_agent.loads.kinds import BUILT_IN
from peakmesh_agent.runtime.config import read_config
from support.discrete_fleets import appliance
from support.fleets import battery, car, fleet, house, room, write

METER = "Time;Usage (Wh)\n" + "".join(f"14.01.2026 {h}:00;{h}00,0\n" for h in range(18, 22))
SESSIONS = """arrival,departure,kWh
2026-01-14 16:00,2026-01-14 20:00,8
2026-01-14 19:00,2026-01-14 21:30,5
2026-01-15 08:00,2026-01-15 12:00,9
"""
GARAGE = {"name": "garage", "kind": "ev_sessions", "file": "sessions.csv", "power_max_kw": 11}
TEXT = """# Café
[horizon]
start = 2026-01-14T18:00:00
timezone = "Europe/Paris"
slot_minutes = 60
slots = 4

[[load]]
name = "car"
kind = "ev"
power_max_kw = 7.4
arrival = 2026-01-14T19:30:00
departure = 2026-01-14T22:00:00
energy_kwh = 9
"""


@pytest.fixture(autouse=True)
def data_files(tmp_path):
    (tmp_path / "meter.csv").write_text(METER)
    (tmp_path / "sessions.csv").write_text(SESSIONS)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((TEXT, name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")),
        (TEXT.replace("\n", "\r\n"), "utf-8"),
        (TEXT.replace("\n", "\r\n"), "utf-16"),
        (re.sub(r"(2026\S+)", r'"\1"', TEXT), "utf-8"),
        (re.sub(r"(2026\S{6})T(\S+):00", r'"\1 \2"', TEXT), "utf-8"),
        (TEXT.replace("T19:30:00", "T18:30:00Z"), "utf-8"),
    ],
    ids=lambda value: value if len(value) < 20 else "",
)
def test_the_same_fleet_saved_another_way_reads_the_same(check, text, encoding):
    expected = check(TEXT)
    assert "peak 5.300 kW at 2026-01-14T20:00:00+01:00" in expected.out
    assert check(text, encoding) == expected


def profile(power_kw, **horizon):
    table = fleet(house(power_kw=power_kw))
    table["horizon"] |= horizon
    return peakmesh.load_fleet(table).members["house"].model.uncontrolled_kw().tolist()


def test_a_daily_pattern_wraps_round_midnight_and_is_averaged_over_a_slot():
    means = profile({"daily": {"19:20": 2, "21:40": 3, "1:00": 1}})
    assert means == pytest.approx([1, 5 / 3, 2, 7 / 3, 3, 3, 3, 1])


def test_a_weekly_pattern_follows_the_days():
    week = {"weekly": {"Mon-Fri 00:00": 1, "sat, sun 00:00": 2, "sun-mon 12:00": 3}}
    monday = datetime(2026, 1, 12)
    assert profile(week, start=monday, slot_minutes=1440, slots=7) == [2, 1, 1, 1, 1, 2, 2.5]


def test_a_pattern_follows_the_clock_when_it_changes():
    night = {"start": datetime(2026, 10, 25), "timezone": "Europe/Paris", "slots": 5}
    assert profile({"daily": {"00:00": 0, "02:00": 1, "03:00": 2}}, **night) == [0, 0, 1, 1, 2]


def test_check_says_what_it_understood_of_each_file(check):
    metered = {"file": "meter.csv"}
    table = fleet(house(power_kw=metered), GARAGE, slots=4, tariff={"site_limit_kw": metered})
    tariff, series, sessions = re.findall("^read .*", check(tomli_w.dumps(table)).out, re.M)
    assert tariff.startswith("read [tariff]: site_limit_kw: meter.csv: utf-8, semicolons")
    assert series.startswith("read load 'house': power_kw: meter.csv:") and "in Wh" in series
    assert sessions.startswith("read load 'garage': sessions.csv:")
    assert "1 arrive, for 5.00 kWh" in sessions and "1 more were already plugged in" in sessions


@pytest.mark.parametrize(
    ("load", "message"),
    [
        (
            house(power_kw={"file": "meter.csv", "column": "Volume"}),
            "load 'house': power_kw: meter.csv: has no column 'Volume': set column to",
        ),
        (house(power_kw={"file": "meter.csv"}), "load 'house': power_kw: meter.csv: covers"),
        (GARAGE | {"energy_column": "Wh"}, "load 'garage': sessions.csv: has no column 'Wh'"),
        (GARAGE | {"power_max": 3}, "load 'garage': unknown key 'power_max': did you mean"),
        (GARAGE | {"address": "a:1"}, "load 'garage': address is for one agent"),
    ],
)
def test_a_fault_in_a_data_file_names_fleet_load_and_key(check, load, message):
    done = check(tomli_w.dumps(fleet(load, slots=8)))
    assert done.status == 2
    assert done.err.startswith(f"peakmesh: error: fleet.toml: {message}")


def test_sessions_and_a_meter_file_are_planned_from_another_folder(command, tmp_path):
    (tmp_path / "site").mkdir()
    loads = house(power_kw={"file": "../meter.csv"}), GARAGE | {"file": "../sessions.csv"}
    write(fleet(*loads, slots=4), tmp_path / "site" / "fleet.toml")
    assert command("simulate", "site/fleet.toml", "--out", "out", "--no-report").status == 0
    plan = json.loads((tmp_path / "out" / "plan.json").read_text())
    energy_kwh = {name: sum(load["power_kw"]) for name, load in plan["loads"].items()}
    assert energy_kwh == approx({"house": 7.8, "garage-2": 4, "garage-3": 5})
    assert plan["peak_kw"] == approx(16.8 / 4, rel=1e-3)


def test_every_kind_survives_the_way_into_its_agents_config(tmp_path):
    night = {"daily": {"06:30": 20, "20:00": 17}}
    tank = {"volume_l": 100, "power_kw": 2, "standing_loss_kwh_per_day": 1, "initial_c": 50}
    tank |= {"min_c": 45, "max_c": 60, "draw_l": [0, 30, 0, 10]}
    constraints = [
        {"kind": "ramp", "max": [1, 2, 2, 2], "initial": 0},
        {"kind": "running_total", "name": "level", "outflow": 1, "min": 0, "leak_per_hour": 0.1},
        {"kind": "total", "weight": night, "min": 900, "unit": "m³"},
    ]
    custom = {"kind": "custom", "max": 3, "constraint": constraints}
    table = fleet(
        house(power_kw={"file": "meter.csv"}),
        car(arrival="2026-01-14T18:30:00+01:00", observe=False),
        room(min_c=night, mode="cool", ambient_c=30),
        battery(final_kwh=7),
        GARAGE,
        {"name": "meter", "kind": "meter"},
        {"name": "roof", "kind": "solar", "power_max_kw": [0, 2, 3, 1]},
        {"name": "bay", "kind": "charger", "power_max_kw": 11, "stay_hours": 4},
        appliance(finish_h=4),
        car("switched", leave_h=4, power_min_kw=1.4, min_run_minutes=90),
        {"name": "tank", "kind": "water_heater", **tank},
        {"name": "square", "power": {"quadratic": [1, 2, 0, 1], "constant": 1}, **custom},
        {"name": "pieces", "power": {"points": [[0, 0], [1, 1], [3, 7]]}, **custom},
        slots=4,
        tariff={"price_per_kwh": night},
    )
    table["horizon"]["timezone"] = "Europe/Paris"
    ready = peakmesh.load_fleet(write(table, tmp_path / "fleet.toml"))
    assert {member.load.kind for member in ready.members.values()} == set(BUILT_IN)
    (tmp_path / "elsewhere").mkdir()
    for name, member in ready.members.items():
        config = read_config(write(agent_table(ready, name), tmp_path / "elsewhere" / "agent.toml"))
        assert config.shared.handshake == ready.shared.handshake
        assert config.load.model_dump() == member.load.model_dump()
        ours, theirs = (model.schedule(model.start()) for model in (member.model, config.model))
        assert ours.power_kw.tolist() == theirs.power_kw.tolist()
        assert ours.shortfall == theirs.shortfall
