"""The bidder of an appliance, whose cycle can be put off but never cut."""

import math

import numpy as np

from peakmesh_agent.control.estimators.appliance import ApplianceEstimator
from peakmesh_agent.control.regulation import levels
from peakmesh_agent.control.regulation.bidder import NOTICEABLE_KW, Bidder, Command, Mode
from peakmesh_agent.control.regulation.curves import NOISE_KW
from peakmesh_agent.control.regulation.timing import Timing
from peakmesh_agent.control.slot_plan import SlotPlan
from peakmesh_agent.control.state import LiveState
from peakmesh_protocol.wave_messages import BranchBid, BranchGrant, Curve, Draw

_SEEN_RAMP = 0.9  # It starts when this much of the room for it has been seen.
_NOTICE_PERIODS = 3  # Waves in which others can give way, before a stage that draws more.
_FRESH_RESPONSES = 6  # A measured power counts for this many response times.
_OVERRUN_S = 3600  # A real cycle may take this much longer than its config says.
_BY_HAND_SHARE = 0.25  # Of the peak. Drawing this much unasked, it has been started by hand.


class CycleBidder(Bidder):
    """Commands 0 while a cycle waits and the cycle's peak while it runs, and else lets go.

    When the cycle is due, it bids its peak as one lump that only a limit can refuse. It starts once
    the others are seen to have made that room. From then on its power is a floor of the bid, which
    no ceiling cuts, and neither a lapsed grant nor an expired command switches the device off.
    """

    def __init__(
        self,
        estimator: ApplianceEstimator,
        state: LiveState,
        timing: Timing,
        fallback_kw: float | None,
    ) -> None:
        """With a `fallback_kw` of its peak, it may start with no grant."""
        super().__init__(state, timing)
        self._estimator = estimator
        self._reserved_kw = fallback_kw or 0
        self._measured = (-math.inf, 0.0)  # When, and what.
        self._slot_mean_kw = 0.0
        self._granted = False
        self._now_s = -math.inf

    @property
    def pending_kw(self) -> float:
        return self._estimator.peak_kw if self._granted and self.mode == "granted" else 0

    @property
    def fallback_kw(self) -> float | None:
        if self.share_kw is None or self._state.opted_out:
            return None
        if self._may_be_running(self._now_s):
            return self._estimator.peak_kw
        return 0 if self._estimator.waiting else None

    def measure(self, power_kw: float, now_s: float) -> None:
        self._measured = now_s, power_kw
        working = power_kw > max(_BY_HAND_SHARE * self._estimator.peak_kw, NOTICEABLE_KW)
        # A machine may draw as its owner programs it, until our 0 has reached it.
        cycle = self._estimator.waiting
        grace_s = _FRESH_RESPONSES * self._timing.response_s
        just_loaded = cycle is not None and 0 <= now_s - cycle.ready_s < grace_s
        if working and not (just_loaded or self._may_be_running(now_s)):
            self._estimator.start(now_s)

    def draw_kw(self, now_s: float) -> float:
        if not self._timing.response_s:  # A replay knows only each slot's mean.
            return self._slot_mean_kw
        measured_kw = self._measured_kw(now_s)
        return self._stages_kw(now_s, now_s)[1] if measured_kw is None else measured_kw

    def bid(self, plan: SlotPlan, now_s: float) -> BranchBid:
        timing = self._timing
        likely_kw = least_kw = most_kw = floor_kw = self.draw_kw(now_s)
        if timing.response_s:
            since_s = now_s - timing.response_s
            least_kw, most_kw = self._stages_kw(since_s, now_s)
            notice_s = timing.response_s + _NOTICE_PERIODS * timing.period_s
            floor_kw = max(self._stages_kw(since_s, now_s + notice_s)[1], likely_kw)
        lumps = []
        if self._asks_to_start(plan, now_s):
            peak_kw = self._estimator.peak_kw
            lumps.append((levels.MUST + levels.grade(self._slack_s(now_s)), peak_kw, peak_kw))
        measured = self._measured_kw(now_s) is not None
        fallback_kw = max(self._stages_kw(now_s, math.inf)[1], self._reserved_kw)
        draw = Draw(
            likely_kw=likely_kw,
            least_kw=min(least_kw, likely_kw),
            most_kw=max(most_kw, likely_kw),
            unmeasured_kw=0 if measured else min(least_kw, likely_kw),
            committed_kw=floor_kw,
            pending_kw=self.pending_kw,
            planned_kw=float(plan.wanted_kw[0]),
            fallback_kw=fallback_kw,
        )
        now = Curve(floor_kw=floor_kw, lumps=tuple(lumps))
        return BranchBid(now=now, fallback=Curve(floor_kw=fallback_kw), draw=draw)

    def accept(self, grant: BranchGrant, plan: SlotPlan, polled_s: float, now_s: float) -> None:
        if grant.fallback is not None:
            self._state.regulation.fallback_kw = self._reserved_kw
        if now_s - polled_s >= self._timing.lapse_s:
            return
        self._polled_s = polled_s
        asks = self._asks_to_start(plan, now_s)
        was_pending = bool(self.pending_kw)
        self._granted = asks and bool(grant.now.lumps)
        if self._granted and (grant.ramp is None or (was_pending and grant.ramp >= _SEEN_RAMP)):
            self._start(now_s)
        self.held_back = "limit" if asks and not grant.now.lumps else None
        self._command("granted", plan, now_s)

    def update(self, plan: SlotPlan, now_s: float) -> None:
        if self._has_grant(now_s):
            self._command("granted", plan, now_s)
            return
        asks = self._asks_to_start(plan, now_s)
        on_fallback = self.share_kw is not None and self._state.regulation.fallback_kw is not None
        if on_fallback:
            has_room = self._reserved_kw >= self._estimator.peak_kw
        elif plan.setpoint:  # No fast loop has reached us, so a plan is cut where it does not fit.
            has_room = plan.setpoint.power_kw >= float(plan.wanted_kw[0]) - NOISE_KW
        else:
            has_room = self.share_kw is None
        if asks and has_room:
            self._start(now_s)
        self.held_back = None
        if asks and not has_room:
            self.held_back = "fallback" if on_fallback else "limit"
        self._command("fallback" if on_fallback else "plan", plan, now_s)

    def _asks_to_start(self, plan: SlotPlan, now_s: float) -> bool:
        in_control = self.reachable and not self._state.opted_out
        return in_control and self._estimator.is_due(plan, now_s)

    def _start(self, now_s: float) -> None:
        self._estimator.start(now_s)
        self._granted = False
        self._measured = -math.inf, 0  # It was of a machine that was waiting.

    def _command(self, mode: Mode, plan: SlotPlan, now_s: float) -> None:
        self._now_s = now_s
        estimator = self._estimator
        started_s = estimator.started_s
        self._slot_mean_kw = 0
        if started_s is not None and not self._timing.response_s:
            from_s = max(plan.start_s, started_s)
            minutes = (np.array([from_s, plan.end_s]) - started_s) / 60
            energy_kwh = float(np.diff(estimator.appliance.energy_kwh(minutes))[0])
            self._slot_mean_kw = 3600 * energy_kwh / (plan.end_s - from_s)
        if self._state.opted_out or not (estimator.waiting or estimator.is_running(now_s)):
            self.mode = mode
            self.command = Command()
        elif started_s is None:
            self._issue(mode, 0, plan, now_s)
        else:
            self.mode = mode
            expires_s = started_s + estimator.length_s + _OVERRUN_S
            self.command = Command(estimator.peak_kw, expires_s, self.fallback_kw)

    def _may_be_running(self, now_s: float) -> bool:
        return self._estimator.is_running(now_s - _OVERRUN_S)

    def _slack_s(self, now_s: float) -> float:
        cycle = self._estimator.waiting
        assert cycle is not None
        return cycle.finish_by_s - self._estimator.length_s - now_s

    def _measured_kw(self, now_s: float) -> float | None:
        measured_s, power_kw = self._measured
        fresh = now_s - measured_s < _FRESH_RESPONSES * self._timing.response_s
        return power_kw if fresh else None

    def _stages_kw(self, from_s: float, to_s: float) -> tuple[float, float]:
        """The least and the most that the config's cycle draws between these times."""
        at_s = self._estimator.started_s
        if at_s is None:
            return 0, 0
        powers_kw = [0.0] if from_s < at_s else []
        for stage in self._estimator.appliance.cycle:
            if at_s <= to_s and from_s < at_s + 60 * stage.minutes:
                powers_kw.append(stage.kw)
            at_s += 60 * stage.minutes
        if to_s >= at_s:
            powers_kw.append(0)
        return min(powers_kw), max(powers_kw)
