"""The whole fleet as one problem. A reference for reports and benchmarks: no run uses it."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from peakmesh_agent.loads.base import Model
from peakmesh_agent.problem.objective import Objective
from peakmesh_agent.problem.program import Cones, Program, Rows
from peakmesh_agent.solvers.conic import ConicSolver
from peakmesh_agent.solvers.problem import Problem
from peakmesh_protocol.types import Vector


def joint_problem(models: Iterable[Model], objective: Objective) -> Problem:
    parts = [model.program.lifted() for model in models]
    firsts = np.cumsum([0, *(part.size for part in parts)])
    placed = list(zip(parts, firsts, strict=False))
    coned = [(part.cones, first) for part, first in placed if part.cones]
    cone_rows = [replace(cones.rows, column=cones.rows.column + at) for cones, at in coned]
    kinds = tuple(kind for cones, _ in coned for kind in cones.kinds)
    program = Program(
        base_kw=np.sum([part.base_kw for part in parts], axis=0),
        slot=np.concatenate([part.slot for part in parts]),
        draw_kw=np.concatenate([part.draw_kw for part in parts]),
        lower=np.concatenate([part.lower for part in parts]),
        upper=np.concatenate([part.upper for part in parts]),
        rows=Rows.stack(*(replace(p.rows, column=p.rows.column + at) for p, at in placed)),
        cones=Cones(Rows.stack(*cone_rows), kinds) if coned else None,
    )
    return Problem(program, objective.weight, objective.floored)


def central_total_kw(models: Iterable[Model], objective: Objective) -> Vector | None:
    """The summed power of a best plan; None if none keeps the site limit, or the solver failed."""
    problem = joint_problem(models, objective)
    rhs_kw = objective.allowance - objective.weight * problem.program.base_kw
    answer = ConicSolver(problem).solve_exactly(objective.price, objective.penalty_per_kw, rhs_kw)
    if answer is None:
        return None
    total_kw = problem.program.power_kw(answer.x)
    return total_kw if objective.excess_kw(total_kw) <= 1e-5 * max(total_kw.max(), 1) else None
