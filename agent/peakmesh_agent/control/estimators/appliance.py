"""Whether an appliance is loaded, by when it must finish, and how far its cycle has come."""

from datetime import UTC, datetime

import numpy as np

from peakmesh_agent.control.estimators.base import StateEstimator
from peakmesh_agent.control.slot_plan import SlotPlan
from peakmesh_agent.control.slots import Slots
from peakmesh_agent.control.state import Cycle, EstimatorState
from peakmesh_agent.loads.appliance import Appliance
from peakmesh_agent.loads.base import Model, Shortfall
from peakmesh_agent.loads.fixed import Profile
from peakmesh_agent.timeseries.horizon import Horizon

LONGEST_WAIT_S = 7 * 86400
_ON_TIME_MINUTES = 2  # A start waits some seconds for room, and that is no shortfall.
_SAME_SHARE = 0.1  # Of the peak. A start that is some seconds late leaves the plan as good.
_NOISE_KW = 1e-9


class ApplianceEstimator(StateEstimator):
    """Holds one `Cycle` at a time: the config's if that has a `finish_by`, and then the owner's.

    A cycle is waiting until the bidder calls `start`. From then on it is a fixed load.
    """

    controllable = True
    likes_to_be_early = True

    def __init__(self, load: Appliance, stored: EstimatorState, slots: Slots, now_s: float) -> None:
        super().__init__(load, stored, slots)
        self.appliance = load
        self.length_s = 60 * load.minutes
        self.peak_kw = max(stage.kw for stage in load.cycle)
        home = slots.home
        finish_by_s = slots.start_of(slots.count)  # Infinite, except in a replay.
        if load.finish_by:
            finish_by_s = home.to_utc(load.finish_by).timestamp()
        ready_s = home.to_utc(load.earliest).timestamp() if load.earliest else now_s
        if stored.cycle is None and max(now_s, ready_s) < finish_by_s < np.inf:
            stored.cycle = Cycle(ready_s=ready_s, finish_by_s=finish_by_s)

    @property
    def waiting(self) -> Cycle | None:
        cycle = self._stored.cycle
        return cycle if cycle and cycle.started_s is None and not cycle.cancelled else None

    @property
    def started_s(self) -> float | None:
        """Of the last cycle, which may have ended."""
        return self._stored.cycle.started_s if self._stored.cycle else None

    def is_running(self, now_s: float) -> bool:
        return self.started_s is not None and now_s < self.started_s + self.length_s

    def request(self, finish_by_s: float | None, now_s: float) -> bool:
        """The owner has loaded it, or with None thought better of it. False if that cannot be."""
        if self.is_running(now_s):
            return False
        if finish_by_s is None:
            if self.waiting:
                self._stored.cycle = self.waiting.model_copy(update={"cancelled": True})
        elif now_s < finish_by_s <= now_s + LONGEST_WAIT_S:
            self._stored.cycle = Cycle(ready_s=now_s, finish_by_s=finish_by_s)
        else:
            return False
        self.revision += 1
        return True

    def start(self, now_s: float) -> None:
        """If no cycle was waiting, someone has started it by hand."""
        cycle = self.waiting or Cycle(ready_s=now_s, finish_by_s=now_s + self.length_s)
        self._stored.cycle = cycle.model_copy(update={"started_s": now_s})

    def is_due(self, plan: SlotPlan, now_s: float) -> bool:
        """Whether the plan starts it in this slot, or the next slot would be too late."""
        cycle = self.waiting
        if cycle is None or now_s < cycle.ready_s:
            return False
        if plan.end_s + self.length_s > self._latest_end_s(cycle) + 1e-3:
            return True
        start_s = self.planned_start_s(plan)
        return start_s is not None and start_s <= plan.start_s

    def planned_start_s(self, plan: SlotPlan) -> float | None:
        """Of the cycle that is waiting. None if this plan was made without it."""
        drawing = np.flatnonzero(plan.wanted_kw > _NOISE_KW)
        if plan.setpoint is None or plan.revision != self.revision or not drawing.size:
            return None
        idle_slots = np.argmax(self.appliance.run_kw(plan.shared.horizon, 0) > _NOISE_KW)
        return plan.start_s + float(drawing[0] - idle_slots) * self._slots.slot_s

    def rated_kw(self, model: Model) -> float:
        return self.peak_kw

    def model(self, horizon: Horizon, now_s: float, power_kw: float) -> Model:
        start_s = horizon.start_utc.timestamp()
        if self.started_s is not None:
            start = (self.started_s - start_s) / self._slots.slot_s
            return Profile(self.appliance.run_kw(horizon, start))
        cycle = self.waiting
        if cycle is None:
            return Profile(np.zeros(horizon.slots))
        earliest_s = max(cycle.ready_s, start_s)
        times = {
            "earliest": datetime.fromtimestamp(earliest_s, UTC),
            # An overdue cycle starts as soon as it can.
            "finish_by": datetime.fromtimestamp(max(cycle.finish_by_s, earliest_s + 1), UTC),
        }
        return self.appliance.model_copy(update=times).model(horizon)

    def can_keep(self, plan: SlotPlan, now_s: float, power_kw: float) -> bool:
        model = self.model(plan.shared.horizon, now_s, power_kw)
        nearest = model.follow(plan.wanted_kw) or model.schedule(model.start())
        return bool(np.abs(nearest.power_kw - plan.wanted_kw).max() <= _SAME_SHARE * self.peak_kw)

    def lateness(self, now_s: float) -> Shortfall | None:
        """Of the last cycle, if it has started or were to start now."""
        cycle = self._stored.cycle
        if cycle is None or cycle.cancelled:
            return None
        start_s = max(now_s, cycle.ready_s) if cycle.started_s is None else cycle.started_s
        minutes = (start_s + self.length_s - cycle.finish_by_s) / 60
        return Shortfall(round(minutes), "min") if minutes > _ON_TIME_MINUTES else None

    def shortfall(self, plan: SlotPlan, now_s: float) -> Shortfall | None:
        return self.lateness(now_s) if self.waiting or self.is_running(now_s) else None

    def _latest_end_s(self, cycle: Cycle) -> float:
        """In a replay, every cycle must be over when the horizon ends."""
        return min(cycle.finish_by_s, self._slots.start_of(self._slots.count))
