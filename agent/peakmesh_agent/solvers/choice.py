"""Which solver a load gets, and what takes over when it fails."""

import math
from functools import cached_property

import numpy as np

from peakmesh_agent.problem.program import Program
from peakmesh_agent.solvers.chain import ChainSolver
from peakmesh_agent.solvers.problem import Answer, HardSolver, Problem, SoftSolver, Step
from peakmesh_protocol.types import Vector

_DENSE_UP_TO = 700  # Variables and coupling rows. Dense work grows with the square.
_DENSE_ENTRIES = 300_000
_BINDING_PER_SLOT = 2
_SOFT_ATTEMPTS = 2  # From the last answer, and then afresh.


class LocalSolver:
    """A method's one way to the solvers. `SoftSolver` and `HardSolver` say what it solves.

    Each library is imported, and each model built, on first use.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def solve(
        self, price: Vector, penalty_per_kw: Vector, rhs_kw: Vector, penalty_sum: float
    ) -> Step | None:
        for _ in range(_SOFT_ATTEMPTS):
            step = self._soft.solve(price, penalty_per_kw, rhs_kw, penalty_sum)
            if step is not None:
                return step
            del self._soft  # Its warm start may be what went wrong.
        from peakmesh_agent.solvers.conic import ConicSolver

        return ConicSolver(self._problem).solve(price, penalty_per_kw, rhs_kw, penalty_sum)

    def solve_exactly(self, price: Vector, penalty_per_kw: Vector, rhs_kw: Vector) -> Answer | None:
        answer = self._hard.solve_exactly(price, penalty_per_kw, rhs_kw)
        if answer is not None:
            return answer
        del self._hard
        from peakmesh_agent.solvers.conic import ConicSolver

        return ConicSolver(self._problem).solve_exactly(price, penalty_per_kw, rhs_kw)

    @cached_property
    def _soft(self) -> SoftSolver:
        problem = self._problem
        if problem.program.cones is not None:
            from peakmesh_agent.solvers.conic import ConicSolver

            return ConicSolver(problem)
        rows = len(problem.coupled)
        # However many circuits there are, few of their rows bind in any one slot.
        binding = min(rows, _BINDING_PER_SLOT * len(problem.program.base_kw))
        if problem.size + binding > _DENSE_UP_TO or problem.size * rows > _DENSE_ENTRIES:
            from peakmesh_agent.solvers.sparse import SparseSolver

            return SparseSolver(problem)
        from peakmesh_agent.solvers.dense import DenseSolver

        return DenseSolver(problem)

    @cached_property
    def _hard(self) -> HardSolver:
        if self._problem.program.cones is not None:
            from peakmesh_agent.solvers.conic import ConicSolver

            return ConicSolver(self._problem)
        from peakmesh_agent.solvers.simplex import SimplexSolver

        return SimplexSolver(self._problem)


class Cheapest:
    """A load's term of the lower bound: min price · g(x) over its own set."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._chain: ChainSolver | None = None
        if program.dynamics and program.cones is None and not len(program.rows):
            self._chain = ChainSolver(program, program.dynamics)

    def __call__(self, price: Vector) -> float:
        """−∞ if no solver could tell."""
        program = self._program
        fixed = float(price @ program.base_kw)
        if not program.size:
            return fixed
        if self._chain:
            return fixed + self._chain.least(price[program.slot] * program.draw_kw)
        answer = self._general.solve_exactly(price, np.zeros(0), np.zeros(0))
        return fixed + answer.least if answer else -math.inf

    @cached_property
    def _general(self) -> LocalSolver:
        return LocalSolver(Problem.of(self._program, [], np.zeros(0)))
