"""The bidder of a load that draws power as it is told."""

import math

from peakmesh_agent.control.estimators.base import Flexibility, StateEstimator
from peakmesh_agent.control.regulation import levels
from peakmesh_agent.control.regulation.bidder import NOTICEABLE_KW, Bidder, Command, HeldBack, Mode
from peakmesh_agent.control.regulation.curves import NOISE_KW, NOTHING, served_kw
from peakmesh_agent.control.regulation.fallback import FallbackRequest
from peakmesh_agent.control.regulation.ladder import (
    Ladder,
    curve_of,
    ladder_of,
    lump_level,
    plan_rate_kw,
)
from peakmesh_agent.control.regulation.switching import Cycler
from peakmesh_agent.control.regulation.timing import Timing
from peakmesh_agent.control.regulation.uptake import Uptake
from peakmesh_agent.control.slot_plan import Setpoint, SlotPlan
from peakmesh_agent.control.state import LiveState
from peakmesh_protocol.wave_messages import BranchBid, BranchGrant, Cause, Curve, Draw

_PATIENCE = 2  # Slots. By then a starting agent has made its first plan.
_WAKE_KW = 1.4  # 6 A on one phase: the least that a car responds to.
_DEADBAND_KW = 0.02
_LUMP_RAMP = 0.9  # A lump starts when this much of the room for it has been seen.


