"""The small private prices that break ties in a live plan."""

import numpy as np

from peakmesh_agent.control.slots import Slots
from peakmesh_agent.problem.objective import Objective
from peakmesh_protocol.types import Vector

# Charging sooner would be worth a higher peak to a car with more than this long to charge. So it
# is also longer than the window.
_PATIENCE_H = 16
_PATIENCE_IN_WINDOWS = 1.25
_ENERGY_WEIGHT = 0.05


def own_price(objective: Objective, slots: Slots, *, likes_to_be_early: bool) -> Vector:
    """Cars use free headroom early, as more cars may come. Other loads avoid waste.

    A car's price rises evenly with time, so that the next plan has the same best schedule.
    """
    count = len(objective.price)
    slot_h = slots.home.slot_h
    if not likes_to_be_early:
        return np.full(count, 0 if objective.price.all() else _ENERGY_WEIGHT * slot_h / 24)
    window_slots = min(slots.window_slots, slots.count)
    patience_slots = max(_PATIENCE_H / slot_h, _PATIENCE_IN_WINDOWS * window_slots, 4)
    rise = 2 * (objective.penalty_per_kw[0] or 1) / patience_slots**2
    spread = np.ptp(objective.price)
    if spread:  # Nor should it outweigh a cheaper slot.
        rise = min(rise, spread / 10 * slot_h / 24)
    return float(rise) * np.arange(count, dtype=float)
