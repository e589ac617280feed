"""The root's side of the search for whole schedules. docs/methods.md explains the constants."""

import math
from typing import Literal

import numpy as np

from peakmesh_agent.negotiation.proof import LIMIT_SLACK_KW, Candidate
from peakmesh_agent.negotiation.tuning import slot_prices
from peakmesh_agent.negotiation.turn_prices import row_prices
from peakmesh_agent.problem.objective import Objective
from peakmesh_protocol.messages import Turn, pack
from peakmesh_protocol.types import Vector

_BATCHES = 5
_BATCH_TAPER = 1.5  # Later batches are smaller, as fewer loads are left to make up for them.
_BATCH_ROUNDS = 8  # For the convex loads to answer a batch,
_TURN_ROUNDS = 4  # and a later turn.
_MOVERS = 4  # About this many loads share a turn,
_LEAST_SHARE = 0.1  # or this share of a large fleet,
_MOST_SHARE = 0.5  # or this of a small one.
_STRAYING_TURNS = 4  # After so many with no gain, the fleet goes back to its best plan.
_PATIENCE_TURNS = 24  # After so many with no gain, it gives up,
_PATIENCE_PER_LOAD = 5  # or sooner if few loads have a choice.
_LEAST_GAIN = 1e-4  # Of the value or the excess, to count as one.
_POLISH_SHARE = 0.25  # Of the search's rounds.
_FEWEST_POLISH_ROUNDS = 24
_RETRIES = 3  # While a limit is exceeded,
_RETRY_ROUNDS = 160  # each with this many more rounds.

_SOFTNESS = 0.3  # This share of a typical load, added to a row, doubles a typical price.
_LEAST_PRICE_SUM = 0.05
_LIMIT_STIFFNESS = 4.0  # How much steeper a limit's prices are.
_PRESSURE_STEP = 0.05  # Of a typical load, for each turn that a row stays over its limit.
_PRESSURE_KEPT = 0.9  # For each turn that it does not.
_RELAXED_WEIGHT = 0.3  # Of the relaxation's multipliers, once all have committed.


def rank(candidate: Candidate) -> tuple[float, float]:
    return candidate.excess_kw, candidate.value


