"""Dual consensus ADMM. docs/methods.md gives its steps and explains the constants."""

import numpy as np

from peakmesh_agent.config.solver import Solver
from peakmesh_agent.loads.base import Model
from peakmesh_agent.methods.base import LinkState, Method
from peakmesh_agent.problem.objective import Objective
from peakmesh_protocol.types import Vector

RELAXATION = 1.6  # α
PENALTY = 0.06  # c per slot and kW, on a graph of degree 4.
AVERAGING = 17  # Each of the two averages of x covers about the last 1/AVERAGING of the rounds.
FIXED_LOAD_SHARE = 0.3  # Of the penalty, for a load that cannot move: it only adds inertia.
TRANSFER_LEAD = 0.17  # β. On a bipartite graph the rounds diverge from 0.2 on.
MIDPOINT_LAG = 0.035  # δ
SMOOTHING = 0.35  # γ

# What `Admm._links` holds for each link: (t, m), which both ends share, (t̄, m̄), and μ and μⱼ.
_STATE = slice(0, 2)
_SMOOTHED = slice(2, 4)
_UPDATED = slice(0, 4)
_OUR_MULTIPLIERS = 4
_THEIR_MULTIPLIERS = 5
_VECTORS_PER_LINK = 6

# The equations of `Admm` as coefficients of those six: a fixed part, and a part to multiply by c.
_Z = np.array([-1 - TRANSFER_LEAD, 0, TRANSFER_LEAD, 0, 0, 0])
_Z_PER_PENALTY = 2 * np.array([0, 1 - MIDPOINT_LAG, 0, MIDPOINT_LAG, 0, 0])
_UPDATE = np.array(
    [
        [1, 0, 0, 0, 0, 0],
        [0, 1 - RELAXATION, 0, 0, RELAXATION / 2, RELAXATION / 2],
        [SMOOTHING, 0, 1 - SMOOTHING, 0, 0, 0],
        [0, SMOOTHING, 0, 1 - SMOOTHING, 0, 0],
    ]
)
_UPDATE_PER_PENALTY = np.outer([1, 0, 0, 0], [0, 0, 0, 0, RELAXATION, -RELAXATION])


class Admm(Method):
    """Each link keeps a transfer t and a midpoint m, and has a penalty c.

    w = 2·Σc        z = Σ (2·c·m − t)
    minimise ρ + |u|²/(2w)  subject to  x ∈ X,  g(x) + z − ρ ≤ u        μ = max(u, 0)/w
    t += α·c·(μ − μⱼ)       m += α·((μ + μⱼ)/2 − m)

    These iterates circle the optimum. To damp that, z takes t + β·(t − t̄) for t, and m − δ·(m − m̄)
    for m, where t̄ and m̄ follow t and m at the rate γ. That leaves the fixed points as they are, and
    the other end of a link need not do the same.
    """

    breaks_ties = True

    def __init__(
        self, model: Model, flow_weights: Vector, objective: Objective, settings: Solver
    ) -> None:
        super().__init__(model, flow_weights, objective, settings)
        self._x_smoothed = self.x  # The first average, of which `x_average` is the average.
        self._base_penalty = 1.0  # Before the degree is allowed for.
        # Both steps are linear in a link's vectors, so each is one product for all links at once.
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
        self._links[:, _SMOOTHED] = state
        self._set_coefficients(penalties)

    def use_model(self, model: Model, x: Vector, objective: Objective) -> None:
        super().use_model(model, x, objective)
        self._x_smoothed = self.x_average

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
            self._average(x)

    def _average(self, x: Vector) -> None:
        """An average of the iterates is feasible too, and much nearer to the optimum."""
        weight = AVERAGING / self._solves
        if weight >= 1:
            self._x_smoothed = self.x_average = x
        else:
            self._x_smoothed = self._x_smoothed + weight * (x - self._x_smoothed)
            self.x_average = self.x_average + weight * (self._x_smoothed - self.x_average)

    def update(self, theirs: Vector, penalties: list[float]) -> None:
        links = self._links
        links[:, _OUR_MULTIPLIERS] = self.multipliers
        links[:, _THEIR_MULTIPLIERS] = theirs
        links[:, _UPDATED] = self._update_matrices @ links
        self._new_updates += 1
        if (self.penalty, penalties) != self._penalties:
            self._set_coefficients(penalties)

    def _set_coefficients(self, penalties: list[float]) -> None:
        """Puts each link's c into the class's equations."""
        self._penalties = (self.penalty, penalties)
        link_penalties = [self.penalty + theirs for theirs in penalties]
        self._penalty_sum = 2 * sum(link_penalties)
        c = np.array(link_penalties)[:, None]
        self._z_coefficients = (_Z + c * _Z_PER_PENALTY).ravel()
        self._update_matrices = _UPDATE + c[:, None] * _UPDATE_PER_PENALTY
