"""The root's search for a good plan under a bill that is not convex."""

import math
from dataclasses import replace

import numpy as np

from peakmesh_agent.negotiation.proof import Candidate
from peakmesh_agent.negotiation.sums import FleetTotals
from peakmesh_agent.problem.nonconvex import Trial
from peakmesh_agent.problem.objective import Objective
from peakmesh_protocol.types import Vector

_MOST_TRIALS = 24
_EXPORTING_KW = 1e-3


class TrialSearch:
    """Picks one convex stand-in after another, and keeps the plan with the lowest true bill.

    The first stand-in lies under the true bill everywhere, so its lower bound holds for the bill.
    Later ones price each dear slot by its direction in the best plan so far, and hold each stepped
    charge to that plan's step, or to a lower one for as long as the fleet can keep to it.
    """

    def __init__(self, objective: Objective, totals: FleetTotals) -> None:
        self.trial = objective.first_trial()
        self.lower = -math.inf  # On the true bill.
        self.best: Candidate | None = None  # With the true bill as its value.
        self._objective = objective
        self._relaxation_constant = 0.0
        self._tried: set[bytes] = set()
        if objective.dear_export:
            share, constant = objective.dear_export.relaxation(totals.least_kw, totals.most_kw)
            self.trial = replace(self.trial, export_share=share)
            self._relaxation_constant = constant

    def add(self, candidate: Candidate) -> None:
        objective = self._objective
        bill = objective.cost(candidate.total_kw) / objective.cost_scale
        true = replace(candidate, value=bill + candidate.private_cost)
        self.best = min(self.best or true, true, key=lambda c: (c.excess_kw, c.value))

    def raise_bound(self, lower: float) -> None:
        """Given the lower bound of the trial under way."""
        if not self._tried:
            self.lower = max(self.lower, lower + self._relaxation_constant)

    def advance(self, result: Candidate) -> bool:
        """Moves on from the trial that gave this result. False if none is left."""
        self._tried.add(self.trial.to_vector().tobytes())
        if len(self._tried) >= _MOST_TRIALS:
            return False
        assert self.best is not None
        around_best = self._around(self.best)
        for trial in [
            around_best[0],
            *self._around(result),
            *around_best[1:],
            *self._seeds(around_best[0]),
        ]:
            if trial.to_vector().tobytes() not in self._tried:
                self.trial = trial
                return True
        return False

    def exact_at(self, candidate: Candidate) -> Trial:
        return self._around(candidate)[0]

    @staticmethod
    def _seeds(trial: Trial) -> list[Trial]:
        """A plan that exports nowhere shows no gain in it: try all dear slots, and every other."""
        odd = (np.arange(len(trial.export_share)) % 2).astype(float)
        shares: list[Vector] = [np.ones(len(odd)), 1 - odd, odd]
        return [replace(trial, export_share=share) for share in shares]

    def _around(self, candidate: Candidate) -> list[Trial]:
        """The stand-in that is exact at this plan, and those with one charge a step lower."""
        objective = self._objective
        total_kw = candidate.total_kw
        dear = objective.dear_export
        dear_kw = total_kw[dear.slots] if dear else np.zeros(0)
        exporting = (dear_kw < -_EXPORTING_KW).astype(float)
        levels = zip(objective.stepped, objective.levels(total_kw), strict=True)
        steps = tuple(charge.step_at(level) for charge, level in levels)
        lower = [(*steps[:k], step - 1, *steps[k + 1 :]) for k, step in enumerate(steps) if step]
        return [Trial(exporting, each) for each in [steps, *lower]]
