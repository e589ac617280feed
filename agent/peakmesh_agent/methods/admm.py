"""Dual consensus ADMM. docs/methods.md derives it and explains the constants."""

import numpy as np

from peakmesh_agent.methods.base import LinkState, Method
from peakmesh_agent.problem.objective import Objective
from peakmesh_protocol.types import Vector

RELAXATION = 1.6  # α
PENALTY = 0.03  # c per slot and kW, on a graph of degree 4.
MEMORY = 12  # The offer averages about the last 1/MEMORY of the rounds.
RIGID = 0.3  # A load that cannot move has this much of the penalty, or it only adds inertia.


class Admm(Method):
    """Each link keeps a transfer t and a midpoint m, and has a penalty c.

    w = 2·Σc        z = Σ (2·c·m − t)
    minimise ρ + |u|²/(2w)  subject to  x ∈ X,  g(x) + z − ρ ≤ u        μ = max(u, 0)/w
    t += α·c·(μ − μⱼ)       m += α·((μ + μⱼ)/2 − m)
    """

    breaks_ties = True

    def _fresh_planes(self) -> Vector:
        return np.array([np.zeros_like(self.multipliers), self.multipliers])

    def rescale(self, scale_kw: float, degree: int) -> None:
        # Divided by the degree, or a hub could hardly move.
        self._unit = PENALTY * len(self._program.base_kw) * scale_kw
        self.penalty = 2 * self._unit / max(degree, 1) * (1 if self._program.size else RIGID)

    def links(self) -> list[LinkState]:
        self._planes = self._links[:, :2].reshape(self._planes.shape)
        return super().links()

    def connect(self, links: list[LinkState], penalties: list[float]) -> None:
        super().connect(links, penalties)
        # Per link (t, m, μ, μⱼ), so that one product moves every link.
        self._links = np.zeros((len(links), 4, self.multipliers.size))
        self._links[:, :2] = self._planes.reshape(len(links), 2, self.multipliers.size)
        self._weigh(penalties)

    def solve(self, objective: Objective) -> None:
        if not len(self._links):  # With nobody to agree with, the local problem is the whole.
            self._solve_exactly(objective, objective.penalty_per_kw, self._spare(objective))
            self.estimate = self.multipliers
            return
        penalty_sum, pull = (
            self._penalty_sum,
            self._pull.dot(self._links.reshape(len(self._pull), -1)),
        )
        rhs_kw = self._spare(objective) - pull.reshape(objective.weight.shape)
        self._rounds += 1
        self.influence = penalty_sum / self._unit
        if self._program.size and (
            solved := self.solver.solve(
                objective.price, objective.penalty_per_kw, rhs_kw, penalty_sum
            )
        ):
            self.x, multipliers = solved
            self.estimate = self.multipliers = objective.trimmed(multipliers)
            # Iterates circle the optimum; their average is feasible too, and much nearer.
            self.offer = self.offer + min(1, MEMORY / self._rounds) * (self.x - self.offer)
            return
        if self._program.size:  # No solver could help, so we stay as we are.
            rhs_kw = rhs_kw - objective.weight * (
                self._program.power_kw(self.x) - self._program.base_kw
            )
        self.estimate = self.multipliers = objective.multipliers(rhs_kw / -penalty_sum)

    def update(self, theirs: Vector, penalties: list[float]) -> None:
        links = self._links
        links[:, 2], links[:, 3] = self.multipliers.ravel(), theirs.reshape(len(links), -1)
        links[:, :2] = self._step @ links
        self._moves += 1
        if (self.penalty, penalties) != self._penalties:
            self._weigh(penalties)

    def _weigh(self, penalties: list[float]) -> None:
        self._penalties = self.penalty, penalties
        c, a = [self.penalty + theirs for theirs in penalties], RELAXATION
        self._penalty_sum = 2 * sum(c)
        self._pull = np.array([(-1, 2 * each, 0, 0) for each in c]).ravel()
        self._step = np.array(
            [((1, 0, a * each, -a * each), (0, 1 - a, a / 2, a / 2)) for each in c]
        )
