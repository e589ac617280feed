import re
import subprocess
import sys
import tomllib

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import peakmesh
from peakmesh import plugin
from peakmesh.fleet.schema import fleet_schema
from support.fleets import START, fleet, house

HORIZON = plugin.Horizon(start=START, slot_minutes=60, slots=4)


@pytest.fixture
def trial(install, tmp_path):
    """Installs a kind `trial` with this class body, and returns a fleet that uses it."""

    def trial(body, head=""):
        lines = ["from peakmesh.plugin import *", head, "class Trial(Load):"]
        lines += [f"    {line}" for line in body]
        (tmp_path / "trial.py").write_text("\n".join(lines))
        install({"trial": "trial:Trial"})
        return fleet({"name": "mine", "kind": "trial"}, house(power_kw=[0, 1, 0, 1]), slots=4)

    return trial


def example(farm, name, **changes):
    table = tomllib.loads(farm.read_text())
    return table | {"load": [load | changes for load in table["load"] if load["name"] == name]}


def test_the_public_names_stay():
    assert set(plugin.__all__) >= {
        *("Horizon", "Load", "Model", "Moment", "Number", "Power", "Sensor", "Temperature"),
        *("built_in_model", "cvxpy_model"),
    }


def test_a_plug_ins_keys_are_checked_like_any_other(farm):
    with pytest.raises(peakmesh.InputError, match=r"load 'fan': .* did you mean 'water_kg'"):
        peakmesh.load_fleet(example(farm, "fan", water_kgs=1))
    with pytest.raises(peakmesh.InputError, match="did you mean 'drying_fan'"):
        peakmesh.load_fleet(example(farm, "fan", kind="dryingfan"))


def test_the_schema_has_the_installed_kinds(farm):
    choices = fleet_schema()["properties"]["load"]["items"]["oneOf"]
    keys = {each["properties"]["kind"]["enum"][0]: each["properties"] for each in choices}
    assert "water_kg" in keys["drying_fan"]


def test_a_fan_that_cannot_finish_runs_flat_out(farm):
    fan = peakmesh.simulate(example(farm, "fan", water_kg=600)).loads["fan"]
    assert fan.power_kw == approx([15] * 12, abs=1e-3)
    assert (fan.shortfall.amount, fan.shortfall.unit) == (approx(80), "kg")


def test_a_kind_with_a_sensor_runs_in_closed_loop(farm):
    milk = peakmesh.replay(example(farm, "milk", initial_c=8)).loads["milk"]
    assert milk.power_kw[0] == approx(4)
    assert 2 - 1e-6 <= milk.temperature_c[-1] <= 4 + 1e-6


def test_the_rounds_never_compile(farm, monkeypatch):
    ready = peakmesh.load_fleet(example(farm, "fan"))
    monkeypatch.delattr(cp.Problem, "get_problem_data")
    assert peakmesh.simulate(ready).status == "optimal"


