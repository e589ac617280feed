"""A load written in CVXPY. It is compiled to cones once, and the rounds use only those."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from peakmesh_agent.loads.base import Model, Schedule, Shortfall
from peakmesh_agent.loads.constraints import check_state_name, check_unit
from peakmesh_agent.loads.feasible import minimiser, nearest
from peakmesh_agent.problem.program import Cones, Program, Rows
from peakmesh_protocol.types import Vector

_TOLERANCE = 1e-6  # Of the largest variable.
_WIDENING = 1e-7  # Of the least shortfall: solvers call a set with no interior empty.
_LEAST_SHORTFALL = 1e-5  # Less is a solver's rounding.


class Compiled(Model):
    """The variables are the plug-in's own, a cap on each slot's power, one on the shortfall, and
    then whatever CVXPY adds."""

    def __init__(
        self,
        power_kw: Any,
        power_max_kw: Vector,
        constraints: Sequence[Any],
        states: Mapping[str, Any],
        shortfall: tuple[Any, str] | None,
        uncontrolled_kw: Vector | None,
    ) -> None:
        slots = len(power_max_kw)
        short, unit = shortfall or (cp.Constant(0), "kW")
        _check_shapes({"power_kw": power_kw, **states}, (slots,))
        _check_shapes({"shortfall": short}, ())
        _check_convex(power_kw, short, constraints)
        self._states = {check_state_name(name): state for name, state in states.items()}
        self._power_kw = power_kw
        self._constraints = [*constraints, power_kw <= power_max_kw]
        self._variables = cp.Problem(cp.Minimize(short), self._constraints).variables()
        own = sum(variable.size for variable in self._variables)
        self._own = own
        constrained = {id(variable) for variable in self._variables}
        in_states = {id(variable) for state in states.values() for variable in state.variables()}
        if in_states - constrained:
            raise ValueError("a state has a variable that nothing constrains: remove it")

        cap_kw = cp.Variable(slots)
        most_short = cp.Variable()
        caps = [power_kw == cap_kw if power_kw.is_affine() else power_kw <= cap_kw]
        size, cones = _compile(
            [*self._variables, cap_kw, most_short], [*constraints, *caps, short <= most_short]
        )
        drawing = slice(own, own + slots)  # The columns of cap_kw,
        missing = own + slots  # and that of most_short.
        slot = np.zeros(size, np.intp)
        slot[drawing] = np.arange(slots)
        draw_kw = np.zeros(size)
        draw_kw[drawing] = 1
        upper = np.full(size, np.inf)
        upper[drawing] = power_max_kw
        lower = np.full(size, -np.inf)
        lower[missing] = 0
        program = Program(
            base_kw=np.zeros(slots),
            slot=slot,
            draw_kw=draw_kw,
            lower=lower,
            upper=upper,
            cones=cones,
        )
        best = minimiser(program, np.eye(1, size, missing)[0])
        if best is None:
            raise ValueError(
                "no schedule meets its constraints and power_max_kw: check its keys, or let the "
                "plug-in give a shortfall"
            )
        least = max(float(best[missing]), 0)
        most = least + _WIDENING * max(least, 1)
        self._shortfall = (
            Shortfall(float(f"{least:.6g}"), check_unit(unit)) if least > _LEAST_SHORTFALL else None
        )
        self._constraints.append(short <= most)
        self.program = replace(program, upper=np.where(np.arange(size) == missing, most, upper))
        start = minimiser(self.program, draw_kw)
        if start is None:
            raise ValueError("its power can fall without end: constrain it from below")
        self._start = start
        least_energy_kw = start[drawing]
        self._uncontrolled_kw = least_energy_kw if uncontrolled_kw is None else uncontrolled_kw
        self._largest_kw = float(
            np.abs([power_max_kw, least_energy_kw, self._uncontrolled_kw]).max()
        )

    def schedule(self, x: Vector) -> Schedule:
        if not self._assign(x):
            mended = nearest(self.program, x[: self._own])
            if mended is None or not self._assign(mended):
                self._assign(self._start)
        states = {name: np.array(state.value, float) for name, state in self._states.items()}
        return Schedule(np.array(self._power_kw.value, float), states, self._shortfall)

    def uncontrolled_kw(self) -> Vector:
        return self._uncontrolled_kw

    def start(self) -> Vector:
        return self._start

    def largest_kw(self) -> float:
        return self._largest_kw

    def _assign(self, x: Vector) -> bool:
        """Gives the plug-in's variables these values. False if that breaks a constraint."""
        at = 0
        for variable in self._variables:
            values = x[at : at + variable.size].reshape(variable.shape, order="F")
            variable.project_and_assign(values)
            at += variable.size
        allowed = _TOLERANCE * np.abs(x[:at]).max(initial=1)
        with np.errstate(all="ignore"):  # Outside a function's domain it is NaN, and so breaks.
            return all(np.all(each.violation() <= allowed) for each in self._constraints)


