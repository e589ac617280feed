import csv
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

import peakmesh
from peakmesh.simulation.network import Network
from peakmesh.simulation.simulator import Simulator
from peakmesh_agent.negotiation.planner import Planner
from peakmesh_agent.solvers import choice
from peakmesh_agent.solvers.conic import ConicSolver
from peakmesh_agent.solvers.dense import DenseSolver
from peakmesh_agent.solvers.simplex import SimplexSolver
from support.fleets import battery, car, fleet, house, random_fleet, room
from support.oracle import Oracle
from support.tools import EXAMPLES, ROOT


def assert_proven(table, plan):
    oracle = Oracle(table)
    best = oracle.optimum(plan.loads)
    bound = plan.peak_lower_bound_kw if plan.cost is None else plan.cost_lower_bound
    assert plan.status == "optimal"
    assert bound <= best + 1e-6
    assert oracle.value(np.array(plan.total_kw)) <= bound + 1.001e-3 * max(abs(best), 1)
    for name, load in plan.loads.items():
        assert oracle.loads[name].violation(load.power_kw) < 1e-6


def test_ddpm_takes_the_two_steps_of_the_paper():
    # Rooms that must heat in most slots, so that each local problem has one set of multipliers.
    dice = np.random.default_rng(4)
    rooms = [
        room(name, capacity_kwh_per_c=dice.uniform(1, 2), initial_c=20.2, ambient_c=ambient)
        for name in "abcd"
        for ambient in [dice.uniform(-5, 8, 5).tolist()]
    ]
    table = fleet(*rooms, slots=5, topology={"kind": "line"}, solver={"method": "ddpm"})
    loaded, loads = peakmesh.load_fleet(table).with_solver(max_rounds=8), Oracle(table).loads
    seen = {}

    def watched(name):
        planner = Planner(name, loaded.members[name].model, loaded.shared)
        planner.on_round = lambda p: seen.update(
            {(name, p.rounds): (p.method.rho, p.method.multipliers)}
        )
        return planner

    Simulator(watched, loaded.neighbours, Network()).run()

    lam = {(i, j): np.zeros(5) for i in loads for j in loaded.neighbours[i]}
    for t in range(1, 9):
        mu = {}
        for i, load in loads.items():
            x, rho = cp.Variable(5), cp.Variable()
            coupling = x + sum(lam[i, j] - lam[j, i] for j in loaded.neighbours[i]) <= rho
            temperature = load.idle + load.up @ x
            own = [x >= 0, x <= load.most_drawn, temperature >= load.low, temperature <= load.high]
            cp.Problem(cp.Minimize(rho), [coupling, *own]).solve(cp.CLARABEL)
            mu[i] = coupling.dual_value
            assert seen[i, t][0] == pytest.approx(rho.value, abs=1e-4), (i, t)
            assert seen[i, t][1] == pytest.approx(mu[i], abs=1e-4), (i, t)
        for i, j in lam:
            lam[i, j] = lam[i, j] - t**-0.8 * (mu[i] - mu[j])


def test_the_trace_of_ddpm_lies_between_the_optimum_and_the_sum_of_rho(tmp_path):
    table = random_fleet(3)
    plan = peakmesh.simulate(
        table, method="ddpm", max_rounds=60, trace=True, out=tmp_path, report=False
    )
    rows = list(csv.DictReader((tmp_path / "trace.csv").open()))
    best = Oracle(table).optimum(plan.loads)
    assert [int(row["round"]) for row in rows] == list(range(1, 61))
    for row in rows:
        assert best - 1e-7 <= float(row["peak_kw"]) <= float(row["rho_sum_kw"]) + 1e-7
    checked = [float(row["peak_kw"]) for row in rows[3::4]]
    assert (plan.status, plan.rounds) == ("round_limit", 60)
    assert plan.peak_kw == pytest.approx(min(checked))


@pytest.mark.parametrize("times", [1e-2, 1, 400])
def test_no_size_of_fleet_needs_tuning(times):
    table = fleet(
        car(power_max_kw=7 * times, energy_kwh=20 * times),
        room(power_max_kw=3 * times, resistance_c_per_kw=5 / times, capacity_kwh_per_c=2 * times),
        house(power_kw=[kw * times for kw in (1, 3, 2, 1, 0, 0, 1, 2)]),
    )
    plan = peakmesh.simulate(table)
    assert_proven(table, plan)
    assert plan.rounds < 300


def test_a_peak_that_one_slot_sets_is_proven_without_a_long_wait():
    """The next slots are nearly as high, so the price drains from them slowly."""
    evening_kw = 3 * np.exp(-(((np.arange(48) - 10) / 8) ** 2))
    houses = [house(f"house-{at}", evening_kw.tolist()) for at in range(4)]
    table = fleet(*houses, car(leave_h=24), room(ambient_c=18), slots=48, slot_minutes=30)
    plan = peakmesh.simulate(table)
    assert_proven(table, plan)
    assert plan.rounds <= 100


