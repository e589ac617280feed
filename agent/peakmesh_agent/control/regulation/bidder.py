"""A load's side of the fast loop: what it bids, and what its device is told."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

from peakmesh_agent.control.regulation.timing import Timing
from peakmesh_agent.control.slot_plan import SlotPlan
from peakmesh_agent.control.state import LiveState
from peakmesh_protocol.wave_messages import BranchBid, BranchGrant

# Where the device's power comes from: a grant, the agreed fallback, the plan alone, or itself.
Mode = Literal["granted", "fallback", "plan", "released"]
HeldBack = Literal["limit", "billed_peak", "fallback", "minimum_rest", "turn", "not_drawing"]

NOTICEABLE_KW = 0.1
_GRACE = 0.1  # Of a slot. A command outlives its slot by this, so that a late one leaves no gap.


@dataclass(frozen=True)
class Command:
    """With no power the device is released. With no fallback it then controls itself."""

    power_kw: float | None = None
    expires_s: float = math.inf
    fallback_kw: float | None = None


class Bidder(ABC):
    """Decides the power of one controllable load.

    In each wave the controller calls `bid`, and later `accept` with the answer. Between waves it
    calls `update`, which notices when a grant has lapsed. After either, `command` is what the
    device should be doing; while it is None, the device is to be left as it is.
    """

    def __init__(self, state: LiveState, timing: Timing) -> None:
        self.command: Command | None = None
        self.mode: Mode = "released"
        self.held_back: HeldBack | None = None
        self.reachable = True  # False while commands cannot get to the device.
        self.share_kw: float | None = None  # An even share of its tightest limit, if it has one.
        self.phase = 0.0  # Where in the slot a switched device has its turn.
        self.drawn_kwh = 0.0  # In this slot, by the car that is there now.
        self._state = state
        self._timing = timing
        self._polled_s = -math.inf  # For the last grant.

    @property
    def lapses_s(self) -> float:
        return self._polled_s + self._timing.lapse_s if self.mode == "granted" else math.inf

    @property
    def pending_kw(self) -> float:
        """Granted, and not yet offered to the device."""
        return 0

    @property
    @abstractmethod
    def fallback_kw(self) -> float | None:
        """None if no limit depends on this load."""

    @abstractmethod
    def measure(self, power_kw: float, now_s: float) -> None:
        """The device has said what it draws."""

    @abstractmethod
    def draw_kw(self, now_s: float) -> float:
        """What the device draws: as measured, or else as it was told."""

    @abstractmethod
    def bid(self, plan: SlotPlan, now_s: float) -> BranchBid: ...

    @abstractmethod
    def accept(self, grant: BranchGrant, plan: SlotPlan, polled_s: float, now_s: float) -> None: ...

    @abstractmethod
    def update(self, plan: SlotPlan, now_s: float) -> None: ...

    def _has_grant(self, now_s: float) -> bool:
        return self.mode == "granted" and self._polled_s <= now_s < self.lapses_s

    def _issue(self, mode: Mode, power_kw: float, plan: SlotPlan, now_s: float) -> None:
        expires_s = plan.end_s + _GRACE * (plan.end_s - plan.start_s)
        if self.share_kw is not None:
            since_s = self._polled_s if mode == "granted" else now_s
            expires_s = since_s + self._timing.lease_s
        elif mode == "granted":
            expires_s = max(expires_s, self._polled_s + self._timing.shortest_command_s)
        self.mode = mode
        self.command = Command(power_kw, expires_s, self.fallback_kw)
