import pytest
import tomli_w

from support import tools
from support.fleets import START, battery, car, fleet, house, room, write

TANK = {
    "name": "tank",
    "kind": "water_heater",
    "volume_l": 200,
    "power_kw": 3,
    "standing_loss_kwh_per_day": 1.4,
    "initial_c": 55,
    "min_c": 45,
    "max_c": 65,
}
HOUSE = tomli_w.dumps(fleet(slots=4) | {"load": []}).replace("load = []", "")
HOUSE += '[[load]]\nname = "house"\nkind = "fixed"\n'


def without(table, key):
    return {name: value for name, value in table.items() if name != key}


def meter(name):
    return {"name": name, "kind": "meter"}


def edges(*pairs):
    return {"kind": "edges", "edges": list(pairs)}


def assert_refused(done, message):
    assert (done.status, done.out) == (2, "")
    assert done.err.startswith("peakmesh: error: fleet.toml: ")
    assert message in done.err
    assert done.err.count("\n") == 1


@pytest.mark.parametrize(
    ("load", "message"),
    [
        (without(car(energy=1), "energy_kwh"), "unknown key 'energy': did you mean 'energy_kwh'?"),
        (car(adress="a:1"), "unknown key 'adress': did you mean 'address'?"),
        (car(device={"relai": True}), "device: unknown key 'relai': did you mean 'relay'?"),
        (car(colour=1), "unknown key 'colour': the keys are arrival, departure,"),
        (without(car(), "departure"), "departure is missing: add it"),
        (without(car(), "kind"), "kind is missing: add one of appliance, battery,"),
        (car(kind="batery"), "unknown kind 'batery': did you mean 'battery'?"),
        (car(energy_kwh="12 kWh"), "energy_kwh is '12 kWh': give a number, without quotes or a"),
        (car(energy_kwh=True), "energy_kwh is True: give a number"),
        (car(energy_kwh=float("inf")), "energy_kwh is inf: give a finite number"),
        (car(energy_kwh=-1), "energy_kwh is -1: give at least 0"),
        (car(energy_kwh=10**30), f"energy_kwh is {10**30}: give at most 1000000000"),
        (car(site_limit_kw=5), "site_limit_kw is no key of a load: move it under [tariff]"),
        (
            battery(efficiency=95),
            "efficiency is 95: give at most 1, so if you mean 95 %",
        ),
        (car(observe="no"), "observe is 'no': give true or false"),
        (car(arrival="18:00"), "arrival: '18:00' is not a date and time: write it as"),
        (car(leave_h=-11), "departure 2026-01-14T07:00:00 is not after arrival 2026-01-14T18:00"),
        (room(min_c=24), "min_c 24 is above max_c 23: lower min_c or raise max_c"),
        (room(min_c=[20, 20, 24, 20]), "min_c 24 is above max_c 23 in slot 3 (2026-01-14 20:00)"),
        (room(mode="heating"), "mode is 'heating': it must be 'heat' or 'cool'"),
        (room(resistance_c_per_kw=1e-200, capacity_kwh_per_c=1e-200), "its numbers are too ext"),
        (battery(initial_kwh=50), "initial_kwh 50 is above capacity_kwh 10"),
        (battery(efficiency=95), "efficiency is 95: give at most 1"),
        (house(power_kw=[1, 2, 3]), "power_kw has 3 values for 4 slots of 60 minutes"),
        (house(power_kw=[1, float("nan"), 3, 4]), "power_kw value 2 is nan: give a finite number"),
        (house(power_kw=1e8), "its power reaches 1e+08 kW, and the limit is 1e+07"),
        (house(power_kw={"dayly": {}}), "unknown key 'power_kw.dayly': did you mean 'daily'?"),
        (house(power_kw={"daily": {"6am": 1}}), "power_kw: '6am' is no time: write it as '06:30'"),
        (house(power_kw={"daily": {"6:00": 1}, "file": "a"}), "power_kw.file has no place beside"),
        (house(power_kw={"file": "a", "column": 3}), "power_kw.column is 3: give text in quotes"),
        (house(power_kw={"file": "a.csv"}), "power_kw: a.csv: there is no such file"),
        (house("slot_start"), "the name 'slot_start' is already taken by the first column"),
        *(
            (house(name), f"name: {name!r} is not a safe name: use up to 63 of")
            for name in ["<script>", "=1+1", "-2", "@a", "../up", "a/b", "a b", "", "a\n", "a" * 64]
        ),
    ],
)
def test_a_bad_load_is_named_with_its_key_and_the_fix(check, load, message):
    done = check(tomli_w.dumps(fleet(house("first"), load, slots=4)))
    assert_refused(done, f"load {load['name']!r}: {message}")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (fleet(), "no loads"),
        (fleet(load=house()), "begin each with [[load]], in double brackets"),
        (fleet(house(), tarif={}), "unknown key 'tarif': did you mean 'tariff'?"),
        (fleet(house(), format=2), "format is 2, and this peakmesh reads format 1"),
        (without(fleet(house()), "horizon"), "[horizon] is missing: give a table with start,"),
        (fleet(house(), solver={"tolerance": 1}), "if you mean 1 %, write 0.01"),
        (fleet(house(), solver=[{}]), "[solver] is a list: give one table"),
        (fleet(house(), solver={"max_round": 1}), "[solver]: unknown key 'max_round': did you"),
        (fleet(house(), tariff={"peak_weight": -1}), "[tariff]: peak_weight is -1: give a number"),
        (fleet(house(), live={"billing_day": 32}), "[live]: billing_day is 32: give at most 31"),
        (fleet(house(), live={"lead_s": 3600}), "[live]: lead_s is 3600, and a slot lasts 3600"),
        (
            fleet(room(device={"read": {"temp_c": {}}}), live={}, mqtt={"host": "127.0.0.1"}),
            "load 'room': device: read: this load has no signal 'temp_c': did you mean",
        ),
        (
            fleet(battery(device={"relay": True}), live={}, mqtt={"host": "127.0.0.1"}),
            "load 'battery': device: this load can also give power back",
        ),
        (fleet(house(), without(house(), "name")), "load number 2: name is missing"),
        (fleet(house(), car("House")), "'House' is already taken by the earlier load 'house'"),
        (fleet(meter("a"), meter("b")), "load 'b': kind is 'meter', and so is that of 'a'"),
        (
            fleet(house(), car(), room(), topology=edges(["house", "car"])),
            "[topology]: the graph is disconnected, in 2 parts: [house, car] and [room]",
        ),
        (fleet(house(), car(), topology=edges(["house", "cat"])), "edges names 'cat', which is no"),
        (fleet(house(), slots=10**12), f"[horizon]: slots is {10**12}: give at most 4032"),
        (fleet(house(), slots=4.5), "[horizon]: slots is 4.5: give a whole number"),
        # These loads are empty, so the count is refused before any of them is read.
        (fleet(*[{}] * 20_001), "20001 loads, and the limit at 8 slots is 20000"),
        (fleet(*[{}] * 5000, slots=4032), "5000 loads, and the limit at 4032 slots is 4960"),
    ],
)
def test_a_bad_fleet_is_refused_with_the_place_and_the_fix(check, table, message):
    assert_refused(check(tomli_w.dumps(table)), message)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("1,5", "'power_kw = 1,5': write decimals with a point"),
        ("\xa01", "a special kind of space"),
        ("1.5 kW", "text in quotes, numbers bare"),
        ("[1, 2", "brackets closed"),
        ("1\npower_kw = 2\n", "give each key and table once"),
        ("{ file = “a.csv” }", "use straight quotes"),
        ('{ file = "C:\\Users\\a.csv" }', "in 'single quotes'"),
        ("1\narrival = 13:00", "write a time in full"),
        ("1\narrival = 2026-01-14 6pm", "write a time in full"),
        pytest.param("9" * 5000, "has a number with hundreds of digits", id="decimal"),
        pytest.param("0x" + "f" * 5000, "has a number with hundreds of digits", id="hexadecimal"),
        pytest.param("[" * 5000 + "]" * 5000, "nested too deeply", id="nested"),
    ],
)
def test_broken_toml_gets_the_fix_that_fits(check, value, message):
    assert_refused(check(f"{HOUSE}power_kw = {value}"), message)


