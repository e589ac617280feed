"""The convex problems that a negotiation goes through. Most have only one."""

import math
from dataclasses import replace
from functools import partial

from peakmesh_agent.negotiation.bound_requests import BoundRequests
from peakmesh_agent.negotiation.overload import Overload
from peakmesh_agent.negotiation.proof import Candidate, Proof
from peakmesh_agent.negotiation.stopping import Stop, should_stop, should_stop_live
from peakmesh_agent.negotiation.trials import TrialSearch
from peakmesh_agent.problem.objective import Objective
from peakmesh_protocol.messages import Status
from peakmesh_protocol.types import Vector

# After this many rounds with no plan within the limits, the fleet minimises the excess instead.
_ROUNDS_TO_MEET_LIMIT = 200
# A stage that proves nothing about the final plan gets no more than this.
_ROUNDS_PER_STAGE = 300


class Stages:
    """Holds the `Proof` of the problem under way, and moves on when that is solved.

    Limits that cannot be met bring the two stages of an `Overload`, and a bill that is not convex
    a stage for each trial of a `TrialSearch`. Each stage begins with a plan of the one before.
    """

    def __init__(
        self,
        objective: Objective,
        first: Candidate,
        search: TrialSearch | None,
        *,
        tolerance: float,
        members: int,
        breaking_ties: bool,
        averages_multipliers: bool,
        live_baseline_kw: Vector | None = None,  # A live fleet's uncontrolled total.
    ) -> None:
        self.search = search
        self.overload: Overload | None = None
        self._objective = objective
        self._new_bound_requests = partial(BoundRequests, members, averaging=averages_multipliers)
        self._live_baseline_kw = live_baseline_kw
        self._round = first.round  # The latest that was checked.
        self._last_round = math.inf  # Of this stage.
        self.proof = Proof(self._stage_objective(), tolerance, first, breaking_ties=breaking_ties)
        self.bound_requests = self._new_bound_requests()

    @property
    def best(self) -> Candidate:
        return self.search.best if self.search and self.search.best else self.proof.best

    @property
    def lower(self) -> float:
        """On the true objective of any plan within the limits."""
        if self.overload:
            return -math.inf
        return self.search.lower if self.search else self.proof.lower["objective"]

    @property
    def adoptable_rounds(self) -> set[int]:
        """No ties are broken during a search, so there are two at most."""
        return {self.best.round, self.proof.best.round, self.proof.preferred.round}

    @property
    def least_excess(self) -> bool:
        """Whether the fleet should minimise its excess over the limits, and not its bill."""
        if self.overload:
            return self.overload.narrowing
        overdue = bool(self.proof.best.excess_kw) and self._round >= _ROUNDS_TO_MEET_LIMIT
        return overdue or self.proof.limit_is_unreachable

    def add(self, candidate: Candidate) -> None:
        self._round = candidate.round
        self.proof.add(candidate)
        if self.search:
            self.search.add(candidate)
        if self.overload and self.overload.narrowing:
            conceded = self.overload.review(candidate, self.proof.best)
            if conceded:
                self._begin_stage(conceded, with_new_limits=True)

    def stop(self, cutoff: Status | None, sunk_cost: float) -> Stop | None:
        """None to go on, with this stage or the next. With a `cutoff` it is never None."""
        proof = self.proof
        if self.overload and self.overload.narrowing:
            return Stop(proof.best, "limit_unreachable") if cutoff else None
        stage_cutoff = cutoff or ("round_limit" if self._round >= self._last_round else None)
        if self.search and not proof.best.excess_kw and self._last_round == math.inf:
            self._last_round = self._round + 2 * _ROUNDS_PER_STAGE
        stop = should_stop(proof, stage_cutoff, sunk_cost)
        if stop is None and self._live_baseline_kw is not None:
            stop = should_stop_live(proof, self._round, self._live_baseline_kw)
        if self.search:
            self.search.raise_bound(proof.lower["objective"])
        if stop is None:
            return None
        if stop.status == "limit_unreachable" and not (self.overload or cutoff):
            self.overload = Overload(self._objective, proof.tolerance, stop.candidate, self._round)
            self._begin_stage(stop.candidate, with_new_limits=True)
            return None
        if self.search and stop.status != "limit_unreachable":
            return self._after_trial(self.search, stop, cutoff)
        return replace(stop, status="limit_unreachable") if self.overload else stop

    def _after_trial(self, search: TrialSearch, stop: Stop, cutoff: Status | None) -> Stop | None:
        best = self.best
        if not best.excess_kw and best.value - self.lower <= self.proof.allowed_gap(best):
            return Stop(best, "optimal")
        if not cutoff and search.advance(stop.candidate):
            self._begin_stage(best, with_new_limits=False)
            return None
        return Stop(best, "limit_unreachable" if self.overload else cutoff or "best_found")

    def _begin_stage(self, first: Candidate, *, with_new_limits: bool) -> None:
        objective = self._stage_objective()
        first = first.under(objective)
        breaking_ties = self.proof.breaking_ties
        self.proof = Proof(objective, self.proof.tolerance, first, breaking_ties=breaking_ties)
        self.bound_requests = self._new_bound_requests()
        self._last_round = self._round + _ROUNDS_PER_STAGE
        if self.search and with_new_limits:
            self.search.best = None
            self.search.add(first)

    def _stage_objective(self) -> Objective:
        objective = self._objective.trying(self.search.trial) if self.search else self._objective
        return objective.conceding(self.overload.concessions) if self.overload else objective
