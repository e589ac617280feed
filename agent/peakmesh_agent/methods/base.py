"""What the planner needs of a method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from peakmesh_agent.config.solver import Solver
from peakmesh_agent.loads.base import Model
from peakmesh_agent.problem.objective import PEAK_ROW, Objective
from peakmesh_agent.solvers.choice import LocalSolver
from peakmesh_agent.solvers.problem import Problem
from peakmesh_protocol.types import Vector


@dataclass(frozen=True)
class LinkState:
    """What both ends of a link hold. They see values[0], the transfer, with opposite signs."""

    values: Vector  # (the method's variables per link, the objective's rows, slots)
    updates: int = 0  # How many rounds have moved it.

    def mirrored(self) -> "LinkState":
        """As the other end sees it."""
        return LinkState(np.concatenate([-self.values[:1], self.values[1:]]), self.updates)


class Method(ABC):
    """One agent's side of a method that makes neighbours agree on the multipliers μ.

    The `Planner` calls `rescale` and `connect` when an epoch begins. Then in each round it calls
    `solve`, sends `multipliers` and `penalty` to the neighbours, and calls `update` with theirs.
    In a checked round it also reads `x_average` and `multiplier_estimate`. What the agents have
    agreed so far lives on the links, so `links` is all that a later epoch needs to go on from.

    Arrays over links have one row per neighbour, in order of name.
    """

    breaks_ties = False  # Whether a small extra price may be added to the objective's.

    def __init__(self, model: Model, objective: Objective, settings: Solver) -> None:
        self.solver = LocalSolver(Problem(model.program, objective.weight, objective.floored))
        self.x = model.start()  # The latest iterate.
        self.x_average = self.x  # What this round is adopted as. After an exact solve, just x.
        self.multipliers = np.zeros(objective.weight.shape)  # μ, which goes to the neighbours.
        self.multipliers[PEAK_ROW] = objective.penalty_per_kw[PEAK_ROW] / len(objective.price)
        self.multiplier_estimate = self.multipliers  # Our best guess at the fleet's μ.
        self.estimate_weight = 1.0  # Its weight in the fleet's mean.
        self.rho: float | None = None  # Our share of the peak, after an exact solve.
        self.penalty = 1.0  # Our half of each link's ADMM penalty.
        self.fresh_link = LinkState(self._fresh_link_state())
        self._program = model.program
        self._settings = settings
        self._link_state = np.zeros((0, *self.fresh_link.values.shape))
        self._earlier_updates = np.zeros(0)  # Of each link, before `connect`.
        self._new_updates = 0  # Of every link, since then.
        self._solves = 0  # Likewise since then.
        self._cached_objective: Objective | None = None
        self._cached_rhs_kw = objective.allowance

    def connect(self, links: list[LinkState], penalties: list[float]) -> None:
        """Go on from these links, whose other ends have sent these penalties."""
        shape = (len(links), *self.fresh_link.values.shape)
        self._link_state = np.array([link.values for link in links]).reshape(shape)
        self._earlier_updates = np.array([link.updates for link in links], dtype=float)
        self._new_updates = 0
        self._solves = 0

    def links(self) -> list[LinkState]:
        return [
            LinkState(values.copy(), int(updates) + self._new_updates)
            for values, updates in zip(self._link_state, self._earlier_updates, strict=True)
        ]

    def _solve_exactly(self, objective: Objective, penalty_per_kw: Vector, rhs_kw: Vector) -> None:
        """Solves with hard coupling rows. If no solver can, the last iterate stays."""
        answer = self.solver.solve_exactly(objective.price, penalty_per_kw, rhs_kw)
        if answer is None:
            return
        self.x = answer.x
        self.x_average = answer.x
        self.rho = float(answer.rho[PEAK_ROW] + objective.allowance[PEAK_ROW, 0])
        self.multipliers = objective.trimmed(answer.multipliers)

    def _rhs_kw(self, objective: Objective) -> Vector:
        """The coupling rows' right-hand side before transfers: allowance less our fixed power."""
        if objective is not self._cached_objective:
            self._cached_objective = objective
            self._cached_rhs_kw = objective.allowance - objective.weight * self._program.base_kw
        return self._cached_rhs_kw

    def rescale(self, scale_kw: float, degree: int) -> None:  # noqa: B027
        """Learn the size of the fleet's loads. Call it only just before `penalty` is sent."""

    @abstractmethod
    def _fresh_link_state(self) -> Vector:
        """The `values` of a link that has no past."""

    @abstractmethod
    def solve(self, objective: Objective) -> None:
        """One round's local step, for our own share of the objective."""

    @abstractmethod
    def update(self, theirs: Vector, penalties: list[float]) -> None:
        """Move the links, given each neighbour's μ and penalty of the same round."""
