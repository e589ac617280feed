"""The root's side of the fast loop: from the meter and the summed bids to one grant."""

import math
from collections.abc import Sequence
from hashlib import sha256

from peakmesh_agent.control.billing import DemandMeter
from peakmesh_agent.control.estimators.meter import MeterEstimator
from peakmesh_agent.control.regulation import levels
from peakmesh_agent.control.regulation.allocation import Allocation, Ceiling
from peakmesh_agent.control.regulation.curves import NOISE_KW, add_draws, served_kw
from peakmesh_agent.control.regulation.limit_guard import LimitGuard
from peakmesh_agent.control.regulation.timing import Timing
from peakmesh_agent.control.slot_plan import SlotPlan
from peakmesh_agent.control.state import FallbackAgreement, RegulationState
from peakmesh_protocol.wave_messages import Bid, BranchGrant, Draw, Grant

SITE = "site"
_LUMP_RUN_S = 300  # For about this long, a device that is switched on draws its whole power.
_WORTH_A_WAVE_KW = 0.3
_HALF_TRUST_H = 4  # A planned rise that lasts this long is doubted by half the forecast's error.


class Regulator:
    """Finds how much the members may draw, and serves their bids up to that.

    The root is the meter's agent, or in a fleet with no meter the least name. Its controller calls
    `read` for each reading of the meter, and `decide` at the end of each wave.

    There are two ceilings. The limit binds everything, at every instant. The bill binds only what
    can wait: it is the power with which the open interval ends at the peak that is already paid
    for, or at the plan's own total where the plan has found that the peak must rise.
    """

    def __init__(
        self,
        meter: MeterEstimator | None,
        demand: DemandMeter,
        stored: RegulationState,
        timing: Timing,
    ) -> None:
        self.site = LimitGuard(SITE, stored, timing, metered=meter is not None)
        self.ceiling_kw = math.inf  # For the whole site, in the last wave.
        self.raises_wait = False  # Whether another wave would pass on power that is free now.
        self._meter = meter
        self._demand = demand
        self._stored = stored
        self._timing = timing
        self._roster: tuple[Sequence[str], str] = (), ""  # The names, and their digest.
        self._planned_kw = -math.inf  # The most that the plans have added up to in this slot.
        self._planned_for_s = -math.inf

    def read(self, power_kw: float, now_s: float) -> None:
        self.site.watch.read(power_kw, now_s)
        if not self.site.watch.frozen:
            self._demand.sample(power_kw, now_s)

    def decide(
        self, total: Bid, plan: SlotPlan, roster: Sequence[str], now_s: float
    ) -> Grant | None:
        """None if we cannot be sure that it is for us to decide."""
        whole = total.members >= len(roster)
        agreement = self._stored.agreement
        if agreement is not None and agreement.roster != self._digest(roster):
            agreement = None
        if self._meter is None and not whole and agreement is None:
            return None  # One of those who are missing may be a meter.
        everyone = dict.fromkeys(total.branches, 1.0)
        draw = add_draws((1, part.draw) for part in total.branches.values())
        site = self.site
        site.count(draw, total.members, len(roster), agreement, now_s)
        self._measure(draw, total.members, plan, now_s)

        ceilings = [self._bill_ceiling(total, draw, plan, everyone, now_s)]
        if plan.limit_kw < math.inf:
            room_kw = site.room_kw(draw, plan.limit_kw, now_s)
            ceilings.insert(0, Ceiling(cause="limit", weights=everyone, room_kw=room_kw))
        self.ceiling_kw = min(ceilings[-1].room_kw + self._rest_kw(plan, now_s), plan.limit_kw)
        curves = {branch: part.now for branch, part in total.branches.items()}
        served = Allocation(curves, ceilings)

        ramp, fallbacks = None, None
        if plan.limit_kw < math.inf:
            total_kw = sum(served_kw(curve, served.share(b)) for b, curve in curves.items())
            raises_kw = total_kw - sum(curve.floor_kw for curve in curves.values())
            ramp = _ramp(ceilings[0].room_kw - draw.committed_kw, draw.pending_kw, raises_kw)
            unoffered_kw = total_kw - draw.committed_kw - draw.pending_kw
            self.raises_wait = ramp is not None and unoffered_kw > _WORTH_A_WAVE_KW
            if whole or agreement is None:
                pool_kw = site.fallback_pool_kw(plan.lowest_limit_kw)
                pool = Ceiling(cause="limit", weights=everyone, room_kw=pool_kw)
                fallbacks = Allocation({b: p.fallback for b, p in total.branches.items()}, [pool])
        if whole:
            self._stored.agreement = FallbackAgreement(
                roster=self._digest(roster), total_kw={SITE: round(draw.fallback_kw, 6)}
            )
        return Grant(
            branches={
                branch: BranchGrant(
                    now=served.share(branch),
                    fallback=fallbacks.share(branch) if fallbacks else None,
                    ramp=ramp,
                    cause=served.causes.get(branch),
                )
                for branch in curves
            }
        )

    def _measure(self, draw: Draw, members: int, plan: SlotPlan, now_s: float) -> None:
        meter, site = self._meter, self.site
        if meter is None:
            self._demand.add_up(draw.likely_kw, site.absent_kw, now_s)
            return
        if plan.total_kw is not None and plan.members > members:
            # Agents of an earlier release plan with us, and follow their plans without bidding.
            others_kw = float(plan.total_kw[0] - plan.wanted_kw[0]) - draw.planned_kw
            site.absent_kw = others_kw
        site.declared_kw = meter.declared_peak_kw
        if site.measure(draw, plan.limit_kw, now_s):
            assert site.watch.power_kw is not None
            meter.learn(site.watch.power_kw - draw.likely_kw - site.absent_kw, now_s)
        if not site.watch.fresh(now_s):
            self._demand.assume(self._rest_kw(plan, now_s) + draw.likely_kw, now_s)

    def _rest_kw(self, plan: SlotPlan, now_s: float) -> float:
        """All that the site draws besides the members that have bid."""
        if self.site.watch.fresh(now_s):
            return self.site.watch.rest_kw
        return self.site.absent_kw + (float(plan.wanted_kw[0]) if self._meter else 0)

    def _bill_ceiling(
        self, total: Bid, draw: Draw, plan: SlotPlan, weights: dict[str, float], now_s: float
    ) -> Ceiling:
        room_kw = math.inf
        free_kw = self._demand.free_kw(now_s)
        if free_kw < math.inf:
            target_kw = self._target_kw(free_kw, total, draw, plan)
            ceiling_kw = self._demand.ceiling_kw(target_kw, now_s, 3 * self._timing.response_s)
            room_kw = ceiling_kw - self._rest_kw(plan, now_s)
        return Ceiling(
            cause="billed_peak",
            weights=weights,
            room_kw=room_kw,
            from_level=levels.PLANNED,
            burst=max((plan.end_s - now_s) / _LUMP_RUN_S, 1),
        )

    def _target_kw(self, free_kw: float, total: Bid, draw: Draw, plan: SlotPlan) -> float:
        """The mean that the open interval should end at."""
        forecast_kw = plan.wanted_kw if self._meter else 0 * plan.wanted_kw
        planned_kw = float(forecast_kw[0]) + draw.planned_kw + self.site.absent_kw
        if draw.unplanned_kw:
            # Cars that the plan has not met need this much, however the next plan turns out.
            floor_kw = sum(part.now.floor_kw for part in total.branches.values())
            planned_kw = max(planned_kw, float(forecast_kw.min()) + floor_kw + draw.unplanned_kw)
        if self._planned_for_s != plan.start_s:
            self._planned_for_s, self._planned_kw = plan.start_s, -math.inf
        self._planned_kw = max(self._planned_kw, planned_kw)
        if self._meter is None:
            return max(self._planned_kw, free_kw)
        if self._planned_kw > free_kw + self._doubt_kw(self._meter, free_kw, plan):
            return self._planned_kw
        # Each interval ends with a small error, and those above the peak would ratchet it up.
        return free_kw * (1 - self._timing.response_s / (plan.end_s - plan.start_s) / 2)

    def _doubt_kw(self, meter: MeterEstimator, free_kw: float, plan: SlotPlan) -> float:
        """A rise that is smaller than this rests on the forecast, and may turn out needless.

        Waiting costs no more than this margin, and a needless rise is paid for all month.
        """
        if plan.total_kw is None:
            return 0
        above = plan.total_kw > free_kw
        if not above.any():
            return 0
        hours = float(above.sum()) * plan.shared.horizon.slot_h
        uncertainty_kw = meter.uncertainty_kw(float(plan.wanted_kw[above].mean()))
        return uncertainty_kw * hours / (hours + _HALF_TRUST_H)

    def _digest(self, roster: Sequence[str]) -> str:
        if roster is not self._roster[0]:
            self._roster = roster, sha256(" ".join(sorted(roster)).encode()).hexdigest()[:16]
        return self._roster[1]


def _ramp(free_kw: float, pending_kw: float, raises_kw: float) -> float | None:
    """`free_kw` is under the limit and promised to nobody. `raises_kw` bounds all new raises."""
    if raises_kw <= free_kw + NOISE_KW:
        return None
    return min(max(free_kw + NOISE_KW, 0) / max(pending_kw, NOISE_KW), 1)
