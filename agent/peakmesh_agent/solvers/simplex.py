"""HiGHS: a linear programme that keeps its basis from one solve to the next."""

import highspy
import numpy as np

from peakmesh_agent.solvers.problem import Answer, Problem
from peakmesh_protocol.types import Vector

_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-9,  # At the default, the peak can be seen to pass Σρ.
}


class SimplexSolver:
    def __init__(self, problem: Problem) -> None:
        self._size = problem.program.size
        self._problem = problem.lifted()
        rows = self._problem.rows()
        size = self._problem.size
        order = np.argsort(rows.row, kind="stable")
        starts = np.searchsorted(rows.row[order], np.arange(len(rows)))
        self._highs = highspy.Highs()
        for option, value in _OPTIONS.items():
            self._highs.setOptionValue(option, value)
        self._highs.addVars(size, self._problem.lower, self._problem.upper)
        self._highs.addRows(
            len(rows),
            rows.lower,
            rows.upper,
            len(order),
            starts,
            rows.column[order],
            rows.value[order],
        )
        self._columns = np.arange(size, dtype=np.int32)
        self._coupled = np.arange(len(rows) - len(problem.coupled), len(rows), dtype=np.int32)

    def solve_exactly(self, price: Vector, penalty_per_kw: Vector, rhs_kw: Vector) -> Answer | None:
        highs = self._highs
        coupled = self._coupled
        highs.changeColsCost(
            len(self._columns), self._columns, self._problem.cost(price, penalty_per_kw)
        )
        highs.changeRowsBounds(len(coupled), coupled, np.full(len(coupled), -np.inf), rhs_kw)
        if highs.run() == highspy.HighsStatus.kError:
            # HiGHS has one pool of threads, and refuses our count if its host made that first.
            highs.setOptionValue("threads", 0)
            highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        solution = highs.getSolution()
        values = np.array(solution.col_value)
        return Answer(
            x=values[: self._size],
            rho=values[self._problem.program.size :],
            multipliers=-np.array(solution.row_dual)[coupled],
            least=highs.getObjectiveValue(),
        )
