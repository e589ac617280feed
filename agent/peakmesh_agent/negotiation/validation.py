"""Checks on the numbers in a neighbour's update, which its format alone cannot rule out."""

from dataclasses import replace

import numpy as np

from peakmesh_agent.problem.coupling import HighestRow
from peakmesh_agent.problem.objective import Objective
from peakmesh_protocol.errors import PeerError
from peakmesh_protocol.messages import MAX_NUMBER, Update, unpack

_SLACK = 1e-6  # For rounding in a sum of multipliers.
_TOP_BYTES_IN_RANGE = bytes(range(0x43))  # Of the numbers from 0 to 2⁴⁹.


class UpdateCheck:
    """Raises PeerError unless an honest neighbour with these settings could have sent an update."""

    def __init__(self, objective: Objective, measured_count: int) -> None:
        self._objective = objective
        self._measured_count = measured_count
        first = objective.constraints[0]
        is_the_peak = isinstance(first, HighestRow) and not first.floored
        self._adds_up_to_one = is_the_peak and not objective.limits
        constraints = list(objective.constraints)
        for charge in objective.stepped:
            rows = constraints[charge.constraint]
            assert isinstance(rows, HighestRow)
            constraints[charge.constraint] = replace(rows, price=charge.steepest_price)
        self._largest_sums = np.array([rows.largest_sum for rows in constraints]) + _SLACK
        self._largest_sum = float(self._largest_sums[0])
        self._ones = np.ones(len(objective.allowance))

    def __call__(self, update: Update) -> None:
        objective = self._objective
        if not self._are_dual_feasible(update.multipliers):
            # This raises a more exact error for a wrong length or a NaN.
            unpack(update.multipliers, len(objective.allowance), "the multipliers")
            raise PeerError("off-simplex", "multipliers that are negative or add up wrongly")
        broadcast = update.steer
        if broadcast is None:
            return
        for prices in broadcast.prices:
            unpack(prices, objective.flow_count * len(objective.price), "the prices")
        if broadcast.measured is not None:
            unpack(broadcast.measured, self._measured_count, "what the meter measured")
        if broadcast.trial is not None:
            unpack(broadcast.trial, len(objective.first_trial().to_vector()), "the trial")
        if broadcast.turn is not None:
            unpack(broadcast.turn.prices, len(objective.allowance), "the turn's prices")
        if broadcast.least_excess and not objective.limits:
            raise PeerError("malformed", "it steers by a site limit, and there is none")

    def _are_dual_feasible(self, packed: bytes) -> bool:
        """Whether μ ≥ 0 and each constraint's add up to what it allows, after any broadcast."""
        if len(packed) != self._objective.allowance.nbytes:
            return False
        values = np.frombuffer(packed, "<f8")
        # Every message passes here, and looking at each number's top byte is five times faster
        # than `min` and `max`. It holds the sign, and the exponent's leading bits.
        plainly_in_range = not packed[7::8].translate(None, _TOP_BYTES_IN_RANGE)
        if not (plainly_in_range or 0 <= values.min() <= values.max() <= MAX_NUMBER):
            return False
        if len(self._largest_sums) > 1:
            return bool((self._objective.sums(values) <= self._largest_sums).all())
        total = float(values.dot(self._ones))
        return abs(total - 1) <= _SLACK if self._adds_up_to_one else total <= self._largest_sum