def test_ties_in_the_peak_go_to_less_energy():
    table = fleet(room("a"), room("b", initial_c=20), house(power_kw=[9, 0, 0, 1, 0, 2, 0, 0]))
    plan = peakmesh.simulate(table)
    priced = table | {"tariff": {"price_per_kwh": 1, "site_limit_kw": plan.peak_kw + 1e-6}}
    assert sum(plan.total_kw) <= 1.005 * Oracle(priced).optimum(plan.loads)


def test_a_deadline_adopts_the_best_round_so_far():
    table = random_fleet(1, solver={"deadline_s": 0.2, "tolerance": 1e-9})
    plan, oracle = peakmesh.simulate(table), Oracle(table)
    assert plan.status == "deadline" and plan.rounds < 40
    assert all(oracle.loads[n].violation(load.power_kw) < 1e-6 for n, load in plan.loads.items())


def test_stopping_by_rounds_sends_no_sums():
    loaded = peakmesh.load_fleet(random_fleet(2, solver={"stop": "rounds", "max_rounds": 30}))
    sizes = []
    record = Simulator(
        lambda name: Planner(name, loaded.members[name].model, loaded.shared),
        loaded.neighbours,
        Network(),
        tap=lambda *sent: sizes.extend(len(p.values) for p in getattr(sent[2].body, "parts", ())),
    ).run()
    plan = record.fleet_plans(loaded)[0]
    assert set(sizes) == {0}
    assert (plan.status, plan.adopted_round, plan.peak_lower_bound_kw) == ("round_limit", 30, None)


@pytest.mark.parametrize("max_rounds", [1, 2, 5])
def test_even_one_round_gives_a_feasible_plan(max_rounds):
    table = random_fleet(5)
    plan, oracle = peakmesh.simulate(table, max_rounds=max_rounds), Oracle(table)
    assert plan.rounds == max_rounds
    assert all(oracle.loads[n].violation(load.power_kw) < 1e-6 for n, load in plan.loads.items())


def test_the_sparse_solver_of_long_horizons_agrees(monkeypatch):
    monkeypatch.setattr(choice, "_DENSE_UP_TO", 0)
    table = fleet(
        car(), room(), battery(), house(), tariff={"site_limit_kw": 5, "price_per_kwh": 1}
    )
    assert_proven(table, peakmesh.simulate(table))


def test_a_failing_solver_is_replaced(monkeypatch):
    monkeypatch.setattr(DenseSolver, "solve", lambda *_: None)
    table = fleet(car(), room(), house())
    assert_proven(table, peakmesh.simulate(table))


def test_ddpm_has_a_fallback_too(monkeypatch):
    table = fleet(room())
    monkeypatch.setattr(SimplexSolver, "solve_exactly", lambda *_: None)
    assert_proven(table, peakmesh.simulate(table, method="ddpm"))


def test_with_no_solver_at_all_the_plan_is_feasible_and_claims_no_proof(monkeypatch):
    for solver in (DenseSolver, ConicSolver):
        monkeypatch.setattr(solver, "solve", lambda *_: None)
    table = fleet(car(), room())
    plan, oracle = peakmesh.simulate(table, max_rounds=20), Oracle(table)
    assert plan.status == "round_limit"
    assert all(oracle.loads[n].violation(load.power_kw) < 1e-6 for n, load in plan.loads.items())


@pytest.mark.parametrize("seed", range(5))
def test_the_cheapest_schedule_is_that_of_a_linear_programme(seed):
    table = random_fleet(seed, count=8, slots=12)
    price = np.random.default_rng(seed).normal(0.3, 1, 12)
    for name, member in peakmesh.load_fleet(table).members.items():
        load = Oracle(table).loads[name]
        levels = np.hstack([load.up, -load.down])
        answer = linprog(
            np.r_[price, -price],
            np.vstack([levels, -levels]),
            np.r_[load.high - load.idle, load.idle - load.low],
            bounds=[(0, top) for top in np.r_[load.most_drawn, load.most_given]],
        )
        least = choice.Cheapest(member.model.program)(price)
        assert least == pytest.approx(answer.fun + price @ load.base, abs=1e-6)


def test_the_example_of_the_paper_reaches_its_known_optimum():
    plan = peakmesh.simulate(EXAMPLES / "paper-20.toml")
    assert plan.status == "optimal" and plan.rounds <= 300
    assert plan.peak_lower_bound_kw <= 15.29247 <= plan.peak_kw <= 15.29247 * 1.001


def test_ddpm_plans_in_a_process_whose_highs_already_has_other_threads():
    code = """
import highspy, sys
from peakmesh_agent.solvers.simplex import SimplexSolver
from support.fleets import car, fleet
import peakmesh

host = highspy.Highs()
host.setOptionValue("threads", 2)
host.addVar(0, 1)
host.run()
answers, solve = [], SimplexSolver.solve_exactly
SimplexSolver.solve_exactly = lambda *given: answers.append(solve(*given)) or answers[-1]
peakmesh.simulate(fleet(car("a"), car("b")), method="ddpm", max_rounds=3)
sys.exit(not answers or None in answers)
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT / "tests", capture_output=True)
    assert done.returncode == 0, done.stderr