def test_too_large_a_file_is_refused_unread(command, tmp_path):
    with (tmp_path / "fleet.toml").open("wb") as file:
        file.truncate(64 * 2**20 + 1)
    assert_refused(command("check", "fleet.toml"), "the limit is 67,108,864")


def test_a_week_of_five_minute_slots_is_allowed(check):
    assert check(tomli_w.dumps(fleet(room(), slots=2016, slot_minutes=5))).status == 0


def test_run_refuses_before_it_starts_or_writes_anything(tmp_path):
    path = write(fleet(car(departure=START)), tmp_path / "fleet.toml")
    done = tools.peakmesh("run", path, "--out", tmp_path / "out")
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith(f"peakmesh: error: {path}: load 'car': departure")
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("table", "warning"),
    [
        (fleet(car(power_max_kw=7400)), "load 'car': power_max_kw is 7400"),
        (fleet(house(), car(power_max_kw=7400)), "load 'car': power_max_kw is 7400"),
        (fleet(house(), car(energy_kwh=12_000)), "load 'car': energy_kwh is 12000"),
        (fleet(room(), car(power_max_kw=7400, energy_kwh=12_000)), "load 'car': its power reaches"),
        (fleet(house(power_kw=3200), car(), room()), "load 'house': its power reaches 3200 kW"),
        (fleet(battery(capacity_kwh=10_000)), "load 'battery': capacity_kwh is 10000"),
        (fleet(battery(charge_max_kw=4000)), "load 'battery': charge_max_kw is 4000"),
        (fleet(room(power_max_kw=3000)), "load 'room': power_max_kw is 3000"),
        (fleet(TANK | {"power_kw": 3000}), "load 'tank': power_kw is 3000"),
        (fleet(TANK | {"standing_loss_kwh_per_day": 60}), "load 'tank': standing_loss_kwh_per_day"),
        (fleet(car(), tariff={"site_limit_kw": 25_000}), "[tariff]: site_limit_kw is 25000"),
    ],
)
def test_watts_for_kilowatts_get_one_warning(check, table, warning):
    done = check(tomli_w.dumps(table))
    assert done.status == 0
    assert done.err.startswith(f"warning: {warning}")
    assert " W" in done.err and done.err.count("\n") == 1


@pytest.mark.parametrize("times", [1, 400])
def test_a_fleet_that_is_simply_large_gets_none(check, times):
    loads = [
        house(power_kw=times),
        car(power_max_kw=11 * times, energy_kwh=12 * times),
        TANK | {"power_kw": 3 * times, "volume_l": 200 * times},
        room(power_max_kw=3 * times, capacity_kwh_per_c=2 * times),
    ]
    done = check(tomli_w.dumps(fleet(*loads)))
    assert (done.status, done.err) == (0, "")


def test_check_foresees_limits_that_cannot_be_met(check):
    loads = house(power_kw=12), battery(), car(energy_kwh=40_000)
    done = check(tomli_w.dumps(fleet(*loads, tariff={"site_limit_kw": 5})))
    assert done.status == 0 and "any plan is 3.000 kW or more over it" in done.out
    assert "car cannot meet its limits: it misses them by 39941 kWh" in done.out


def test_watch_says_which_file_it_wants(tmp_path):
    done = tools.peakmesh("watch", write(fleet(house()), tmp_path / "fleet.toml"))
    assert done.returncode == 2 and "name the _observer/observer.toml" in done.stderr
