"""A lower and an upper limit that belong together, on the slots of a horizon."""

import numpy as np

from peakmesh_agent.loads.base import check_order
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.series import Series
from peakmesh_agent.timeseries.steps import Bound
from peakmesh_protocol.types import Vector


def band(
    keys: tuple[str, str],
    low: Series | None,
    high: Series | None,
    horizon: Horizon,
    *,
    of_level: bool = False,
    first: Bound = "lower",
) -> tuple[Vector, Vector]:
    """The two limits in each slot, or for a level at each slot's end.

    Raises ValueError if they contradict each other at some time. A band that only jumps, as from
    15-18 °C to 20-23 °C, leaves no room at the jump, and there the limit `first` is kept.
    """
    if low and high and not (low.changes or high.changes):
        _check_never_crossed(keys, low, high, horizon)

    def on_slots(limit: Series | None, otherwise: float) -> Vector:
        if limit is None:
            return np.full(horizon.slots, otherwise)
        return limit.at_slot_ends(horizon) if of_level else limit.on(horizon)

    lower = on_slots(low, -np.inf)
    upper = on_slots(high, np.inf)
    if first == "lower":
        return lower.copy(), np.maximum(upper, lower)
    return np.minimum(lower, upper), upper.copy()


def _check_never_crossed(
    keys: tuple[str, str], low: Series, high: Series, horizon: Horizon
) -> None:
    low_key, high_key = keys
    lower = low.on(horizon)
    upper = high.on(horizon)
    if not (low.pattern and high.pattern):
        check_order(low_key, lower, high_key, upper, horizon)
        return
    crossing = low.pattern.first_above(high.pattern) if (lower > upper).any() else None
    if crossing:
        time, low_value, high_value = crossing
        raise ValueError(
            f"{low_key} {low_value:g} is above {high_key} {high_value:g} from {time}: "
            f"lower {low_key} or raise {high_key}"
        )
