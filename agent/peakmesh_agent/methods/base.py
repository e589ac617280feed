"""What the planner needs of a method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from peakmesh_agent.config.solver import Solver
from peakmesh_agent.loads.base import Model
from peakmesh_agent.problem.objective import Objective
from peakmesh_agent.solvers.choice import LocalSolver
from peakmesh_agent.solvers.problem import Problem
from peakmesh_protocol.types import Vector


@dataclass(frozen=True)
class LinkState:
    """What both ends of a link hold. They see plane 0, the transfer, with opposite signs."""

    planes: Vector  # (planes, rows of the goal, slots)
    updates: int = 0

    def mirrored(self) -> "LinkState":
        return LinkState(np.concatenate([-self.planes[:1], self.planes[1:]]), self.updates)


class Method(ABC):
    """Arrays over links have one row per neighbour, in order of name."""

    breaks_ties = False  # Whether a small extra price may be added to the goal's.

    def __init__(self, model: Model, objective: Objective, settings: Solver) -> None:
        self._program, self._settings = model.program, settings
        self.solver = LocalSolver(Problem(model.program, objective.weight, objective.floored))
        self._spare_of: tuple[Objective | None, Vector] = None, objective.allowance
        self.x = model.start()  # The latest iterate.
        self.offer = self.x  # The x that this round would be adopted as.
        self.multipliers = np.zeros(objective.weight.shape)  # μ, which goes to the neighbours.
        self.multipliers[0] = objective.penalty_per_kw[0] / len(objective.price)
        self.estimate = self.multipliers  # Our best guess at the fleet's μ.
        self.influence = 1.0  # Its weight in the fleet's mean.
        self.rho: float | None = None
        self.penalty = 1.0
        self.fresh_link = LinkState(self._fresh_planes())
        self.connect([], [])

    def connect(self, links: list[LinkState], penalties: list[float]) -> None:
        shape = (len(links), *self.fresh_link.planes.shape)
        self._planes = np.array([link.planes for link in links]).reshape(shape)
        self._updates = np.array([link.updates for link in links], dtype=float)
        self._rounds = self._moves = 0  # Solves and updates since then.

    def links(self) -> list[LinkState]:
        return [
            LinkState(planes.copy(), int(updates) + self._moves)
            for planes, updates in zip(self._planes, self._updates, strict=True)
        ]

    def _solve_exactly(self, objective: Objective, penalty_per_kw: Vector, rhs_kw: Vector) -> None:
        if (
            answer := self.solver.solve_exactly(objective.price, penalty_per_kw, rhs_kw)
        ) is not None:
            self.offer = self.x = answer.x
            self.rho = float(answer.rho[0] + objective.allowance[0, 0])
            self.multipliers = objective.trimmed(answer.multipliers)

    def _spare(self, objective: Objective) -> Vector:
        """What the goal allows beyond our fixed power."""
        if objective is not self._spare_of[0]:
            self._spare_of = (
                objective,
                objective.allowance - objective.weight * self._program.base_kw,
            )
        return self._spare_of[1]

    def rescale(self, scale_kw: float, degree: int) -> None:  # noqa: B027
        """Learn the size of the fleet's loads. Call it only just before `penalty` is sent."""

    @abstractmethod
    def _fresh_planes(self) -> Vector: ...

    @abstractmethod
    def solve(self, objective: Objective) -> None:
        """One round's local step, for our own share of the goal."""

    @abstractmethod
    def update(self, theirs: Vector, penalties: list[float]) -> None:
        """Move the links, given each neighbour's μ and penalty of the same round."""