class TurnSearch:
    """Says whose turn it is to choose a whole schedule, and at what prices.

    The discrete loads *commit* in a few batches, and the convex ones answer each. Then a few at a
    time may *improve* on their choices. Last, all go back to the choices of the best plan, and the
    rounds *polish* what is convex in it. The search knows only sums, and not who has moved.

    The monitor calls `add` with each check, and `next_turn` for each broadcast, until `finished`.
    """

    def __init__(
        self,
        objective: Objective,
        multipliers: Vector,
        *,
        loads: int,
        mean_kw: float,
        height: int,
        first_round: int,
        last_round: int,
    ) -> None:
        """`multipliers` are the relaxation's, and `loads` counts the discrete ones."""
        self.finished = False
        self.best: Candidate | None = None
        self._objective = objective
        self._relaxed_multipliers = multipliers
        self._multipliers = multipliers
        self._height = height
        self._first_round = first_round
        self._last_round = last_round
        self._batches = min(_BATCHES, loads)
        share = min(max(_MOVERS / loads, _LEAST_SHARE), _MOST_SHARE)
        self._parts = min(round(1 / share), loads)
        self._patience = min(_PATIENCE_TURNS, _PATIENCE_PER_LOAD * loads)
        self._slope = _slope(objective, multipliers, mean_kw)
        self._pressure_step_kw = _PRESSURE_STEP * mean_kw
        self._pressure_kw = np.zeros(len(multipliers))  # Counted as drawn, in each row of a limit.
        self._phase: Literal["commit", "improve", "polish"] = "commit"
        self._turns = 0  # In this phase.
        self._turns_without_gain = 0
        self._retries = 0
        self._latest: Candidate | None = None
        self._turn_round = 0  # The first round in which all have acted on the last turn.
        self._due_round = first_round  # The check that the next turn waits for.
        self._whole_from = math.inf
        self._rigid = False  # Whether no load answers the others, so that waiting is of no use.

    def is_whole(self, round_number: int) -> bool:
        """Whether every discrete load had committed by then."""
        return round_number >= self._whole_from

    def add(self, candidate: Candidate, multipliers: Vector) -> None:
        if candidate.round < self._turn_round:
            return
        if self.is_whole(candidate.round):
            if self._latest and self._latest.round >= self._turn_round:
                self._rigid = np.array_equal(self._latest.flows_kw, candidate.flows_kw)
            if self.best is None or _gains(candidate, self.best):
                self._turns_without_gain = 0
            self.best = min(self.best or candidate, candidate, key=rank)
        self._latest = candidate
        self._multipliers = multipliers

    def next_turn(self, round_now: int, checked_round: int) -> Turn | None:
        """None while the last is still taking effect. Agents hold only the latest check's x."""
        latest = self._latest
        if latest is None or latest.round != checked_round or checked_round < self._due_round:
            return None
        if self._phase == "commit":
            return self._commit(latest, round_now)
        assert self.best is not None
        if self._phase == "polish":
            if not self.best.excess_kw or self._retries == _RETRIES:
                self.finished = True
                return None
            self._phase = "improve"
            self._retries += 1
            self._turns_without_gain = 0
            self._last_round = round_now + _RETRY_ROUNDS
        spent = round_now - self._first_round
        polish = 0 if self._rigid else max(int(_POLISH_SHARE * spent), _FEWEST_POLISH_ROUNDS)
        two_turns = 4 * self._height + 2 * _TURN_ROUNDS
        out_of_rounds = round_now + two_turns + polish >= self._last_round
        if out_of_rounds or self._turns_without_gain >= self._patience:
            self._phase = "polish"
            return self._turn(self.best, 0, (0, 0), round_now, polish)
        return self._improve(latest, self.best, round_now)

    def _commit(self, latest: Candidate, round_now: int) -> Turn:
        low, high = (
            1 - (1 - batch / self._batches) ** _BATCH_TAPER
            for batch in (self._turns, self._turns + 1)
        )
        turn = self._turn(latest, 0, (low, high), round_now, _BATCH_ROUNDS)
        self._turns += 1
        if self._turns == self._batches:
            self._whole_from = self._turn_round
            self._phase = "improve"
            self._turns = 0
        return turn

    def _improve(self, latest: Candidate, best: Candidate, round_now: int) -> Turn:
        """Each draw of lots is gone through in equal parts, so every load has one turn in it."""
        parts = self._parts
        draw, part = divmod(self._turns, parts)
        self._turns += 1
        self._turns_without_gain += 1
        self._press(latest)
        base = latest if self._turns_without_gain % _STRAYING_TURNS else best
        lots = (part / parts, (part + 1) / parts)
        return self._turn(base, draw + 1, lots, round_now, 0 if self._rigid else _TURN_ROUNDS)

    def _press(self, latest: Candidate) -> None:
        """A slight excess is too cheap to move a whole run for, so it is made to look larger."""
        for k, limit in self._objective.limits.items():
            rows = self._objective.rows[k]
            exceeded = limit.overrun_kw(latest.flows_kw[limit.flow]) > LIMIT_SLACK_KW
            before_kw = self._pressure_kw[rows]
            raised_kw = before_kw + self._pressure_step_kw
            self._pressure_kw[rows] = np.where(exceeded, raised_kw, _PRESSURE_KEPT * before_kw)

    def _turn(
        self, base: Candidate, draw: int, lots: tuple[float, float], round_now: int, wait: int
    ) -> Turn:
        self._turn_round = round_now + self._height + 1
        self._due_round = self._turn_round + wait
        # With nothing convex left, the multipliers gather on the one highest slot.
        weight = 0 if self._phase == "commit" else _RELAXED_WEIGHT
        multipliers = weight * self._relaxed_multipliers + (1 - weight) * self._multipliers
        limit_slope = self._slope * _LIMIT_STIFFNESS
        multipliers += limit_slope * self._pressure_kw
        prices = row_prices(self._objective, base.flows_kw, multipliers, self._slope, limit_slope)
        return Turn(
            base=base.round,
            draw=draw,
            low=lots[0],
            high=lots[1],
            prices=pack(prices),
            slope=self._slope,
            limit_slope=limit_slope,
        )


def _slope(objective: Objective, multipliers: Vector, mean_kw: float) -> float:
    price = objective.price
    price_sum = slot_prices(objective, multipliers).sum() + np.abs(price - np.median(price)).sum()
    return max(float(price_sum), _LEAST_PRICE_SUM) / len(price) / (_SOFTNESS * mean_kw)


def _gains(candidate: Candidate, best: Candidate) -> bool:
    if best.excess_kw or candidate.excess_kw:
        return candidate.excess_kw < best.excess_kw * (1 - _LEAST_GAIN)
    return candidate.value < best.value - _LEAST_GAIN * abs(best.value)
