"""Points of a convex set that has no formula for them. Each function takes one solve."""

from dataclasses import replace

import numpy as np

from peakmesh_agent.problem.program import Program, Rows
from peakmesh_agent.solvers.choice import LocalSolver
from peakmesh_agent.solvers.problem import Problem
from peakmesh_protocol.types import Vector


def extended(program: Program, lower: Vector, upper: Vector) -> Program:
    """With further variables, which draw nothing."""
    return replace(
        program,
        slot=np.r_[program.slot, np.zeros(len(lower), np.intp)],
        draw_kw=np.r_[program.draw_kw, np.zeros(len(lower))],
        lower=np.r_[program.lower, lower],
        upper=np.r_[program.upper, upper],
    )


def restricted(program: Program, *rows: Rows) -> Program:
    return replace(program, rows=Rows.stack(program.rows, *rows))


def minimiser(program: Program, cost: Vector) -> Vector | None:
    """None if the set is empty, the cost has no floor, or the solvers failed."""
    priced = replace(program, base_kw=np.zeros(1), slot=0 * program.slot, draw_kw=cost)
    none = np.zeros(0)
    answer = LocalSolver(Problem.of(priced, [], none)).solve_exactly(np.ones(1), none, none)
    return answer.x if answer else None


def closest(program: Program, soft_rows: Rows, weight: Vector) -> tuple[Vector, Vector] | None:
    """The x that misses these rows least in weighted sum, and each miss: positive if above."""
    size = program.size
    count = len(soft_rows)
    each = np.arange(count)
    ones = np.ones(count)
    eased = replace(
        soft_rows,
        row=np.r_[soft_rows.row, each, each],
        column=np.r_[soft_rows.column, size + np.arange(2 * count)],
        value=np.r_[soft_rows.value, -ones, ones],
    )
    with_slacks = restricted(
        extended(program, np.zeros(2 * count), np.full(2 * count, np.inf)), eased
    )
    x = minimiser(with_slacks, np.r_[np.zeros(size), weight, weight])
    return None if x is None else (x[:size], x[size : size + count] - x[size + count :])


def nearest(program: Program, target: Vector, weight: Vector | None = None) -> Vector | None:
    """The x whose first variables are nearest to `target`."""
    each = np.arange(len(target))
    ones = np.ones(len(target))
    found = closest(
        program, Rows(each, each, ones, target, target), ones if weight is None else weight
    )
    return found[0] if found else None
