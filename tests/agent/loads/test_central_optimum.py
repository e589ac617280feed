"""The example farm, with a quadratic custom load and two plug-in loads, against a central solve
that shares no code with the product."""

import json
import math
import tomllib

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import peakmesh
from support import tools

KEEP = math.exp(-1 / (1000 / 90 * 3000 * 4 / 3600))


def physics(farm, speed, flow, cooling_kw):
    """The loads' powers, and their limits as expressions that must not be positive."""
    loads = {load["name"]: load for load in tomllib.loads(farm.read_text())["load"]}
    water_m3 = 20 + cp.cumsum(flow - 8)
    limits = [-speed, speed - 1, 360 - np.array(loads["fan"]["drying_kg_per_h"]) @ speed]
    limits += [-flow, flow - 20, 5 - water_m3, water_m3 - 40, 20 - water_m3[-1]]
    limits += [-cooling_kw, cooling_kw - 4]
    milk_c = 3.5
    for slot in range(12):
        milk_c = KEEP * milk_c + (1 - KEEP) * (20 - 1000 / 90 * 2.5 * cooling_kw[slot])
        limits += [2 - milk_c, milk_c - 4]
    power_kw = {
        "parlour": cp.Constant(np.array(loads["parlour"]["power_kw"])),
        "fan": 15 * speed**3,
        "borehole": 0.15 * flow + 0.01 * flow**2,
        "milk": cooling_kw,
    }
    return power_kw, limits


def monitor(farm, plan, tolerance):
    power_kw, limits = physics(farm, *(cp.Variable(12) for _ in range(3)))
    problem = cp.Problem(cp.Minimize(cp.max(sum(power_kw.values()))), [x <= 0 for x in limits])
    optimum_kw = problem.solve(cp.CLARABEL)
    assert problem.status == "optimal"

    loads = plan["loads"]
    chosen = loads["fan"]["speed"], loads["borehole"]["decision"], loads["milk"]["power_kw"]
    power_kw, limits = physics(farm, *(cp.Constant(np.array(values)) for values in chosen))
    assert max(np.max(limit.value) for limit in limits) <= 1e-4
    for name, expression in power_kw.items():
        assert loads[name]["power_kw"] == approx(expression.value, abs=1e-9)
        assert loads[name]["shortfall"] is None
    assert plan["peak_kw"] == approx(sum(power_kw.values()).value.max(), abs=1e-5)
    assert plan["peak_lower_bound_kw"] <= optimum_kw + 1e-5
    assert optimum_kw - 1e-4 <= plan["peak_kw"] <= optimum_kw * (1 + tolerance)


@pytest.mark.parametrize(("method", "tolerance"), [("admm", 1e-4), ("ddpm", 0.02)])
def test_both_methods_reach_it(farm, method, tolerance):
    plan = peakmesh.simulate(farm, method=method, tolerance=tolerance, max_rounds=2000)
    assert plan.status == "optimal"
    monitor(farm, plan.model_dump(), tolerance)


def test_real_processes_reach_it(farm, tmp_path):
    done = tools.peakmesh("run", farm, "--out", tmp_path / "out", "--no-report")
    assert done.returncode == 0, done.stderr
    plan = json.loads((tmp_path / "out" / "plan.json").read_text())
    assert plan["status"] == "optimal"
    monitor(farm, plan, 1e-3)
