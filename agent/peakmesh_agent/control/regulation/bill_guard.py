"""The ceiling that the demand charges put on loads that can wait."""

import math
from collections import deque

import numpy as np

from peakmesh_agent.control.billing import DemandMeter, OpenCharge
from peakmesh_agent.control.deadlines import due_times_s
from peakmesh_agent.control.estimators.meter import MeterEstimator
from peakmesh_agent.control.regulation import levels
from peakmesh_agent.control.regulation.allocation import Ceiling
from peakmesh_agent.control.regulation.limit_guard import Absentees
from peakmesh_agent.control.regulation.metering import Metering, MeteringPoint
from peakmesh_agent.control.regulation.timing import Timing
from peakmesh_agent.control.slot_plan import SlotPlan
from peakmesh_agent.control.slots import Slots
from peakmesh_protocol.types import Vector
from peakmesh_protocol.wave_messages import Bid, Draw

TRAIL = 40  # More waves than there can be between two reports to the observer.
_LUMP_RUN_S = 300  # For about this long, a device that is switched on draws its whole power.
_TRUSTED_SLOTS = 9
_HALF_TRUST_H = 4  # A planned rise that lasts this long is doubted by half the forecast's error.


class BillGuard:
    """In each wave the regulator calls `measure` and one `aim_at_` method, and asks the `ceiling`.

    That is the power with which each charge's open interval ends at the peak that is already paid
    for, or higher where the plan or the cars' deadlines have shown that the peak must rise.
    """

    def __init__(
        self, meter: MeterEstimator | None, demand: DemandMeter, slots: Slots, timing: Timing
    ) -> None:
        self.ceiling_kw = math.inf  # For the whole site, in the last wave.
        # The time and the site's power in the last waves: as measured, or as well as we know it.
        self.trail: deque[tuple[float, float]] = deque(maxlen=TRAIL)
        self.absent_kw = 0.0  # What members that have not bid are thought to draw.
        self._meter = meter
        self._demand = demand
        self._slots = slots
        self._timing = timing
        self._draw = Draw()
        self._rest_kw = 0.0  # All that the site draws besides the members that have bid.
        self._planned_kw = -math.inf  # The mean that this slot is found to need.
        self._planned_for_s = -math.inf
        self._needed_slots = 0  # For how long the deadlines need it. 0 if it is the plans' sum.
        self._trusted: SlotPlan | None = None  # The last plan that was finished, if it is recent.

    def measure(
        self,
        total: Bid,
        draw: Draw,
        absent: Absentees,
        metering: Metering,
        site_meter: MeteringPoint | None,
        plan: SlotPlan,
        now_s: float,
    ) -> None:
        self._draw = draw
        self.absent_kw = absent.drawing_kw
        if site_meter and plan.total_kw is not None and plan.members > total.members:
            # Agents of an earlier release plan with us, and follow their plans without bidding.
            self.absent_kw = float(plan.total_kw[0]) - draw.planned_kw
        if site_meter and site_meter.watch.fresh(now_s):
            self._rest_kw = site_meter.watch.rest_kw
            self.trail.append((now_s, site_meter.watch.power_kw or 0))
            return
        seen_kw = guessed_kw = 0.0
        for meter in metering.outermost(None):
            point, bid = metering.point(meter), total.branches.get(meter.name)
            if point.watch.fresh(now_s):
                seen_kw += point.likely_rest_kw
            else:
                guessed_kw += bid.draw.planned_kw if bid else point.watch.rest_kw
        self._rest_kw = seen_kw + guessed_kw + self.absent_kw
        site_kw = self._rest_kw + draw.likely_kw
        self.trail.append((now_s, site_kw))
        if site_meter:
            self._demand.assume(site_kw, now_s)
        else:
            self._demand.add_up(seen_kw + draw.likely_kw, guessed_kw + self.absent_kw, now_s)

    def count_on(self, members_kw: float, now_s: float) -> None:
        """With no meter at all: the members draw this from now on."""
        self.trail.append((now_s, members_kw))
        self._demand.add_up(members_kw, 0, now_s)

    def ceiling(self, total: Bid, plan: SlotPlan, now_s: float) -> Ceiling:
        charges = self._demand.open_charges(now_s)
        shortest_s = 3 * self._timing.response_s
        self.ceiling_kw = min(
            (
                each.ceiling_kw(self._target_kw(each, plan), plan, now_s, shortest_s)
                for each in charges
            ),
            default=math.inf,
        )
        ends_s = min([plan.end_s, *(each.end_s for each in charges)])
        return Ceiling(
            cause="billed_peak",
            weights=dict.fromkeys(total.branches, 1.0),
            room_kw=self.ceiling_kw - self._rest_kw,
            from_level=levels.PLANNED,
            burst=max((ends_s - now_s) / _LUMP_RUN_S, 1),
        )

    def aim_at_plans(self, total: Bid, plan: SlotPlan) -> None:
        self._begin_slot(plan)
        self._needed_slots = 0
        planned_kw = self._draw.planned_kw + self.absent_kw
        trusted = self._trusted
        ago = (
            round((plan.start_s - trusted.start_s) / (plan.end_s - plan.start_s)) if trusted else 0
        )
        total_kw = trusted.total_kw if trusted else None
        if plan.finished or total_kw is None or not 0 < ago < min(_TRUSTED_SLOTS, len(total_kw)):
            self._trusted = plan if plan.finished else None
        else:  # A plan that was cut short is no proof that the peak must rise.
            planned_kw = min(planned_kw, float(total_kw[ago]))
        if plan.age:  # Only a new plan may raise the peak.
            planned_kw = 0
        if self._draw.unplanned_kw:
            # Cars that the plan has not met need this much, however the next plan turns out.
            least_rest_kw = float(plan.wanted_kw.min()) if self._meter else 0
            floor_kw = sum(bid.now.floor_kw for bid in total.branches.values())
            planned_kw = max(planned_kw, least_rest_kw + floor_kw + self._draw.unplanned_kw)
        self._planned_kw = max(self._planned_kw, planned_kw)

    def aim_at_deadlines(self, due_kwh: Vector | None, plan: SlotPlan, now_s: float) -> None:
        """`due_kwh` is the site's sum for `due_times_s`, if this wave has brought one."""
        self._begin_slot(plan)
        self._trusted = plan if plan.finished else None
        self._planned_kw = max(self._planned_kw, 0)
        charges = self._demand.open_charges(now_s)
        if due_kwh is None or not charges:
            return
        left_s = due_times_s(self._slots, now_s) - now_s
        so_far = charges[0]  # Each has the slot as its interval.
        means_kw = (so_far.used_kw_s + 3600 * due_kwh) / (so_far.seen_s + left_s).clip(1)
        self._planned_kw = float(means_kw.max())
        self._needed_slots = math.ceil(left_s[means_kw.argmax()] / self._slots.slot_s)

    def _begin_slot(self, plan: SlotPlan) -> None:
        if self._planned_for_s != plan.start_s:
            self._planned_for_s = plan.start_s
            self._planned_kw = -math.inf

    def _target_kw(self, charge: OpenCharge, plan: SlotPlan) -> float:
        """The mean that the charge's open interval should end at."""
        free_kw = charge.free_kw
        planned_kw = charge.planned_mean_kw(self._planned_kw, plan)
        if self._meter is None:
            return max(planned_kw, free_kw)
        if planned_kw > free_kw + self._doubt_kw(self._meter, free_kw, self._trusted or plan):
            # Power that the building was to use, and does not, is no reason to raise the peak.
            rest_kw = self._meter.mean_kw(plan.start_s)
            unused_kw = 0 if rest_kw is None else max(float(plan.wanted_kw[0]) - rest_kw, 0)
            return max(charge.planned_mean_kw(self._planned_kw - unused_kw, plan), free_kw)
        # Each interval ends with a small error, and those above the peak would ratchet it up.
        return free_kw * (1 - self._timing.response_s / (charge.end_s - charge.start_s) / 2)

    def _doubt_kw(self, meter: MeterEstimator, free_kw: float, plan: SlotPlan) -> float:
        """A rise that is smaller than this rests on the forecast, and may turn out needless.

        Waiting costs no more than this margin, and a needless rise is paid for all month.
        """
        above = np.arange(len(plan.wanted_kw)) < self._needed_slots
        if plan.total_kw is not None and not self._needed_slots:
            above = plan.total_kw > free_kw
        if not above.any():
            return 0
        hours = float(above.sum()) * plan.shared.horizon.slot_h
        uncertainty_kw = meter.uncertainty_kw(float(plan.wanted_kw[above].mean()))
        return uncertainty_kw * hours / (hours + _HALF_TRUST_H)
