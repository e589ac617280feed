"""What the root does once it is proven that the limits cannot all be met."""

from collections import deque

import numpy as np

from peakmesh_agent.negotiation.proof import LIMIT_SLACK_KW, Candidate
from peakmesh_agent.problem.objective import Concession, Objective

_MOST_ROUNDS = 300  # To settle in. `ddpm` may never.
_SETTLED_CHECKS = 6
_MARGIN_SHARE = 0.02  # Of the tolerance on the peak.


class Overload:
    """Finds the slots that must go over a limit, and raises the limit in those alone.

    It begins with a plan whose worst excess is the least possible. While `narrowing`, any slot may
    go as far over as that, at a price, so the fleet finds the least excess in total. `review` then
    concedes just that plan's excesses, and the fleet looks for the cheapest plan within them.
    """

    def __init__(
        self, objective: Objective, tolerance: float, least_worst: Candidate, round_number: int
    ) -> None:
        self.narrowing = True
        self._limits = objective.limits
        self._tolerance_kw = tolerance * max(float(np.abs(least_worst.flows_kw).max()), 1)
        self.margin_kw = _MARGIN_SHARE * self._tolerance_kw
        self.concessions = {
            k: Concession(tolerated_kw=excess_kw + 2 * self.margin_kw)
            for k, excess_kw in objective.excesses_kw(least_worst.flows_kw).items()
            if excess_kw > LIMIT_SLACK_KW
        }
        self._last_round = round_number + _MOST_ROUNDS
        self._recent_kw: deque[float] = deque(maxlen=_SETTLED_CHECKS)

    def review(self, latest: Candidate, best: Candidate) -> Candidate | None:
        """Call it with each check while `narrowing`. Returns the plan that has ended that."""
        self._recent_kw.append(latest.excess_kw)
        recent_kw = [*self._recent_kw, best.excess_kw]
        settled = max(recent_kw) - min(recent_kw) <= 2 * self.margin_kw
        if settled and len(self._recent_kw) == _SETTLED_CHECKS and not self._only_nearly(latest):
            return self._concede(latest)
        return self._concede(best) if latest.round >= self._last_round else None

    def _only_nearly(self, candidate: Candidate) -> bool:
        """Whether a slot is over by so little that it is probably still on its way under."""
        for limit in self._limits.values():
            overrun_kw = limit.overrun_kw(candidate.flows_kw[limit.flow])
            if ((overrun_kw > LIMIT_SLACK_KW) & (overrun_kw < self._tolerance_kw)).any():
                return True
        return False

    def _concede(self, candidate: Candidate) -> Candidate:
        self.narrowing = False
        self.concessions = {}
        for k, limit in self._limits.items():
            overrun_kw = limit.overrun_kw(candidate.flows_kw[limit.flow])
            over = overrun_kw > LIMIT_SLACK_KW
            if over.any():
                self.concessions[k] = Concession(np.where(over, overrun_kw + self.margin_kw, 0))
        return candidate
