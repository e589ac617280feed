"""A fleet with appliances and switched loads as one mixed-integer programme, for HiGHS."""

import math
import time
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from peakmesh.fleet.definition import Fleet
from peakmesh.results.central import joint_problem, sparse_program
from peakmesh_agent.loads.appliance import Starts
from peakmesh_agent.loads.runs import RunRules
from peakmesh_agent.loads.switchable import Switchable


@dataclass(frozen=True)
class Reference:
    """In kW or in the tariff's currency. `best` is infinite if no plan keeps the limits."""

    best: float
    bound: float
    cpu_s: float
    finished: bool  # Before its time was up.


def solve_milp(fleet: Fleet, cpu_s: float, gap: float = 1e-3) -> Reference:
    """On one thread, until it has proven this `gap` or used this much processor time."""
    highs, constant = _model(fleet)
    highs.setOptionValue("mip_rel_gap", gap)
    highs.changeObjectiveOffset(constant)
    started_s = time.process_time()

    def interrupt_if_late(event: Any) -> None:
        # Its own time limit goes by the wall clock, and so gives it less on a busy machine.
        if time.process_time() - started_s > cpu_s:
            event.interrupt()

    highs.cbMipInterrupt.subscribe(interrupt_if_late)
    highs.run()
    info = highs.getInfo()
    best = info.objective_function_value if info.primal_solution_status == 2 else math.inf
    finished = highs.getModelStatus() != highspy.HighsModelStatus.kInterrupt
    return Reference(best, info.mip_dual_bound, time.process_time() - started_s, finished)


def _model(fleet: Fleet) -> tuple[Any, float]:
    """The relaxed problem with hard limits, and then each load's integers."""
    objective = fleet.shared.objective
    problem, rhs_kw = joint_problem(fleet, fleet.names)
    rows = problem.rows()
    upper = problem.upper
    upper[len(upper) - len(objective.limits) :] = 0
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    highs.addVars(problem.size, problem.lower, upper)
    cost = problem.cost(objective.price, problem.slack.price) * objective.cost_scale
    highs.changeColsCost(problem.size, np.arange(problem.size), cost)
    _add_rows(
        highs, rows.sparse(problem.size), rows.lower, np.r_[problem.program.rows.upper, rhs_kw]
    )
    first = 0
    for member in fleet.members.values():
        load = member.load
        program = member.model.program
        if isinstance(member.model, Starts):
            _make_integer(highs, first + np.flatnonzero(program.draw_kw == 0))
        elif isinstance(load, Switchable) and load.power_min_kw:
            _add_switching(highs, fleet, load, first)
        first += sparse_program(program).size
    fixed = objective.price @ problem.program.base_kw + objective.sunk_cost
    return highs, float(fixed) * objective.cost_scale


def _add_switching(highs: Any, fleet: Fleet, load: Switchable, first: int) -> None:
    """Adds on[s] and begins[s], with Rajan and Takriti's rows for minimum runs and rests."""
    horizon = fleet.shared.horizon
    slots = horizon.slots
    program = fleet.members[load.name].model.program
    rules = RunRules.of(load.min_run_minutes, load.min_rest_minutes, horizon)
    size = highs.getNumCol()
    highs.addVars(2 * slots, np.zeros(2 * slots), np.ones(2 * slots))
    _make_integer(highs, size + np.arange(slots))
    shape = (slots, size + 2 * slots)
    columns = first + np.arange(program.size)
    power = sp.csr_matrix((np.ones(program.size), (program.slot, columns)), shape)
    on = sp.eye(*shape, k=size, format="csr")
    begins = sp.eye(*shape, k=size + slots, format="csr")

    def recent(count: int) -> Any:
        return sp.csr_matrix(np.tri(slots) - np.tri(slots, k=-count))

    for matrix, most in [
        (power - sp.diags(program.most_kw()) @ on, 0),
        (load.power_min_kw * on - power, 0),
        (on - sp.eye(slots, k=-1) @ on - begins, 0),
        (recent(rules.run) @ begins - on, 0),
        (recent(rules.rest) @ begins + sp.eye(slots, k=-min(rules.rest, slots)) @ on, 1),
    ]:
        _add_rows(highs, matrix, np.full(slots, -np.inf), np.full(slots, float(most)))


def _add_rows(highs: Any, matrix: Any, lower: Any, upper: Any) -> None:
    rows = sp.csr_matrix(matrix)
    highs.addRows(len(lower), lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)


def _make_integer(highs: Any, columns: Any) -> None:
    highs.changeColsIntegrality(len(columns), columns, np.ones(len(columns), np.uint8))
