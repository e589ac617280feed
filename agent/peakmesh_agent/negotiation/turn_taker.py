"""A discrete load's side of the search for whole schedules."""

from hashlib import sha256

import numpy as np

from peakmesh_agent.loads.discrete import Commitment, Discrete
from peakmesh_agent.negotiation.turn_prices import slot_cost
from peakmesh_agent.problem.objective import Objective
from peakmesh_protocol.messages import Turn
from peakmesh_protocol.types import Vector

_LEAST_GAIN = 1e-9


def is_rounded(round_number: int, max_rounds: int) -> bool:
    """Whether loads that have yet to commit give this round's check a rounded schedule.

    Those of rounds 4, 16, 64, ... and of the last are the plans to fall back on.
    """
    is_power_of_4 = round_number.bit_count() == 1 and round_number.bit_length() % 2 == 1
    return is_power_of_4 or round_number == max_rounds


class TurnTaker:
    """Draws the load's lot, and in its turn has it choose under the turn's prices."""

    def __init__(self, name: str, model: Discrete, flow_weights: Vector) -> None:
        self._name = name
        self._model = model
        self._flow_weights = flow_weights

    def take(self, turn: Turn, held: Commitment, objective: Objective) -> Commitment:
        """What to go on with. `held` is what we had in the turn's base round."""
        if not turn.low <= self._lot(turn.draw) < turn.high:
            return held
        relaxed = held.model is self._model
        now_kw = self._model.relaxed_kw(held.x) if relaxed else held.model.schedule(held.x).power_kw
        cost = slot_cost(objective, self._flow_weights, turn, now_kw)
        chosen = self._model.commit(cost)
        if relaxed:
            return chosen
        if np.array_equal(chosen.model.program.base_kw, held.model.program.base_kw):
            return held
        before, after = cost(np.array([now_kw, chosen.model.schedule(chosen.x).power_kw])).sum(1)
        return chosen if after < before - _LEAST_GAIN else held

    def _lot(self, draw: int) -> float:
        """From 0 up to 1. It is the same in every run, so that a fleet's plan is too."""
        return int.from_bytes(sha256(f"{draw} {self._name}".encode()).digest()[:4]) / 2**32
