"""PIQP: an interior-point method whose time and memory grow only linearly with the horizon."""

import numpy as np
import piqp
import scipy.sparse as sp

from peakmesh_agent.solvers.problem import Problem, Step
from peakmesh_protocol.types import Vector


class SparseSolver:
    """Variables (x, levels, ρ, u). The objective is multiplied by `penalty_sum`."""

    def __init__(self, problem: Problem) -> None:
        self._size = problem.program.size
        self._problem = problem.lifted()
        rows = self._problem.rows()
        size = self._problem.size
        soft = len(problem.coupled)  # The coupling rows, which come last.
        overrun = -sp.eye(len(rows), soft, k=soft - len(rows))
        matrix = sp.hstack([rows.sparse(size), overrun], format="csr")
        equal = rows.lower == rows.upper
        free = np.full(soft, np.inf)
        self._upper = rows.upper[~equal]
        self._cost = np.zeros(size + soft)
        self._solver = piqp.SparseSolver()
        self._solver.setup(
            sp.diags(np.r_[np.zeros(size), np.ones(soft)], format="csc"),
            self._cost,
            matrix[equal].tocsc(),
            rows.upper[equal],
            matrix[~equal].tocsc(),
            rows.lower[~equal],
            self._upper,
            np.r_[self._problem.lower, -free],
            np.r_[self._problem.upper, free],
        )

    def solve(
        self, price: Vector, penalty_per_kw: Vector, rhs_kw: Vector, penalty_sum: float
    ) -> Step | None:
        self._upper[-rhs_kw.size :] = rhs_kw
        self._cost[: -rhs_kw.size] = self._problem.cost(price, penalty_per_kw) * penalty_sum
        self._solver.update(c=self._cost, h_u=self._upper)
        if self._solver.solve() != piqp.PIQP_SOLVED:
            return None
        values = np.array(self._solver.result.x)
        return values[: self._size], values[-rhs_kw.size :] / penalty_sum
