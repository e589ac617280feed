"""The distributed duality-based peak minimisation of Notarnicola, Franceschelli, Notarstefano."""

import numpy as np

from peakmesh_agent.config.solver import Solver
from peakmesh_agent.loads.base import Model
from peakmesh_agent.methods.base import Method
from peakmesh_agent.problem.coupling import EveryRow, HighestRow
from peakmesh_agent.problem.objective import Objective
from peakmesh_protocol.types import Vector

_LIMIT_PENALTY = 3.0  # A subgradient step grows with the multipliers, so keep them modest.
_STEP_PER_KW = 1.5  # Of the fleet's `scale_kw`.
_LEAST_PRICE = 1e-3
_AVERAGING = 4  # The estimate of μ covers about the last 1/_AVERAGING of the rounds.


class Ddpm(Method):
    """The paper's two steps. A link's transfer is λᵢⱼ − λⱼᵢ.

        minimise ρ  subject to  x ∈ X,  g(x) + Σ (λᵢⱼ − λⱼᵢ) ≤ ρ,  with multipliers μ
        λᵢⱼ −= γ(t)·(μᵢ − μⱼ)

    Both ends of a link can compute both of its λ, so gathering λⱼᵢ needs no message of its own.
    """

    def __init__(
        self, model: Model, flow_weights: Vector, objective: Objective, settings: Solver
    ) -> None:
        super().__init__(model, flow_weights, objective, settings)
        self._row_steps = _row_steps(objective)
        self._scales_steps = not objective.is_format_1

    def rescale(self, scale_kw: float, degree: int) -> None:
        """A link's step is multiplied by the mean `penalty` of its ends: 1 in the paper."""
        if self._scales_steps:
            self.penalty = _STEP_PER_KW * scale_kw

    def _fresh_link_state(self) -> Vector:
        return np.zeros((1, *self.multipliers.shape))

    def solve(self, objective: Objective) -> None:
        self._local.use(objective)
        rhs_kw = self._local.rhs_kw - self._link_state[:, 0].sum(axis=0)
        self._solve_exactly(objective, rhs_kw, _LIMIT_PENALTY)
        self._solves += 1
        # A single round's μ jumps between vertices, which makes for a poor lower bound.
        weight = min(1, _AVERAGING / self._solves)
        change = self.multipliers - self.multiplier_estimate
        self.multiplier_estimate = self.multiplier_estimate + weight * change

    def update(self, theirs: Vector, penalties: list[float]) -> None:
        self._new_updates += 1
        updates = self._earlier_updates + self._new_updates  # t
        step = self._settings.step_scale * updates**-self._settings.step_decay  # γ(t)
        if self._scales_steps:
            step = step * (self.penalty + np.array(penalties)) / 2
        self._link_state[:, 0] -= 2 * step[:, None] * self._row_steps * (self.multipliers - theirs)


def _row_steps(objective: Objective) -> Vector:
    """The paper's multipliers reach 1. Where a charge keeps them lower, their steps are longer."""
    steps = np.ones(len(objective.allowance))
    charges = [k for k in range(len(objective.constraints)) if k not in objective.limits]
    for k in charges:
        constraint = objective.constraints[k]
        if isinstance(constraint, EveryRow):
            steps[objective.rows[k]] = 1 / constraint.prices.clip(min=_LEAST_PRICE)
        elif isinstance(constraint, HighestRow) and not objective.is_format_1:
            steps[objective.rows[k]] = 1 / max(constraint.price, _LEAST_PRICE)
    return steps
