"""The whole fleet as one problem. A reference for reports and benchmarks: no run uses it."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from peakmesh.fleet.definition import Fleet
from peakmesh_agent.problem.program import Cones, Program, Rows
from peakmesh_agent.solvers.conic import ConicSolver
from peakmesh_agent.solvers.problem import Problem, coupled_rows, joined_slack
from peakmesh_protocol.types import Vector

_LIMIT_SLACK = 1e-5  # Of the peak.


def sparse_program(program: Program) -> Program:
    """With its levels as rows. A car needs one, where lifting would add one for every slot."""
    if not program.has_one_bound:
        return program.lifted()
    return replace(program, dynamics=None, rows=Rows.of(*program.dense_rows()))


def joint_problem(fleet: Fleet, names: Iterable[str]) -> tuple[Problem, Vector]:
    """The problem of these loads, and the right-hand side of its coupling rows."""
    formulation = fleet.shared.formulation
    constraints = fleet.shared.objective.constraints
    members = [fleet.members[name] for name in names]
    parts = [sparse_program(member.model.program) for member in members]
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
    own = [
        coupled_rows(part, constraints, formulation.flow_weights(member.placement))
        for part, member in zip(parts, members, strict=True)
    ]
    coupled = replace(
        own[0],
        row=np.concatenate([rows.row for rows in own]),
        column=np.concatenate([rows.column + at for rows, at in zip(own, firsts, strict=False)]),
        value=np.concatenate([rows.value for rows in own]),
    )
    fixed_kw = formulation.flows_kw([(m.placement, m.model.program.base_kw) for m in members])
    rhs_kw = np.concatenate([-rows.overrun_kw(fixed_kw[rows.flow]) for rows in constraints])
    return Problem(program, coupled, joined_slack(constraints)), rhs_kw


def central_total_kw(fleet: Fleet, names: Iterable[str] | None = None) -> Vector | None:
    """The summed power of a best plan for these loads, by default all.

    None if the bill is not convex, no plan keeps the limits, or the solver failed.
    """
    objective = fleet.shared.objective
    if not objective.is_exact:
        return None
    problem, rhs_kw = joint_problem(fleet, fleet.names if names is None else names)
    answer = ConicSolver(problem).solve_exactly(objective.price, problem.slack.price, rhs_kw)
    if answer is None:
        return None
    total_kw = problem.program.power_kw(answer.x)
    # Each limit has one slack variable, its excess, and they come last.
    excess_kw = answer.rho[len(answer.rho) - len(objective.limits) :].max(initial=0)
    return total_kw if excess_kw <= _LIMIT_SLACK * max(total_kw.max(), 1) else None
