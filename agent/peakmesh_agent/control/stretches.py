"""Carries a switched load's run or rest from the device into its next plan."""

import math

from peakmesh_agent.control.state import Stretch
from peakmesh_agent.loads.base import Load, Model
from peakmesh_agent.loads.discrete import Discrete
from peakmesh_agent.loads.switchable import Switchable
from peakmesh_agent.timeseries.horizon import Horizon

_LATE_SLOTS = 0.1  # A switch comes seconds after a slot's start, which must not cost a whole slot.


def carried_over(model: Model, load: Load, stretch: Stretch | None, horizon: Horizon) -> Model:
    if stretch is None or not (isinstance(model, Discrete) and isinstance(load, Switchable)):
        return model
    minutes = load.min_run_minutes if stretch.running else load.min_rest_minutes
    left_s = stretch.since_s + 60 * minutes - horizon.start_utc.timestamp()
    slots = max(math.ceil(left_s / 60 / horizon.slot_minutes - _LATE_SLOTS), 0)
    return model.owing(slots, 0) if stretch.running else model.owing(None, slots)
