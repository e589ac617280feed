"""The small private prices that break ties in a live plan."""

import numpy as np

from peakmesh_agent.problem.objective import Objective
from peakmesh_protocol.types import Vector

# Charging sooner is worth a higher peak only to cars that have more than this long to charge.
_PATIENCE_H = 16
_ENERGY_WEIGHT = 0.05


def own_price(objective: Objective, slot_h: float, *, likes_to_be_early: bool) -> Vector:
    """Cars use free headroom early, as more cars may come. Other loads avoid waste.

    A car's price rises evenly with time, so that the next plan has the same best schedule.
    """
    slots = len(objective.price)
    if not likes_to_be_early:
        return np.full(slots, 0 if objective.price.all() else _ENERGY_WEIGHT * slot_h / 24)
    rise = 2 * (objective.penalty_per_kw[0] or 1) * min(slot_h / _PATIENCE_H, 0.25) ** 2
    spread = np.ptp(objective.price)
    if spread:  # Nor should it outweigh a cheaper slot.
        rise = min(rise, spread / 10 * slot_h / 24)
    return float(rise) * np.arange(slots, dtype=float)
