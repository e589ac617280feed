"""daqp: an active-set method that starts from the last round's answer."""

from weakref import WeakValueDictionary

import daqp
import numpy as np

from peakmesh_agent.solvers.problem import Problem, Step
from peakmesh_protocol.types import Vector

_PROXIMAL = 1e-3  # Pulls towards the last answer, which makes the problem strictly convex.
_SOFT = 8  # daqp's flag for a row that may be violated, at a quadratic cost.
_HUGE = 1e30  # Its infinity.

_identities: WeakValueDictionary[int, Vector] = WeakValueDictionary()  # By size.


class DenseSolver:
    """The objective is scaled so that its Hessian is the identity, whatever `penalty_sum` is."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._own_size = problem.program.size
        matrix, lower, self._upper = _dense_constraints(problem)
        soft = slice(-len(problem.coupled), None)
        self._rhs_kw = self._upper[soft]  # A view, to write through.
        sense = np.zeros(len(lower), np.intc)
        sense[soft] = _SOFT
        self._last = np.zeros(problem.size)
        self._cost = np.zeros(problem.size)
        self._price: Vector | None = None  # With the next, what `_cost` was worked out from.
        self._penalty_sum = 0.0
        self._model = daqp.Model()
        self._model.settings = {"rho_soft": _PROXIMAL}
        status, _ = self._model.setup(
            _identity(problem.size), self._last, matrix, self._upper, lower, sense
        )
        self._ready = status >= 0
        if self._ready:
            self._model.soft_weights(rho_u=np.full(len(lower), _PROXIMAL))

    def solve(
        self, price: Vector, penalty_per_kw: Vector, rhs_kw: Vector, penalty_sum: float
    ) -> Step | None:
        if price is not self._price or penalty_sum != self._penalty_sum:  # They seldom change.
            self._price = price
            self._penalty_sum = penalty_sum
            self._cost = self._problem.cost(price, penalty_per_kw) * (penalty_sum / _PROXIMAL)
        self._rhs_kw[:] = rhs_kw
        if not self._ready:
            return None
        status = self._model.update(f=self._cost - self._last, bupper=self._upper)
        if status < 0:
            return None
        answer, _, status, info = self._model.solve()
        if status <= 0:
            return None
        self._last = answer
        multipliers = info["lam"][-rhs_kw.size :] * (_PROXIMAL / penalty_sum)
        return answer[: self._own_size], multipliers


def _identity(size: int) -> Vector:
    """daqp keeps hold of the Hessian, so the solvers of one process share it."""
    identity = _identities.get(size)
    if identity is None:
        identity = _identities[size] = np.eye(size)
    return identity


def _dense_constraints(problem: Problem) -> tuple[Vector, Vector, Vector]:
    """The load's own rows and then the coupling rows, with bounds for variables and then rows."""
    own, lower, upper = problem.program.dense_rows()
    coupling = problem.coupling()
    matrix = np.zeros((len(own) + len(coupling), problem.size))
    matrix[: len(own), : problem.program.size] = own
    matrix[len(own) :] = coupling.dense(problem.size)
    return (
        matrix,
        np.maximum(np.concatenate((problem.lower, lower, coupling.lower)), -_HUGE),
        np.minimum(np.concatenate((problem.upper, upper, coupling.upper)), _HUGE),
    )
