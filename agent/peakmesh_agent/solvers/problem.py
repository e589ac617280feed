"""A load's part of the fleet's problem, and what a solver of it offers."""

from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from peakmesh_agent.problem.program import Program, Rows
from peakmesh_protocol.types import Vector


@dataclass(frozen=True)
class Problem:
    """Variables (x, ρ), with x in the program's set and one ρ for each row of `weight`.

    The coupling rows are weight[k, s] · (g(x) − base)[s] − ρ[k] ≤ rhs_kw[k, s].
    """

    program: Program
    weight: Vector
    floored: bool = False  # ρ ≥ 0

    @property
    def size(self) -> int:
        return self.program.size + len(self.weight)

    @property
    def lower(self) -> Vector:
        least_rho = 0 if self.floored else -np.inf
        return np.append(self.program.lower, np.full(len(self.weight), least_rho))

    @property
    def upper(self) -> Vector:
        return np.append(self.program.upper, [np.inf] * len(self.weight))

    def lifted(self) -> "Problem":
        return Problem(self.program.lifted(), self.weight, self.floored)

    def coupling(self) -> Rows:
        """The coupling rows, slot by slot within each row of `weight`, with 0 on the right."""
        program = self.program
        kinds, slots = self.weight.shape
        drawing = np.flatnonzero(program.draw_kw)
        rows = np.arange(kinds * slots)
        slot = program.slot[drawing]
        return Rows(
            np.r_[(slot + slots * np.arange(kinds)[:, None]).ravel(), rows],
            np.r_[np.tile(drawing, kinds), program.size + rows // slots],
            np.r_[(self.weight[:, slot] * program.draw_kw[drawing]).ravel(), -np.ones(len(rows))],
            np.full(len(rows), -np.inf),
            np.zeros(len(rows)),
        )

    def rows(self) -> Rows:
        """The load's own rows, then the coupling rows. Only for a lifted problem."""
        return Rows.stack(self.program.rows, self.coupling())

    def cost(self, price: Vector, penalty_per_kw: Vector) -> Vector:
        return np.concatenate((price[self.program.slot] * self.program.draw_kw, penalty_per_kw))


@dataclass(frozen=True)
class Answer:
    x: Vector
    rho: Vector
    multipliers: Vector  # Of the coupling rows.
    least: float  # The optimal cost, from below.


Step: TypeAlias = tuple[Vector, Vector]  # x, and the multipliers u / penalty_sum.


class HardSolver(Protocol):
    def solve_exactly(self, price: Vector, penalty_per_kw: Vector, rhs_kw: Vector) -> Answer | None:
        """Minimise price · (g − base) + penalty_per_kw · ρ. None if the solver failed."""


class SoftSolver(Protocol):
    def solve(
        self, price: Vector, penalty_per_kw: Vector, rhs_kw: Vector, penalty_sum: float
    ) -> Step | None:
        """The same, but coupling rows may overrun by u, which costs |u|² / (2 · penalty_sum)."""
