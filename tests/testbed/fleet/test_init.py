import json
import re
import tomllib

import jsonschema
import pytest

import peakmesh
from peakmesh.commands.init import SITES, TEMPLATES
from peakmesh.fleet.schema import fleet_schema
from support.fleets import car, fleet, house
from support.tools import EXAMPLES


@pytest.fixture(scope="module")
def validator():
    schema = fleet_schema()
    jsonschema.Draft7Validator.check_schema(schema)
    return jsonschema.Draft7Validator(schema, format_checker=jsonschema.FormatChecker())


def as_json(table):
    """As an editor sees TOML: its times become text."""
    return json.loads(json.dumps(table, default=lambda moment: moment.isoformat()))


def test_the_fleet_runs_as_it_is(command, tmp_path):
    assert command("init", "new/site").status == 0
    done = command("simulate", "new/site/fleet.toml", "--out", "out", "--no-report")
    assert (done.status, done.err) == (0, "")
    plan = json.loads((tmp_path / "out" / "plan.json").read_text())
    assert plan["status"] == "optimal" and plan["peak_kw"] < plan["uncontrolled_peak_kw"] / 2
    assert not any(load["shortfall"] for load in plan["loads"].values())


def test_the_first_line_names_the_schema_beside_it(command, tmp_path, validator):
    command("init", ".")
    directive, path = (tmp_path / "fleet.toml").read_text("utf-8").splitlines()[0].split()
    assert directive == "#:schema"
    assert json.loads((tmp_path / path).read_text()) == validator.schema


def test_what_is_commented_out_works_too(tmp_path, validator):
    text = re.sub(
        r"^# (\[|\w+ = )", r"\1", (TEMPLATES / "example.toml").read_text("utf-8"), flags=re.M
    )
    (tmp_path / "fleet.toml").write_text(text, "utf-8")
    (tmp_path / "sessions.csv").write_text("start,end,kWh\n2026-01-14 16:00,2026-01-14 20:00,8\n")
    ready = peakmesh.load_fleet(tmp_path / "fleet.toml")
    assert ready.names[-2:] == ["pool-pump", "garage-2"]
    assert ready.shared.tariff and not ready.warnings
    validator.validate(as_json(tomllib.loads(text)))


@pytest.mark.parametrize("site", SITES)
def test_each_site_is_live_and_valid_with_or_without_its_options(
    command, tmp_path, validator, site
):
    assert command("init", ".", "--site", site).status == 0
    text = (tmp_path / "fleet.toml").read_text("utf-8")
    assert command("provision", "fleet.toml", "--out", "site", "--loopback", 7000).status == 0
    for version in (text, re.sub(r"^# (\[|\w+ = )", r"\1", text, flags=re.M)):
        table = tomllib.loads(version)
        validator.validate(as_json(table))
        ready = peakmesh.load_fleet(table)
        assert ready.live and not ready.warnings
        assert all(member.placement.device for member in ready.members.values())


def test_nothing_is_overwritten(command, tmp_path):
    (tmp_path / "fleet.toml").write_text("mine")
    assert command("init", ".").out.startswith("kept fleet.toml\nwrote fleet.schema.json\n")
    (tmp_path / "fleet.schema.json").write_text("mine too")
    again = command("init", ".")
    assert again.status == 2 and "overwrites nothing" in again.err
    assert [path.read_text() for path in sorted(tmp_path.iterdir())] == ["mine too", "mine"]


def test_a_file_in_the_folders_place_is_bad_input(command, tmp_path):
    (tmp_path / "site").write_text("mine")
    done = command("init", "site")
    assert done.status == 2 and "cannot write to site" in done.err


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.name)
def test_each_example_fits_the_schema_and_the_reader(validator, path):
    validator.validate(as_json(tomllib.loads(path.read_text("utf-8"))))
    assert peakmesh.load_fleet(path).warnings == []


def test_the_schema_has_the_keys_of_a_deployment(validator):
    load = car(address="10.0.0.7:5555", observe=False, device={"relay": True})
    table = fleet(load, live={"billing_day": 3}, mqtt={"host": "broker"}, format=1)
    validator.validate(as_json(table))


@pytest.mark.parametrize(
    "table",
    [
        fleet(car(energy=1)),
        fleet(car(kind="fixed")),
        fleet(car(kind="evv")),
        fleet(car(name="<b>")),
        fleet(car(energy_kwh="1")),
        fleet(car(device={"relai": True})),
        fleet(house(power_kw={"file": "a.csv", "colum": "a"})),
        fleet({"name": "a", "kind": "custom", "max": 1, "constraint": [{"kind": "ramp", "mx": 1}]}),
        fleet(house(), tarif={}),
        fleet(house(), solver={"max_round": 1}),
        fleet(house(), slots=0),
    ],
)
def test_the_schema_marks_a_mistake(validator, table):
    assert not validator.is_valid(as_json(table))
