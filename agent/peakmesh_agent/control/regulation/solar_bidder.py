"""The bidder of solar panels, whose command is a cap on what the sun gives."""

import math

from peakmesh_agent.control.regulation import levels
from peakmesh_agent.control.regulation.bidder import NOTICEABLE_KW, Bidder, Command
from peakmesh_agent.control.regulation.curves import NOISE_KW, served_kw
from peakmesh_agent.control.regulation.timing import Timing
from peakmesh_agent.control.regulation.uptake import History
from peakmesh_agent.control.slot_plan import SlotPlan
from peakmesh_agent.control.state import LiveState
from peakmesh_protocol.wave_messages import BranchBid, BranchGrant, Curve, Draw

_BEYOND_FORECAST = 1.25  # Panels may give this many times the most that was forecast or seen.
_WISH = 0.05
_FRESH_FOR = 6  # Response times.
_PLANNED_CUT = 0.95  # A plan that takes more of the forecast than this has left the panels alone.


class SolarBidder(Bidder):
    """It bids what the panels give now, and offers to give less at the very last level.

    The grant also says how much more would fit under the export limits. The cap includes that, so
    the limits hold when a cloud passes. Powers named `feed` are positive; a command is negative.
    """

    def __init__(
        self, state: LiveState, timing: Timing, rated_kw: float, fixed_fallback_kw: float | None
    ) -> None:
        super().__init__(state, timing)
        self._most_feed_kw = _BEYOND_FORECAST * rated_kw
        self._fixed_fallback_kw = fixed_fallback_kw
        self._forecast_feed_kw = 0.0
        self._measured = History(timing.response_s)
        self._caps = History(timing.response_s)
        self._measured_s = -math.inf
        self._bid: BranchBid | None = None

    @property
    def fallback_kw(self) -> float | None:
        if self.share_kw is None or self._state.opted_out:
            return None
        if self._fixed_fallback_kw is not None:
            return -self._fixed_fallback_kw
        agreed_kw = self._state.regulation.fallback_kw
        return -self.share_kw if agreed_kw is None else agreed_kw

    def measure(self, power_kw: float, now_s: float) -> None:
        """Inverters disagree on the sign, and panels only ever give."""
        self._measured.set(-abs(power_kw), now_s)
        self._measured_s = now_s
        self._most_feed_kw = max(self._most_feed_kw, _BEYOND_FORECAST * abs(power_kw))

    def draw_kw(self, now_s: float) -> float:
        if self._is_measured(now_s):
            return self._measured.last or 0
        return max(-self._forecast_feed_kw, self._cap_kw())

    def bid(self, plan: SlotPlan, now_s: float) -> BranchBid:
        likely_kw = self.draw_kw(now_s)
        since_s = now_s - self._timing.response_s
        measured_kw = self._measured.since(since_s) if self._is_measured(now_s) else [likely_kw]
        # Since they last spoke, they may have followed any cap that was near their power.
        near_kw = min(measured_kw) - 2 * _WISH * self._most_feed_kw
        seen_kw = [*measured_kw, *(kw for kw in self._caps.since(since_s) if kw > near_kw)]
        obeys = self.reachable and not self._state.opted_out
        floor_kw = max(likely_kw, -self._planned_feed_kw(plan)) if obeys else likely_kw
        steps = ((levels.CURTAIL, -floor_kw),) if obeys else ()
        draw = Draw(
            likely_kw=likely_kw,
            least_kw=min(seen_kw),
            most_kw=max(seen_kw),
            committed_kw=likely_kw,
            planned_kw=float(plan.wanted_kw[0]),
            most_feed_kw=self._most_feed_kw,
            unused_feed_kw=max(self._most_feed_kw + floor_kw, 0),
            wished_feed_kw=self._wished_feed_kw(floor_kw, min(measured_kw), now_s) if obeys else 0,
        )
        self._bid = BranchBid(
            now=Curve(floor_kw=floor_kw, steps=steps), fallback=Curve(), draw=draw
        )
        return self._bid

    def accept(self, grant: BranchGrant, plan: SlotPlan, polled_s: float, now_s: float) -> None:
        bid = self._bid
        assert bid is not None
        if self.share_kw is None or self._state.opted_out:
            return
        if grant.fallback_feed is not None:
            share_kw = math.floor(100 * grant.fallback_feed * bid.draw.most_feed_kw) / 100
            self._state.regulation.fallback_kw = 0.0 - share_kw
        if self.reachable and now_s - polled_s < self._timing.lapse_s:
            granted_kw = served_kw(bid.now, grant.now) - grant.feed * bid.draw.unused_feed_kw
            self._polled_s = polled_s
            self._issue("granted", max(granted_kw, -self._planned_feed_kw(plan)), plan, now_s)
            self._caps.set(self._cap_kw(), now_s)
            at_the_cap = granted_kw > bid.draw.likely_kw - NOTICEABLE_KW
            self.held_back = "limit" if at_the_cap and grant.feed < 1 else None

    def update(self, plan: SlotPlan, now_s: float) -> None:
        self._forecast_feed_kw = -float(plan.model.uncontrolled_kw()[0])
        planned_kw = -self._planned_feed_kw(plan)
        fallback_kw = self.fallback_kw
        if fallback_kw is not None:
            if not self._has_grant(now_s):
                self._issue("fallback", max(fallback_kw, planned_kw), plan, now_s)
                self._caps.set(self._cap_kw(), now_s)
                self.held_back = "fallback"
        elif planned_kw > -math.inf and not self._state.opted_out:
            self._issue("plan", planned_kw, plan, now_s)
        else:
            self.mode = "released"
            self.held_back = None
            self.command = Command()

    def _planned_feed_kw(self, plan: SlotPlan) -> float:
        """Finite where feeding in costs money. For a limit, the fast loop knows better."""
        planned_kw = -float(plan.wanted_kw[0])
        cut = planned_kw < _PLANNED_CUT * self._forecast_feed_kw - NOISE_KW
        return planned_kw if cut and plan.export_price < 0 else math.inf

    def _wished_feed_kw(self, floor_kw: float, lately_kw: float, now_s: float) -> float:
        """Going by what they lately gave keeps a short cut from turning the batteries down."""
        capped = self.held_back == "limit"
        if not self._is_measured(now_s):
            return max(self._forecast_feed_kw + floor_kw, 0) if capped else 0
        # Capped panels cannot tell what the sun would give.
        return max(floor_kw - lately_kw, 0) + (_WISH * self._most_feed_kw if capped else 0)

    def _cap_kw(self) -> float:
        if self.command is None or self.command.power_kw is None:
            return -math.inf
        return self.command.power_kw

    def _is_measured(self, now_s: float) -> bool:
        return 0 <= now_s - self._measured_s <= _FRESH_FOR * self._timing.response_s
