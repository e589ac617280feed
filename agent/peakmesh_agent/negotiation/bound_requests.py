"""When to ask the fleet for a lower bound, and under which prices."""

import math

import numpy as np

from peakmesh_agent.negotiation.proof import THRIFT, Bound, Proof
from peakmesh_protocol.masks import RESOLUTION
from peakmesh_protocol.types import Vector

_LONGEST_PAUSE = 3  # Checks between two bounds.


class BoundRequests:
    """A bound costs more than a round, so it is seldom asked for while it cannot end the run."""

    def __init__(self, members: int) -> None:
        self.pending: dict[int, dict[Bound, float]] = {}  # Each bound's constant term.
        self._members, self._value = members, -math.inf
        self._skipped = self._asked = self._pause = 0

    def ask(self, proof: Proof, multipliers: Vector, label: int, last: bool) -> list[Vector]:
        """Prices for every agent to find its cheapest schedule under."""
        before, self._value = self._value, proof.tied_value(proof.choice)
        falling = before - self._value > proof.allowed(proof.choice)
        if self._skipped < (_LONGEST_PAUSE if falling else self._pause) and not last:
            self._skipped += 1
            return []
        self._skipped, self._asked = 0, self._asked + 1
        if self._pause and self._asked % 2 and not (proof.thrifty or proof.best.excess_kw or last):
            multipliers = _sharpened(multipliers, proof)
        prices, constant = proof.objective.bound_terms(multipliers)
        bounds: dict[Bound, tuple[Vector, float]] = {"goal": (prices, constant)}
        if proof.best.excess_kw and (price := multipliers[1].sum()) > 0:
            direction = multipliers[1] / price
            bounds["excess"] = direction, -float(direction @ proof.objective.allowance[1])
        elif proof.thrifty:
            bounds["thrifty"] = prices + THRIFT / len(prices), constant
            if self._asked % 4 != 1 and not last:  # For now it only shows progress.
                del bounds["goal"]
        self.pending[label] = {bound: constant for bound, (_, constant) in bounds.items()}
        return [prices for prices, _ in bounds.values()]

    def answer(self, proof: Proof, label: int, values: Vector) -> None:
        constants, (failures, *sums) = self.pending.pop(label, {}), values.tolist()
        if failures:
            return
        awaited: Bound = "thrifty" if proof.thrifty else "goal"
        gains = {
            bound: proof.raise_bound(bound, constant + total - self._members * RESOLUTION)
            for (bound, constant), total in zip(constants.items(), sums, strict=False)
        }
        gain = max(gains.get(awaited, math.inf), gains.get("excess", 0))
        stalled = gain <= proof.allowed(proof.choice) / 20
        self._pause = min(self._pause + 1, _LONGEST_PAUSE) if stalled else 0


def _sharpened(multipliers: Vector, proof: Proof) -> Vector:
    """Only slots at the peak have a price in the end, but it drains slowly from those near it."""
    demand = proof.objective.weight[0] * proof.best.total_kw
    at_peak = demand >= demand.max() - proof.tolerance * max(abs(demand.max()), 1)
    kept = (multipliers[0] + 1e-12) * at_peak
    return np.vstack([kept * (multipliers[0].sum() / kept.sum()), multipliers[1:]])
