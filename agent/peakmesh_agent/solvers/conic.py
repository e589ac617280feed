"""Clarabel: slow, as it starts afresh every time, but it takes cones and seldom fails."""

from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from peakmesh_agent.solvers.problem import Answer, Problem, Step
from peakmesh_protocol.types import Vector


def _cone(kind: str, parameter: float) -> Any:
    if kind == "exponential":
        return clarabel.ExponentialConeT()
    if kind == "power":
        return clarabel.PowerConeT(parameter)
    sized = {
        "zero": clarabel.ZeroConeT,
        "nonnegative": clarabel.NonnegativeConeT,
        "second_order": clarabel.SecondOrderConeT,
    }
    return sized[kind](int(parameter))


class ConicSolver:
    """The coupling rows come first, so that their bounds and multipliers are easy to find."""

    def __init__(self, problem: Problem) -> None:
        self._size = problem.program.size
        self._problem = problem.lifted()
        program = self._problem.program
        size = self._problem.size
        own = sp.vstack([sp.eye(size), program.rows.sparse(size)], format="csr")
        lower = np.r_[self._problem.lower, program.rows.lower]
        upper = np.r_[self._problem.upper, program.rows.upper]
        equal = lower == upper
        above = np.isfinite(upper) & ~equal
        below = np.isfinite(lower) & ~equal
        blocks = [self._problem.coupling().sparse(size), own[above], -own[below], own[equal]]
        self._bounds = np.r_[upper[above], -lower[below], upper[equal]]
        kinds: list[tuple[str, float]] = [
            ("nonnegative", len(problem.coupled) + int(above.sum() + below.sum())),
            ("zero", int(equal.sum())),
        ]
        if program.cones is not None:
            blocks.append(program.cones.rows.sparse(size))
            self._bounds = np.r_[self._bounds, program.cones.rows.upper]
            kinds += program.cones.kinds
        self._matrix = sp.vstack(blocks, format="csc")
        self._cones = [_cone(*kind) for kind in kinds]

    def solve_exactly(self, price: Vector, penalty_per_kw: Vector, rhs_kw: Vector) -> Answer | None:
        size = self._problem.size
        cost = self._problem.cost(price, penalty_per_kw)
        solution = self._run(sp.csc_matrix((size, size)), cost, self._matrix, rhs_kw)
        if solution is None:
            return None
        values = np.array(solution.x)
        least = -np.inf  # A bound must be safe, and a nearly solved problem's dual value is not.
        if solution.status == clarabel.SolverStatus.Solved:
            least = min(solution.obj_val, solution.obj_val_dual)
        return Answer(
            x=values[: self._size],
            rho=values[self._problem.program.size :],
            multipliers=np.array(solution.z[: rhs_kw.size]),
            least=least,
        )

    def solve(
        self, price: Vector, penalty_per_kw: Vector, rhs_kw: Vector, penalty_sum: float
    ) -> Step | None:
        overrun = -sp.eye(self._matrix.shape[0], rhs_kw.size)
        solution = self._run(
            sp.diags(np.r_[np.zeros(self._problem.size), np.ones(rhs_kw.size)], format="csc"),
            np.r_[self._problem.cost(price, penalty_per_kw) * penalty_sum, np.zeros(rhs_kw.size)],
            sp.hstack([self._matrix, overrun], format="csc"),
            rhs_kw,
        )
        if solution is None:
            return None
        values = np.array(solution.x)
        return values[: self._size], values[-rhs_kw.size :] / penalty_sum

    def _run(self, hessian: Any, cost: Vector, matrix: Any, rhs_kw: Vector) -> Any:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        bounds = np.r_[rhs_kw, self._bounds]
        solver = clarabel.DefaultSolver(hessian, cost, matrix, bounds, self._cones, settings)
        solution = solver.solve()
        good = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)
        return solution if solution.status in good else None
