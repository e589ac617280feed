"""The root's part in a negotiation in which some loads are discrete."""

from dataclasses import replace
from typing import Any

from peakmesh_agent.negotiation.convergence import ConvergenceMonitor, Progress
from peakmesh_agent.negotiation.proof import Candidate
from peakmesh_agent.negotiation.shared_settings import SharedSettings
from peakmesh_agent.negotiation.stages import Stages
from peakmesh_agent.negotiation.stopping import Stop
from peakmesh_agent.negotiation.turn_search import TurnSearch, rank
from peakmesh_agent.negotiation.turn_taker import is_rounded
from peakmesh_protocol.messages import MAX_KW, Status, pack
from peakmesh_protocol.tree import FleetSum

_RELAXED_SHARE = 0.4  # Of the rounds and of the time, after which the loads begin to commit.
_SEARCH_FACTOR = 2.8  # The search gets this many times the relaxation's rounds,
_FEWEST_ROUNDS = 120  # but no fewer than this,
_MOST_ROUNDS = 1200  # and no more than this.
_NEW_TRIAL_ROUNDS = 60  # To get back to the best trial's plan, under a bill that is not convex.
_WIDER_MARGIN = 3  # Within the limits, since the search gives the rounds little time to settle.


class DiscreteMonitor(ConvergenceMonitor):
    """First lets the fleet solve its relaxation, as any other, and then leads a `TurnSearch`.

    The relaxation gives the lower bound. Only rounds in which every schedule is whole can be
    adopted: those that `is_rounded`, and all after the last load has committed.
    """

    def __init__(self, shared: SharedSettings, totals: FleetSum, **settings: Any) -> None:
        super().__init__(shared, totals, **settings)
        self._discrete_loads = totals.discrete
        self._best: Candidate | None = None  # Of the whole rounds, with the true bill as its value.
        self._relaxed: Stop | None = None  # How the relaxation ended.
        self._search: TurnSearch | None = None
        self._limits = self._objective  # With what was conceded of limits that cannot be met.
        self._steered: dict[str, Any] | None = None  # What the search's broadcasts share.
        self._round_now = 0

    def progress(self) -> Progress | None:
        progress = super().progress()
        best = self._best
        if progress is None or best is None:
            return progress
        keeps_limits = not (best.excess_kw or self.concessions)
        return replace(
            progress,
            peak_kw=float(best.total_kw.max()),
            upper=best.value * self._objective.cost_scale if keeps_limits else None,
        )

    def _add_candidate(self, stages: Stages, candidate: Candidate) -> None:
        search = self._search
        rounded = is_rounded(candidate.round, self._shared.solver.max_rounds)
        whole = search is not None and search.is_whole(candidate.round)
        billed = self._billed(candidate)
        if rounded or whole:
            self._best = min(self._best or billed, billed, key=rank)
        if search is None:
            super()._add_candidate(stages, candidate)
        elif whole or not rounded:
            search.add(billed, self._multipliers)

    def _stop(
        self, stages: Stages, cutoff: Status | None, round_now: int, time_used: float
    ) -> Stop | None:
        self._round_now = round_now
        if self._relaxed is None:
            self._relaxed = stages.stop(cutoff or self._hurry(time_used), self._sunk_cost)
            if self._relaxed is None:
                return None
            self._begin_search(stages)
        best = self._best
        assert best is not None and self._search is not None  # The first check is rounded.
        allowed_gap = stages.proof.allowed_gap(best, self._sunk_cost)
        if not best.excess_kw and best.value - stages.lower <= allowed_gap:
            return Stop(best, "optimal")
        if not (cutoff or self._search.finished):
            return None
        status = self._relaxed.status
        if status != "limit_unreachable":
            hurried = status != "optimal" and not self._relaxed.relaxed
            status = cutoff or (status if hurried else "best_found")
        return Stop(best, status)

    def _proven_fields(self, stages: Stages, stop: Stop) -> dict[str, Any]:
        return super()._proven_fields(stages, stop) | {"discrete": self._discrete_loads}

    def _steering(self, stages: Stages) -> dict[str, Any]:
        assert self._best is not None
        search = self._search
        if search is None:
            return super()._steering(stages) | {"keep": (self._best.round,)}
        if self._steered is None:
            steering = self._last_relaxed_steering(stages)
            self._steered = steering | {"prices": ()}
        else:
            steering = self._steered
        return steering | {
            "keep": tuple({self._best.round, (search.best or self._best).round}),
            "turn": search.next_turn(self._round_now, self._checked_round),
        }

    def _last_relaxed_steering(self, stages: Stages) -> dict[str, Any]:
        """The search goes on with these settings."""
        steering = super()._steering(stages)
        steering["margin_kw"] = min(steering["margin_kw"] * _WIDER_MARGIN, MAX_KW)
        steering["least_excess"] = bool(stages.overload and stages.overload.narrowing)
        if stages.search:
            steering["trial"] = pack(stages.search.exact_at(stages.best).to_vector()) or None
        return steering

    def _hurry(self, time_used: float) -> Status | None:
        if self._checked_round >= _RELAXED_SHARE * self._shared.solver.max_rounds:
            return "round_limit"
        return "deadline" if time_used >= _RELAXED_SHARE else None

    def _begin_search(self, stages: Stages) -> None:
        assert self._best is not None and self._totals is not None
        stages.proof.breaking_ties = False
        if stages.overload:
            self._limits = self._objective.conceding(stages.overload.concessions)
            self._best = self._billed(self._best)
        objective = self._limits
        first_round = self._checked_round
        if stages.search:
            objective = objective.trying(stages.search.exact_at(stages.best))
            first_round += _NEW_TRIAL_ROUNDS
        rounds = min(max(int(_SEARCH_FACTOR * self._round_now), _FEWEST_ROUNDS), _MOST_ROUNDS)
        self._search = TurnSearch(
            objective,
            self._multipliers,
            loads=self._discrete_loads,
            mean_kw=self._totals.mean_kw,
            height=self._height,
            first_round=first_round,
            last_round=min(self._round_now + rounds, self._shared.solver.max_rounds),
        )

    def _billed(self, candidate: Candidate) -> Candidate:
        objective = self._objective
        bill = objective.cost(candidate.total_kw) / objective.cost_scale
        return replace(candidate.under(self._limits), value=bill + candidate.private_cost)
