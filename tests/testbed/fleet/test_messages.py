"""Messages must not lead anywhere but to the fleet that was meant."""

import pytest
import tomli_w

import peakmesh
from peakmesh_agent.config.suggestions import suggest
from support.fleets import battery, car, fleet, house, room, write

MQTT = {"host": "127.0.0.1"}
PRICES = [0.1, 0.2] * 4


@pytest.fixture
def checked(check):
    return lambda *loads, **tables: check(tomli_w.dumps(fleet(*loads, **tables)))


@pytest.mark.parametrize(
    ("typed", "known"),
    [
        ("max_kwh", "min_kwh"),
        ("power_min_kw", "power_max_kw"),
        ("discharge_max_kw", "charge_max_kw"),
        ("export_price_per_kwh", "price_per_kwh"),
        ("import_limit_kw", "export_limit_kw"),
        ("initial_soc", "initial_kwh"),
        ("final_c", "initial_c"),
        ("limit_a", "limit_kw"),
        ("heater", "meter"),
    ],
)
def test_a_key_with_another_meaning_is_not_offered(typed, known):
    assert suggest(typed, [known], "keys") == f"the keys are {known}"


@pytest.mark.parametrize(
    ("typed", "hint"),
    [
        ("max_power_kw", "'power_max_kw'?"),
        ("powerMaxKw", "'power_max_kw'?"),
        ("powr_maximum", "'power_max_kw'?"),
        ("power_kw", "'power_max_kw' or 'power_min_kw'?"),
        ("power_max_w", "'power_max_kw'? Its unit is kW, not W"),
        ("slot_hours", "'slot_minutes'? Its unit is minutes, not hours"),
    ],
)
def test_a_hint_names_every_close_key_and_a_change_of_unit(typed, hint):
    known = ["power_max_kw", "power_min_kw", "slot_minutes", "slots"]
    assert suggest(typed, known, "keys") == f"did you mean {hint}"


@pytest.mark.parametrize("value", [{"daily": {"06:00": 1}}, {"file": "a.csv"}, [1, 2]])
def test_a_series_where_a_number_is_wanted_is_called_that(checked, value):
    assert "capacity_kwh cannot change with time" in checked(battery(capacity_kwh=value)).err


@pytest.mark.parametrize("value", ["1", 1.0, True, 0])
def test_a_mistyped_format_does_not_ask_for_an_upgrade(checked, value):
    error = checked(house(), format=value).err
    assert "write format = 1" in error and "upgrade" not in error


def test_quotes_are_blamed_only_where_there_are_some(checked):
    assert "quotes" not in checked(house(), slots=4.5).err + checked(car(energy_kwh=True)).err


def test_choices_may_be_in_any_letter_case():
    table = fleet(
        house() | {"kind": "FIXED"},
        room(kind="Thermal", mode="COOL", ambient_c=30),
        solver={"method": "ADMM"},
        topology={"kind": "Ring"},
        tariff={"demand": [{"name": "MONTH", "per_kw": 1, "period": "MONTH"}]},
    )
    read = peakmesh.load_fleet(table)
    assert [member.load.kind for member in read.members.values()] == ["fixed", "thermal"]
    assert read.members["room"].load.mode == "cool" and table["load"][1]["mode"] == "COOL"
    assert [(each.name, each.period) for each in read.shared.tariff.demand] == [("MONTH", "month")]


@pytest.mark.parametrize(
    ("loads", "tables", "warning"),
    [
        ([room(device={})], {"live": {}}, "the device tables of 'room' need [mqtt]"),
        ([room(device={})], {"mqtt": MQTT}, "the device tables of 'room' need [live]"),
        ([room()], {"mqtt": MQTT}, "[mqtt] is not used"),
        ([room()], {"live": {}, "tariff": {"price_per_kwh": PRICES}}, "price_per_kwh: after 2026"),
        ([room(ambient_c=PRICES)], {"live": {}}, "repeats these 8 hours of values for ever"),
        ([battery()], {"tariff": {"price_per_kwh": 0.3}}, "can feed in up to 4 kW"),
        ([house()], {"tariff": {"demand": [{"per_kw": 1, "minutes": 90}]}}, "straddle the 90-"),
        ([house()], {"tariff": {"demand": [{"per_kw": 1, "minutes": 15}]}}, "straddle the 15-"),
    ],
)
def test_a_doubtful_fleet_is_not_called_valid(checked, loads, tables, warning):
    done = checked(*loads, **tables)
    assert done.status == 0 and warning in done.err
    assert "valid" not in done.out and "read the 1 warning first" in done.out


@pytest.mark.parametrize(
    ("loads", "tariff"),
    [
        ([battery()], {"price_per_kwh": 0.3, "export_price_per_kwh": 0}),
        ([battery()], {"price_per_kwh": 0.3, "export_limit_kw": 0}),
        ([battery(), house(power_kw=5)], {"price_per_kwh": {"daily": {"6:00": 1, "22:00": 2}}}),
        ([house()], {"demand": [{"per_kw": 1, "minutes": 120}]}),
    ],
)
def test_a_sound_live_fleet_gets_its_settings_and_no_warning(checked, loads, tariff):
    done = checked(*loads, tariff=tariff, live={"window_slots": 6, "billing_day": 9}, mqtt=MQTT)
    assert done.err == "" and done.out.endswith("the fleet is valid\n")
    for fact in ["6 slots ahead", "120 s before", "day 9", "no meter", "127.0.0.1:1883"]:
        assert fact in done.out


def test_a_summary_has_no_negative_zero(command, tmp_path):
    table = fleet(car(), house(power_kw=-1e-5), tariff={"price_per_kwh": 0.3})
    done = command("simulate", write(table, tmp_path / "f.toml"), "--out", "out", "--no-report")
    assert "saved     0.00\n" in done.out and "-0.0" not in done.out


def test_a_stop_on_the_relaxation_says_that_no_limit_was_reached(command, tmp_path):
    table = fleet(battery(initial_kwh=10), tariff={"price_per_kwh": -1})
    done = command("simulate", write(table, tmp_path / "f.toml"), "--out", "out", "--no-report")
    assert "round_limit" in done.out and "no limit on rounds was reached" in done.out


@pytest.mark.parametrize(
    ("head", "load"), [("", "[[load]]\nnot TOML\n"), ("load = [\n", '{ kind = "ev", ?\n')]
)
def test_too_many_loads_are_refused_before_the_file_is_parsed(check, head, load):
    assert "200000 loads, and the limit is 20000" in check(head + load * 200_000).err