def _check_shapes(expressions: Mapping[str, Any], shape: tuple[int, ...]) -> None:
    for key, expression in expressions.items():
        if not isinstance(expression, cp.Expression) or expression.shape != shape:
            found = getattr(expression, "shape", "no shape")
            raise ValueError(
                f"{key} must be a CVXPY expression of shape {shape}, but is a "
                f"{type(expression).__name__} of {found}"
            )


def _check_convex(power_kw: Any, short: Any, constraints: Sequence[Any]) -> None:
    parts = [("power_kw", power_kw, power_kw.is_convex()), ("shortfall", short, short.is_convex())]
    for number, each in enumerate(constraints, 1):
        if not isinstance(each, cp.Constraint):
            raise ValueError(f"constraint {number} is {each!r:.60}: give a CVXPY constraint")
        parts.append((f"constraint {number}", each, each.is_dcp()))
    for key, part, convex in parts:
        if not convex:
            raise ValueError(
                f"{key} is not convex by CVXPY's rules (DCP), and only a convex load can be "
                f"planned with a proof: rewrite {' '.join(str(part).split()):.120}"
            )


def _compile(variables: list[Any], constraints: list[Any]) -> tuple[int, Cones]:
    """The number of columns, and the cones on them, with these variables' columns first."""
    flat = cp.hstack([cp.vec(variable, order="F") for variable in variables])
    # CVXPY does not say which column is whose, so each entry is given a cost that is its number.
    numbers = np.arange(1.0, flat.size + 1)
    problem = cp.Problem(cp.Minimize(numbers @ flat), constraints)
    if problem.is_mixed_integer():
        raise ValueError("integer and boolean variables are not convex: let them vary freely")
    data = problem.get_problem_data(cp.CLARABEL)[0]
    cost = data["c"]
    dims = data["dims"]
    matrix = data["A"].tocoo()
    order = np.argsort(np.where(cost != 0, cost, np.inf), kind="stable")
    kinds = [
        ("zero", dims.zero),
        ("nonnegative", dims.nonneg),
        *(("second_order", size) for size in dims.soc),
        *[("exponential", 3)] * dims.exp,
        *(("power", exponent) for exponent in dims.p3d),
    ]
    height = dims.zero + dims.nonneg + sum(dims.soc) + 3 * (dims.exp + len(dims.p3d))
    if height != matrix.shape[0] or not np.array_equal(cost[order][: flat.size], numbers):
        raise ValueError(
            "it needs matrix or n-dimensional power cones, or variables with a structure, which "
            "the agents' solver is not set up for: use plain real variables and vector functions"
        )
    if not (np.isfinite(matrix.data).all() and np.isfinite(data["b"]).all()):
        raise ValueError("a constraint holds NaN or infinity: give finite numbers")
    column = np.argsort(order)[matrix.col]
    rows = Rows(
        matrix.row.astype(np.intp), column, matrix.data, np.full(height, -np.inf), data["b"]
    )
    return len(cost), Cones(rows, tuple(kinds))
