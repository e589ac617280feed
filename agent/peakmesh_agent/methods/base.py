"""What the planner needs of a method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from peakmesh_agent.config.solver import Solver
from peakmesh_agent.loads.base import Model
from peakmesh_agent.methods.local_problem import LocalProblem
from peakmesh_agent.problem.objective import Objective
from peakmesh_protocol.types import Vector


@dataclass(frozen=True)
class LinkState:
    """What both ends of a link hold. They see values[0], the transfer, with opposite signs."""

    values: Vector  # (the method's variables per link, the objective's rows)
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

    def __init__(
        self, model: Model, flow_weights: Vector, objective: Objective, settings: Solver
    ) -> None:
        self.model = model
        self._local = LocalProblem(model.program, flow_weights, objective)
        self.x = model.start()  # The latest iterate.
        self.x_average = self.x  # What this round is adopted as. After an exact solve, just x.
        self.multipliers = objective.first_multipliers()  # μ, which goes to the neighbours.
        self.multiplier_estimate = self.multipliers  # Our best guess at the fleet's μ.
        self.estimate_weight = 1.0  # Its weight in the fleet's mean.
        self.rho: float | None = (
            None  # Our share of the first constraint's peak, if solved exactly.
        )
        self.penalty = 1.0  # Our half of each link's ADMM penalty.
        self.fresh_link = LinkState(self._fresh_link_state())
        self._flow_weights = flow_weights
        self._settings = settings
        self._link_state = np.zeros((0, *self.fresh_link.values.shape))
        self._earlier_updates = np.zeros(0)  # Of each link, before `connect`.
        self._new_updates = 0  # Of every link, since then.
        self._solves = 0  # Likewise since then.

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

    def use_model(self, model: Model, x: Vector, objective: Objective) -> None:
        """Go on from this x of another model of the same load."""
        if model is not self.model:
            self.model = model
            self._local = LocalProblem(model.program, self._flow_weights, objective)
            self.x = x
            self.x_average = x

    def forget_iterates(self) -> None:
        """The objective is now another, so the running averages begin again."""
        self._solves = 0

    def _solve_exactly(
        self, objective: Objective, rhs_kw: Vector, highest_price: float = np.inf
    ) -> None:
        """Solves with hard coupling rows. If no solver can, the last iterate stays."""
        answer = self._local.solve_exactly(rhs_kw, highest_price)
        if answer is None:
            return
        self.x = answer.x
        self.x_average = answer.x
        self.rho = float(answer.rho[0] + objective.allowance[0])
        self.multipliers = answer.multipliers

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
