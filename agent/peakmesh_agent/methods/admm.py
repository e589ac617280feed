"""Dual consensus ADMM. docs/methods.md gives its steps and explains the constants."""

import numpy as np

from peakmesh_agent.config.solver import Solver
from peakmesh_agent.loads.base import Model
from peakmesh_agent.methods.base import LinkState, Method
from peakmesh_agent.problem.objective import Objective
from peakmesh_protocol.types import Vector

RELAXATION = 1.6  # α
PENALTY = 0.03  # c per slot and kW, on a graph of degree 4.
AVERAGING = 12  # `x_average` covers about the last 1/AVERAGING of the rounds.
FIXED_LOAD_SHARE = 0.3  # Of the penalty, for a load that cannot move: it only adds inertia.

# What `Admm._links` holds for each link: (t, m), which are its state, and then μ and μⱼ.
_STATE = slice(0, 2)
_OUR_MULTIPLIERS = 2
_THEIR_MULTIPLIERS = 3
_VECTORS_PER_LINK = 4


class Admm(Method):
    """Each link keeps a transfer t and a midpoint m, and has a penalty c.

    w = 2·Σc        z = Σ (2·c·m − t)
    minimise ρ + |u|²/(2w)  subject to  x ∈ X,  g(x) + z − ρ ≤ u        μ = max(u, 0)/w
    t += α·c·(μ − μⱼ)       m += α·((μ + μⱼ)/2 − m)
    """

    breaks_ties = True

    def __init__(
        self, model: Model, flow_weights: Vector, objective: Objective, settings: Solver
    ) -> None:
        super().__init__(model, flow_weights, objective, settings)
        self._base_penalty = 1.0  # Before the degree is allowed for.
        # Both steps are linear in (t, m, μ, μⱼ), so each is one product for all links at once.
        self._links = np.zeros((0, _VECTORS_PER_LINK, self.multipliers.size))
        self._z_coefficients = np.zeros(0)
        self._update_matrices = np.zeros(0)
        self._penalty_sum = 0.0  # w
        # Our penalty and the neighbours', as those three were last worked out from.
        self._penalties: tuple[float, list[float]] = (self.penalty, [])

    def _fresh_link_state(self) -> Vector:
        return np.array([np.zeros_like(self.multipliers), self.multipliers])

    def rescale(self, scale_kw: float, degree: int) -> None:
        self._base_penalty = PENALTY * len(self.model.program.base_kw) * scale_kw
        share = 1 if self.model.program.size else FIXED_LOAD_SHARE
        # Divided by the degree, or a hub could hardly move.
        self.penalty = 2 * self._base_penalty / max(degree, 1) * share

    def links(self) -> list[LinkState]:
        self._link_state = self._links[:, _STATE].reshape(self._link_state.shape)
        return super().links()

    def connect(self, links: list[LinkState], penalties: list[float]) -> None:
        super().connect(links, penalties)
        self._links = np.zeros((len(links), _VECTORS_PER_LINK, self.multipliers.size))
        state = self._links[:, _STATE]
        state[:] = self._link_state.reshape(state.shape)
        self._set_coefficients(penalties)

    def solve(self, objective: Objective) -> None:
        self._local.use(objective)
        if not len(self._links):  # With nobody to agree with, the local problem is the whole.
            self._solve_exactly(objective, self._local.rhs_kw)
            self.multiplier_estimate = self.multipliers
            return
        z = self._z_coefficients.dot(self._links.reshape(len(self._z_coefficients), -1))
        self._solves += 1
        self.estimate_weight = self._penalty_sum / self._base_penalty
        x, self.multipliers = self._local.solve(self._local.rhs_kw - z, self._penalty_sum, self.x)
        self.multiplier_estimate = self.multipliers
        if x is not None:
            self.x = x
            # Iterates circle the optimum; their average is feasible too, and much nearer.
            weight = min(1, AVERAGING / self._solves)
            self.x_average = self.x_average + weight * (x - self.x_average)

    def update(self, theirs: Vector, penalties: list[float]) -> None:
        links = self._links
        links[:, _OUR_MULTIPLIERS] = self.multipliers
        links[:, _THEIR_MULTIPLIERS] = theirs
        links[:, _STATE] = self._update_matrices @ links
        self._new_updates += 1
        if (self.penalty, penalties) != self._penalties:
            self._set_coefficients(penalties)

    def _set_coefficients(self, penalties: list[float]) -> None:
        """Writes the class's equations as coefficients of each link's (t, m, μ, μⱼ)."""
        self._penalties = (self.penalty, penalties)
        link_penalties = [self.penalty + theirs for theirs in penalties]
        self._penalty_sum = 2 * sum(link_penalties)
        self._z_coefficients = np.array([(-1, 2 * c, 0, 0) for c in link_penalties]).ravel()
        alpha = RELAXATION
        midpoint_row = (0, 1 - alpha, alpha / 2, alpha / 2)
        transfer_rows = [(1, 0, alpha * c, -alpha * c) for c in link_penalties]
        self._update_matrices = np.array([(row, midpoint_row) for row in transfer_rows])