class LoadBidder(Bidder):
    """The bidder of a car, a heater or a battery.

    A cut is passed on at once. A raise waits until the regulator has seen that there is room for
    it, since the load that gave up that room may be slow to follow.
    """

    def __init__(
        self,
        estimator: StateEstimator,
        state: LiveState,
        timing: Timing,
        request: FallbackRequest,
        cycler: Cycler | None,
        now_s: float,
        *,
        soaks: bool,
    ) -> None:
        super().__init__(state, timing)
        self.uptake = Uptake(timing)
        self._estimator = estimator
        self._soaks = soaks  # Whether it is behind a limit on export.
        self._request = request
        self._cycler = cycler
        self._started_s = now_s
        self._revision = estimator.revision
        self._granted_kw = 0.0
        self._yielded_kw = 0.0  # To a probe of the meter.
        self._granted_fallback_kw = math.inf
        self._bid: BranchBid | None = None
        self._excess_kw = 0.0  # As it was when we bid.
        self._wanted_kw = 0.0  # What would keep the load up with its plan.

    @property
    def pending_kw(self) -> float:
        if self.mode != "granted" or self.command is None or self.command.power_kw is None:
            return 0
        return max(self._granted_kw - self.command.power_kw, 0)

    @property
    def fallback_kw(self) -> float | None:
        if self.share_kw is None or self._state.opted_out:
            return None
        agreed_kw = self._state.regulation.fallback_kw
        return self._request.usable_kw(self.share_kw if agreed_kw is None else agreed_kw)

    def measure(self, power_kw: float, now_s: float) -> None:
        self.uptake.measure(power_kw, now_s)

    def draw_kw(self, now_s: float) -> float:
        return self.uptake.likely_kw(now_s)

    def bid(self, plan: SlotPlan, now_s: float) -> BranchBid:
        can = self._flexibility(plan, now_s)
        uptake = self.uptake
        likely_kw = uptake.likely_kw(now_s)
        offered_kw = self._offered_kw(now_s)
        self._excess_kw = uptake.excess_kw
        pending_kw = yielding_kw = 0.0
        if self._controls(plan) and self.reachable:
            curve = self._curve(can, plan, now_s)
            pending_kw = self.pending_kw
            if uptake.follows(offered_kw, now_s):
                yielding_kw = max(offered_kw + self._yielded_kw - self._request.min_kw, 0)
        else:
            curve = Curve(floor_kw=max(likely_kw, 0 if self.reachable else self.fallback_kw or 0))
        least_kw, most_kw = uptake.range_kw(now_s)
        measured = uptake.measured_kw(now_s) is not None
        fallback = NOTHING  # With no limit on it, the load needs none.
        if self.share_kw is not None:
            fallback = self._request.curve(self._state.regulation.fallback_kw)
        fallback_kw = self._request.usable_kw(self._state.regulation.fallback_kw or 0)
        if self._state.opted_out:
            fallback_kw = self._request.rated_kw
            fallback = Curve(floor_kw=fallback_kw)
        draw = Draw(
            likely_kw=likely_kw,
            least_kw=least_kw,
            most_kw=most_kw,
            unmeasured_kw=0 if measured else max(least_kw, 0),
            committed_kw=max(likely_kw, offered_kw) if measured else most_kw,
            pending_kw=pending_kw,
            planned_kw=3600 * can.planned_kwh / (plan.end_s - plan.start_s),
            unplanned_kw=can.unplanned_kw,
            fallback_kw=fallback_kw,
            yielding_kw=yielding_kw,
        )
        self._bid = BranchBid(now=curve, fallback=fallback, draw=draw)
        return self._bid

    def accept(self, grant: BranchGrant, plan: SlotPlan, polled_s: float, now_s: float) -> None:
        bid = self._bid
        assert bid is not None
        if grant.fallback is not None and not self._state.opted_out:
            self._agree_on_fallback(served_kw(bid.fallback, grant.fallback))
        if not (
            self._controls(plan) and self.reachable and now_s - polled_s < self._timing.lapse_s
        ):
            return
        offered_kw = self._offered_kw(now_s)
        self._granted_kw = served_kw(bid.now, grant.now) - self._excess_kw
        if self._cycler and not grant.now.lumps:
            self._granted_kw = 0
        above_kw = max(self._granted_kw - self._request.min_kw, 0)
        self._yielded_kw = grant.probe * min(bid.draw.yielding_kw, above_kw)
        self._granted_kw -= self._yielded_kw
        power_kw = self._granted_kw
        if grant.ramp is not None:
            ramp = grant.ramp
            if self._cycler and not self._cycler.power_kw:
                ramp = float(ramp >= _LUMP_RAMP)
            power_kw = min(power_kw, offered_kw + ramp * bid.draw.pending_kw)
        if 0 < power_kw - offered_kw < _DEADBAND_KW and self._timing.response_s:
            power_kw = offered_kw
        self._polled_s = polled_s
        self._give("granted", power_kw, plan, now_s)
        self.held_back = self._why_held_back(grant.cause, now_s)

    def update(self, plan: SlotPlan, now_s: float) -> None:
        can = self._flexibility(plan, now_s)
        limited = self.share_kw is not None
        agreed = self._state.regulation.fallback_kw is not None
        if not self._controls(plan):
            self._let_go(plan, now_s)
        elif self._has_grant(now_s):
            pass
        elif limited and agreed:
            # A restart does not interrupt a command that a grant is about to renew.
            if self.command or abs(now_s - self._started_s) >= self._timing.lapse_s:
                self._fall_back(can, plan, now_s)
        elif plan.setpoint:
            self._follow_plan(can, plan, now_s)
        else:
            self._let_go(plan, now_s)
        self.uptake.offer(self._assumed_offer_kw(can, plan), now_s)

    def _controls(self, plan: SlotPlan) -> bool:
        """Without a limit to hold, a device that needs a plan is left to itself until then."""
        if self._state.opted_out:
            return False
        if plan.setpoint is None:
            return self.share_kw is not None or self._estimator.by_deadlines
        return plan.setpoint.source != "opted_out"

    def _flexibility(self, plan: SlotPlan, now_s: float) -> Flexibility:
        self._estimator.limit_rate(self.uptake.ratio, self.uptake.takes_kw)
        can = self._estimator.flexibility(plan, now_s)
        if self._revision != self._estimator.revision:  # A car has come or gone.
            self._revision = self._estimator.revision
            self.drawn_kwh = 0
            self.uptake.forget()
            if self._cycler:
                self._cycler.forget_rest()
        return can

    def _curve(self, can: Flexibility, plan: SlotPlan, now_s: float) -> Curve:
        if not (can.max_kw or can.min_kw or self._excess_kw):  # As an idle charger.
            self._wanted_kw = 0
            return NOTHING
        ladder = ladder_of(can, self.drawn_kwh, self.uptake.ratio, self._timing, now_s)
        self._wanted_kw = ladder.planned_kw if can.planned_kwh else ladder.spare_kw
        floor_kw, rungs, lump = ladder.floor_kw, ladder.rungs(), None
        if floor_kw < 0 and plan.is_over_the_limit:
            # The plan has spread the battery's energy over the slots that need it.
            floor_kw = ladder.planned_kw
        if self._cycler:
            level = self._lump_level(ladder, can, plan, now_s)
            lump = None if level is None else (level, self._cycler.min_kw)
            # It starts at its minimum, and asks for more once it runs.
            rungs = rungs if lump and self._cycler.power_kw else []
        takes_kw = self.uptake.takes_kw
        if takes_kw is None:
            takes_kw = math.inf
        elif self.uptake.waking(now_s):
            takes_kw += max(_WAKE_KW, self._request.min_kw)
        curve = curve_of(floor_kw, rungs, lump, 1.05 * takes_kw)
        changes: dict[str, object] = {}
        if self._excess_kw:
            changes["floor_kw"] = floor_kw + self._excess_kw
        asked_kw = floor_kw + sum(kw for _, kw in curve.steps)
        if self._soaks and not self._cycler and min(ladder.top_kw, takes_kw) > asked_kw + NOISE_KW:
            changes["steps"] = (
                *curve.steps,
                (levels.SOAK, min(ladder.top_kw, takes_kw) - asked_kw),
            )
        return curve.model_copy(update=changes) if changes else curve

    def _lump_level(
        self, ladder: Ladder, can: Flexibility, plan: SlotPlan, now_s: float
    ) -> int | None:
        assert self._cycler is not None
        rate = Setpoint(plan_rate_kw(can), can.from_s, can.until_s, "fleet")
        its_turn = self._cycler.wants_to_run(rate, now_s, self.phase)
        return lump_level(ladder, can, self._cycler, its_turn, self.share_kw is not None, now_s)

    def _agree_on_fallback(self, granted_kw: float) -> None:
        """A raise waits for a second wave, by when whoever gave it up has heard of that."""
        usable_kw = self._request.usable_kw(min(granted_kw, self._granted_fallback_kw))
        self._granted_fallback_kw = granted_kw
        self._state.regulation.fallback_kw = usable_kw

    def _fall_back(self, can: Flexibility, plan: SlotPlan, now_s: float) -> None:
        ladder = ladder_of(can, self.drawn_kwh, self.uptake.ratio, self._timing, now_s)
        power_kw = min(self.fallback_kw or 0, max(ladder.spare_kw, 0))
        cycler = self._cycler
        if cycler:
            runs = self._lump_level(ladder, can, plan, now_s) is not None and self.fallback_kw
            power_kw = max(power_kw, cycler.min_kw) if runs else 0
        self._give("fallback", power_kw, plan, now_s)
        self.held_back = "fallback" if power_kw < ladder.planned_kw - NOTICEABLE_KW else None

    def _follow_plan(self, can: Flexibility, plan: SlotPlan, now_s: float) -> None:
        """No fast loop reaches us, so the plan has been cut back to fit wherever it had to be."""
        assert plan.setpoint is not None
        power_kw = min(plan_rate_kw(can), can.max_kw)
        cut_back = plan.setpoint.power_kw < float(plan.wanted_kw[0]) - NOISE_KW
        if cut_back:
            power_kw = min(power_kw, plan.setpoint.power_kw)
        cycler = self._cycler
        if cycler:
            rate = Setpoint(power_kw, can.from_s, can.until_s, plan.setpoint.source)
            its_turn = cycler.wants_to_run(rate, now_s, self.phase)
            runs = cycler.power_kw > 0 if cycler.held(now_s) else its_turn
            power_kw = max(power_kw, cycler.min_kw) if runs else 0
        self._give("plan", power_kw, plan, now_s)
        self.held_back = "limit" if cut_back else None

    def _give(self, mode: Mode, power_kw: float, plan: SlotPlan, now_s: float) -> None:
        cycler = self._cycler
        if cycler:
            runs = power_kw >= cycler.min_kw - NOISE_KW
            power_kw = min(max(power_kw, cycler.min_kw), cycler.max_kw) if runs else 0
            cycler.run_at(power_kw, now_s)
        self._issue(mode, power_kw, plan, now_s)
        self.uptake.offer(power_kw, now_s)

    def _let_go(self, plan: SlotPlan, now_s: float) -> None:
        command, cycler = self.command, self._cycler
        slot_s = plan.end_s - plan.start_s
        opted_out = self._state.opted_out or plan.setpoint is not None
        self.held_back = None
        if command is None:  # A restart neither interrupts a command nor overrules an owner.
            if not opted_out and abs(now_s - self._started_s) > _PATIENCE * slot_s:
                self.command = Command(fallback_kw=self.fallback_kw)
            return
        resting = cycler and cycler.held(now_s) and not cycler.power_kw
        if resting:  # A compressor must have its rest.
            if self.share_kw is not None:
                self._give("plan", 0, plan, now_s)
            return
        late_plan_may_come = not opted_out and 0 < command.expires_s - now_s <= 2 * slot_s
        if late_plan_may_come:
            return
        if cycler:
            cycler.release()
        self.mode = "released"
        self.command = Command(fallback_kw=None if opted_out else self.fallback_kw)

    def _offered_kw(self, now_s: float) -> float:
        if self.command is None or self.command.power_kw is None:
            return self.uptake.likely_kw(now_s)
        return self.command.power_kw

    def _assumed_offer_kw(self, can: Flexibility, plan: SlotPlan) -> float:
        """What the device is going by, as far as we can tell."""
        command = self.command
        if command is None or command.power_kw is None:
            return min(float(plan.wanted_kw[0]), can.max_kw)
        if not self.reachable and command.fallback_kw is not None:
            return min(command.fallback_kw, can.max_kw)
        return min(command.power_kw, can.max_kw)

    def _why_held_back(self, cause: Cause | None, now_s: float) -> HeldBack | None:
        assert self._bid is not None
        cycler, curve = self._cycler, self._bid.now
        if self.uptake.takes_kw is not None and self._wanted_kw > self.uptake.takes_kw + _WAKE_KW:
            return "not_drawing"
        if self._granted_kw >= self._wanted_kw - NOTICEABLE_KW:
            return None
        if cycler and not curve.lumps:
            return "minimum_rest" if cycler.held(now_s) else "turn"
        only_spare = all(level >= levels.SPARE for level, *_ in (*curve.steps, *curve.lumps))
        return None if only_spare and self._granted_kw > NOTICEABLE_KW else cause
