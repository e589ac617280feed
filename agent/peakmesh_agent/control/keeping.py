"""Whether the fleet's plan still serves the site, so that a slot needs no negotiation.

Each agent judges its own load. The one that leads the waves also judges the site, by these rules.
"""

from dataclasses import replace

import numpy as np

from peakmesh_agent.control.deadlines import has_alike_slots
from peakmesh_agent.control.regulation.regulator import WaveSummary
from peakmesh_agent.control.slot_plan import SlotPlan

# A plan is kept for this share of its window at most: four hours of a day.
LONGEST_KEPT = 1 / 6
LONGEST_KEPT_BY_DEADLINES = 1 / 2  # Then it is only there for when the fast loop fails.
_PLANS_ERROR = 0.01  # The fast loop takes off this much that a kept plan is over the billed peak.
# Cars that the plan has not met may go without as much energy as the billed peak gives in this
# time. If the peak must rise for them, a stay of hours then makes it rise by about 1 % more.
_UNPLANNED_H = 0.1


def serves_the_site(
    kept: SlotPlan, negotiated: SlotPlan, wave: WaveSummary, free_kw: float
) -> bool:
    """`kept` is `negotiated`, moved on to the next slot, in which `free_kw` is paid for."""
    if wave.by_deadlines:  # The fast loop then finds the peak, and the order of the cars.
        return has_alike_slots(kept.shared)
    if not wave.whole or kept.total_kw is None or _tariff_has_changed(negotiated):
        return False
    if kept.total_kw[0] > free_kw * (1 + _PLANS_ERROR):
        return False  # A rise is paid for all month, so only a new plan may decide on one.
    if not (wave.unplanned_kw and wave.causes):
        return True  # Every car has been planned for, or gets all that it asks.
    if "limit" in wave.causes or kept.total_kw.max() > negotiated.free_kw * (1 + _PLANS_ERROR):
        return False  # There was no room to spare before they came.
    hours = (kept.end_s - negotiated.start_s) / 3600
    return wave.unplanned_kw * hours <= free_kw * _UNPLANNED_H


def _tariff_has_changed(plan: SlotPlan) -> bool:
    """As when a feed has brought new prices."""
    then = plan.shared.objective
    now = replace(plan.shared).objective  # A copy works it out anew.
    same_prices = then.cost_scale == now.cost_scale and np.array_equal(then.price, now.price)
    return not (same_prices and np.array_equal(then.allowance, now.allowance))
