"""A load's part of the fleet's problem, and what a solver of it offers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self, TypeAlias

import numpy as np

from peakmesh_agent.problem.coupling import CouplingConstraint, Slack
from peakmesh_agent.problem.program import Program, Rows
from peakmesh_protocol.types import Vector


def coupled_rows(
    program: Program, constraints: Sequence[CouplingConstraint], flow_weights: Vector
) -> Rows:
    """What x adds to the constraints' rows, for a load with this share in each flow."""
    drawing = np.flatnonzero(program.draw_kw)
    by_slot = drawing[np.argsort(program.slot[drawing], kind="stable")]
    in_slot = np.bincount(program.slot[drawing], minlength=len(program.base_kw))
    first_in_slot = np.cumsum(in_slot) - in_slot
    parts = []
    for constraint in constraints:
        share = flow_weights[constraint.flow]
        counts = in_slot[constraint.slot] * bool(share)
        entry = np.arange(len(counts)).repeat(counts)  # Once for each variable of its slot.
        rank = np.arange(len(entry)) - (np.cumsum(counts) - counts)[entry]
        column = by_slot[first_in_slot[constraint.slot[entry]] + rank]
        value = share * constraint.weight[entry] * program.draw_kw[column]
        zeros = np.zeros(len(constraint.allowance))
        parts.append(Rows(constraint.row[entry], column, value, zeros - np.inf, zeros))
    return Rows.stack(*parts)


def joined_slack(constraints: Sequence[CouplingConstraint]) -> Slack:
    if len(constraints) == 1:
        return constraints[0].slack
    first_rows = np.cumsum([0, *(len(constraint.allowance) for constraint in constraints)])
    return Slack.join([constraint.slack for constraint in constraints], first_rows.tolist())


@dataclass(frozen=True)
class Problem:
    """Variables (x, ρ), with x in the program's set, and the rows `coupled`·x − B·ρ ≤ rhs_kw."""

    program: Program
    coupled: Rows
    slack: Slack

    @classmethod
    def of(
        cls, program: Program, constraints: Sequence[CouplingConstraint], flow_weights: Vector
    ) -> Self:
        rows = coupled_rows(program, constraints, flow_weights)
        return cls(program, rows, joined_slack(constraints))

    @property
    def size(self) -> int:
        return self.program.size + len(self.slack.price)

    @property
    def lower(self) -> Vector:
        return np.append(self.program.lower, self.slack.lower)

    @property
    def upper(self) -> Vector:
        return np.append(self.program.upper, self.slack.upper)

    def lifted(self) -> "Problem":
        return replace(self, program=self.program.lifted())

    def coupling(self) -> Rows:
        """The coupling rows in x and ρ, with 0 on the right."""
        return replace(
            self.coupled,
            row=np.r_[self.coupled.row, self.slack.row],
            column=np.r_[self.coupled.column, self.program.size + self.slack.column],
            value=np.r_[self.coupled.value, -self.slack.value],
        )

    def rows(self) -> Rows:
        """The load's own rows, then the coupling rows. Only for a lifted problem."""
        return Rows.stack(self.program.rows, self.coupling())

    def cost(self, price: Vector, penalty_per_kw: Vector) -> Vector:
        """`price` may have two rows: for variables that draw, and for those that feed in."""
        program = self.program
        prices = price[..., program.slot]
        if price.ndim == 2:
            prices = np.where(program.draw_kw > 0, prices[0], prices[1])
        return np.concatenate((prices * program.draw_kw, penalty_per_kw))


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
