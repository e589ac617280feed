"""One load's step under the coupling constraints, with as few of them in its solver as can be."""

import numpy as np

from peakmesh_agent.methods.waste import WasteToll
from peakmesh_agent.problem.objective import Objective
from peakmesh_agent.problem.program import Program
from peakmesh_agent.solvers.choice import LocalSolver
from peakmesh_agent.solvers.problem import Answer, Problem, joined_slack
from peakmesh_protocol.types import Vector


class LocalProblem:
    """The solver holds only the constraints that this load's x has a say in, once they bind.

    The multipliers of the rest, such as other circuits, follow from a projection. So the work of
    a solve grows with the circuits that the load is behind. Call `use` before the other methods.
    """

    def __init__(self, program: Program, flow_weights: Vector, objective: Objective) -> None:
        self._program = program
        self._flow_weights = flow_weights
        self._objective = objective
        self._own = [k for k, rows in enumerate(objective.constraints) if flow_weights[rows.flow]]
        movable = self._own if program.size else []
        self._waiting = [k for k in movable if objective.constraints[k].seldom_binds]
        self._held = sorted({*movable} - {*self._waiting})  # By the solver.
        self._held_rows = np.zeros(0, np.intp)
        self._slack_price = np.zeros(0)
        self._solver: LocalSolver | None = None
        self._solver_key: tuple[list[int], bytes] = ([], b"")  # What the solver was built for.
        minds_export = any(objective.constraints[k].weight.min() < 0 for k in self._own)
        self._toll = WasteToll(program) if minds_export and WasteToll.suits(program) else None
        self.rhs_kw = objective.allowance  # Before transfers: the allowance less our fixed power.
        self._prepare()

    def use(self, objective: Objective) -> None:
        if objective is not self._objective:
            self._objective = objective
            self._prepare()

    def solve(self, rhs_kw: Vector, penalty_sum: float, x: Vector) -> tuple[Vector | None, Vector]:
        """With soft rows: the new x, or None if it stays, and the multipliers."""
        objective = self._objective
        if self._solver is None:
            return None, objective.project(rhs_kw / -penalty_sum)
        holds_all = len(self._held_rows) == len(rhs_kw)
        held_rhs_kw = rhs_kw if holds_all else rhs_kw[self._held_rows]
        step = self._solver.solve(self._price(), self._slack_price, held_rhs_kw, penalty_sum)
        if step is None:  # No solver could help, so it is as if the load were fixed at x.
            overrun_kw = self._rows_kw(self._own, self._flexible_kw(x)) - rhs_kw
            return None, objective.project(overrun_kw / penalty_sum)
        x, held_multipliers = step
        if self._toll:
            self._toll.observe(x, objective.price)
        if holds_all:
            return x, objective.trimmed(held_multipliers)
        overrun_kw = self._rows_kw(self._waiting, self._flexible_kw(x)) - rhs_kw
        if self._hold([k for k in self._waiting if overrun_kw[objective.rows[k]].max() > 0]):
            return self.solve(rhs_kw, penalty_sum, x)
        multipliers = objective.project(overrun_kw / penalty_sum)
        multipliers[self._held_rows] = held_multipliers
        return x, objective.trimmed(multipliers)

    def solve_exactly(self, rhs_kw: Vector, highest_price: float = np.inf) -> Answer | None:
        """With hard rows. No slack costs more than `highest_price`."""
        objective = self._objective
        self._hold([k for k in self._own if k not in self._held])
        assert self._solver is not None
        prices = self._slack_price.clip(0, highest_price)
        answer = self._solver.solve_exactly(self._price(), prices, rhs_kw[self._held_rows])
        if answer is None:
            return None
        if self._toll:
            self._toll.observe(answer.x, objective.price)
        multipliers = np.zeros(len(rhs_kw))
        for k, limit in objective.limits.items():
            tightest = objective.rows[k].start + rhs_kw[objective.rows[k]].argmin()
            if rhs_kw[tightest] < 0:  # Of a circuit that we are not behind: all goes on one row.
                multipliers[tightest] = min(limit.price, highest_price)
        multipliers[self._held_rows] = answer.multipliers
        return Answer(answer.x, answer.rho, objective.trimmed(multipliers), answer.least)

    def _price(self) -> Vector:
        price = self._objective.price
        return self._toll.added_to(price) if self._toll else price

    def _hold(self, constraints: list[int]) -> bool:
        """For good, as each change means a new solver. False if there were none."""
        if not constraints:
            return False
        self._held = sorted({*self._held, *constraints})
        self._waiting = [k for k in self._waiting if k not in self._held]
        self._prepare()
        return True

    def _prepare(self) -> None:
        objective = self._objective
        self.rhs_kw = objective.allowance - self._rows_kw(self._own, self._program.base_kw)
        hard = {k for k, rows in enumerate(objective.constraints) if not rows.projects_exactly}
        self._held = sorted({*self._held, *hard})
        self._waiting = [k for k in self._waiting if k not in hard]
        if not self._held:
            return
        held = [objective.constraints[k] for k in self._held]
        slack = joined_slack(held)
        self._slack_price = slack.price
        key = (self._held, slack.upper.tobytes())
        if key != self._solver_key:
            self._solver_key = key
            self._solver = LocalSolver(Problem.of(self._program, held, self._flow_weights))
            all_rows = np.arange(len(self.rhs_kw))
            self._held_rows = np.concatenate([all_rows[objective.rows[k]] for k in self._held])

    def _flexible_kw(self, x: Vector) -> Vector:
        return self._program.power_kw(x) - self._program.base_kw

    def _rows_kw(self, constraints: list[int], power_kw: Vector) -> Vector:
        """What this power of ours adds to these constraints' rows, with 0 for all other rows."""
        objective = self._objective
        rows_kw = np.zeros(len(objective.allowance))
        for k in constraints:
            constraint = objective.constraints[k]
            flow_kw = self._flow_weights[constraint.flow] * power_kw
            rows_kw[objective.rows[k]] = constraint.rows_kw(flow_kw)
        return rows_kw
