"""Checks on the numbers in a neighbour's update, which its format alone cannot rule out."""

import numpy as np

from peakmesh_agent.problem.objective import Objective
from peakmesh_protocol.errors import PeerError
from peakmesh_protocol.messages import Update, unpack

_SLACK = 1e-6  # For rounding in a sum of multipliers.


def check_update(update: Update, objective: Objective) -> None:
    """Raises PeerError unless an honest neighbour with this objective could have sent it."""
    if not _are_dual_feasible(update.multipliers, objective):
        # This raises a more exact error for a wrong length or a NaN.
        unpack(update.multipliers, objective.weight.size, "the multipliers")
        raise PeerError("off-simplex", "multipliers that are negative or add up wrongly")
    broadcast = update.steer
    if broadcast is None:
        return
    for prices in broadcast.prices:
        unpack(prices, len(objective.price), "the prices")
    if broadcast.least_excess and not objective.limited:
        raise PeerError("malformed", "it steers by a site limit, and there is none")


def _are_dual_feasible(packed: bytes, objective: Objective) -> bool:
    """Whether μ ≥ 0 and each row adds up to what its penalty allows, after any broadcast."""
    if len(packed) != objective.weight.nbytes:
        return False
    values = np.frombuffer(packed, "<f8")
    # Every message passes here, and looking at the sign bits is five times faster than `min`.
    # They are the top bit of every eighth byte, and a byte with that bit clear is ASCII.
    no_sign_bit = packed[7::8].isascii()
    if not (no_sign_bit or values.min() >= 0):
        return False
    if not objective.floored:
        return abs(sum(values.tolist()) - 1) <= _SLACK
    rows = values.reshape(objective.weight.shape).tolist()
    penalties = objective.penalty_per_kw.tolist()
    return all(sum(row) <= most + _SLACK for row, most in zip(rows, penalties, strict=True))