def test_without_cvxpy_only_the_kind_that_needs_it_is_refused(farm):
    code = f"""
import sys, tomllib
sys.modules["cvxpy"] = None
from peakmesh.cli import main
from peakmesh import load_fleet
table = tomllib.load(open({str(farm)!r}, "rb"))
print(load_fleet(table | {{"load": table["load"][2:]}}).names)
sys.exit(main(["check", {str(farm)!r}]))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "['milk', 'borehole']\n")
    assert "load 'fan'" in done.stderr and "pip install 'peakmesh[cvxpy]'" in done.stderr


FIXED = "def model(self, horizon): return built_in_model(horizon, 'fixed', power_kw=1)"


@pytest.mark.parametrize(
    ("head", "body", "message"),
    [
        ("import absent", [FIXED], r"trial:Trial .* failed at .*trial.py:2 \(ModuleNotFound"),
        ("raise SystemExit", [FIXED], r"trial.py:2 \(SystemExit"),
        ("", ["def model(self, horizon): 1 / 0"], r"trial.py:4 \(ZeroDivisionError"),
        ("", ["def model(self, horizon): raise ValueError('size is 3: give 2')"], "size is 3: g"),
        ("", ["def model(self, horizon): pass"], "returned None, which is no Model"),
        ("", ["pass"], "abstract"),
        ("Load = object", ["pass"], "subclass of peakmesh.plugin.Load"),
        ("", [FIXED, "def warnings(self, horizon): {}['x']"], r"trial.py:5 \(KeyError"),
        ("", [FIXED, "def sensor(self): return Sensor('x', 0, 0, 1)"], "a sensor needs the model"),
        ("", [FIXED.replace("power_kw", "power")], "as a fixed load: unknown key 'power'"),
        ("", [FIXED.replace("fixed", "fixd")], "no built-in kind: did you mean 'fixed'"),
    ],
)
def test_a_broken_plug_in_is_bad_input(trial, head, body, message):
    with pytest.raises(peakmesh.InputError, match=f"load 'mine': .*{message}"):
        peakmesh.load_fleet(trial(body, head))


def test_a_broken_plug_in_spoils_nothing_else(trial):
    trial([FIXED], "1 / 0")
    assert peakmesh.load_fleet(fleet(house())).names == ["house"]
    assert "trial" not in str(fleet_schema())


def test_exponential_cones(trial):
    body = [
        "def model(self, horizon):",
        "    x = cp.Variable(4)",
        "    wanted = [cp.sum(x) == 2 * math.log(6)]",
        "    return cvxpy_model(horizon, power_kw=cp.exp(x), power_max_kw=9, constraints=wanted)",
    ]
    plan = peakmesh.simulate(trial(body, "import math, cvxpy as cp"), tolerance=1e-5)
    assert plan.loads["mine"].power_kw == approx([3, 2, 3, 2], abs=1e-3)


def test_matrix_variables_and_power_cones_keep_their_places():
    x, wanted = cp.Variable((2, 4), nonneg=True), np.array([[1, 2, 3, 4], [8, 7, 6, 5]])
    y = cp.Variable(4)
    model = plugin.cvxpy_model(
        HORIZON,
        power_kw=x[0] + y,
        power_max_kw=20,
        constraints=[x == wanted, cp.PowCone3D(y, np.ones(4), x[0], np.full(4, 0.5))],
        states={"second": x[1]},
    )
    schedule = model.schedule(model.start())
    assert schedule.states["second"] == approx(wanted[1])
    assert schedule.power_kw == approx(wanted[0] + wanted[0] ** 2, abs=1e-4)


def test_any_answer_of_a_solver_becomes_a_schedule_within_the_limits():
    x = cp.Variable(4, nonneg=True)
    model = plugin.cvxpy_model(
        HORIZON, power_kw=x**2, power_max_kw=9, constraints=[cp.sum(x) == 8], states={"x": x}
    )
    assert model.uncontrolled_kw() == approx([4] * 4, abs=1e-3)
    for noise in (0, 1e-3, 100):
        answer = model.start() + np.random.default_rng(1).normal(0, noise, model.program.size)
        schedule = model.schedule(answer)
        assert schedule.states["x"].sum() == approx(8, abs=1e-5)
        assert schedule.power_kw == approx(schedule.states["x"] ** 2)
        assert schedule.power_kw.max() <= 9 + 1e-5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (lambda x: {"power_kw": cp.sqrt(x)}, "power_kw is not convex"),
        (lambda x: {"constraints": [x >= 0, x**2 >= 1]}, "constraint 2 is not convex"),
        (lambda x: {"constraints": [x == cp.Variable(4, boolean=True)]}, "boolean variables"),
        (lambda x: {"constraints": [True]}, "constraint 1 is True"),
        (lambda x: {"constraints": [cp.diag(x) >> 0]}, "matrix or n-dimensional power cones"),
        (lambda x: {"constraints": [x >= 6]}, "no schedule meets its constraints"),
        (lambda x: {"constraints": []}, "can fall without end"),
        (lambda x: {"power_kw": x[:3]}, "power_kw must be a CVXPY expression of shape (4,)"),
        (lambda x: {"power_max_kw": [1, 2]}, "power_max_kw must be one finite number, or 4"),
        (lambda x: {"states": {"<b>": x}}, "cannot name a state"),
        (lambda x: {"states": {"loose": cp.Variable(4)}}, "nothing constrains"),
    ],
)
def test_the_adapter_refuses_with_the_reason(changes, message):
    x = cp.Variable(4)
    keys = {"power_kw": x, "power_max_kw": 5, "constraints": [x >= 0]} | changes(x)
    with pytest.raises(ValueError, match=re.escape(message)):
        plugin.cvxpy_model(HORIZON, **keys)
