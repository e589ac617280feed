"""A meter's side of the fast loop: its readings go to the root, and its own load comes back."""

import math

from peakmesh_agent.control.estimators.meter import MeterEstimator
from peakmesh_agent.control.regulation.timing import Timing
from peakmesh_agent.control.slot_plan import SlotPlan
from peakmesh_protocol.wave_messages import BranchBid, BranchGrant, Curve, Draw, MeterReport


class MeterReporter:
    def __init__(self, meter: MeterEstimator, timing: Timing, volts: float) -> None:
        self.read_s = -math.inf
        self._meter = meter
        self._timing = timing
        self._kw_per_a = volts / 1000
        self._number = 0
        self._power_kw: float | None = None
        self._phase_signals: dict[str, tuple[float, float]] = {}  # Each one's value, and when.

    def observe(self, key: str, value: float, now_s: float) -> None:
        if key != "power_kw":
            self._phase_signals[key] = value, now_s
            return
        self._power_kw = value
        self.read_s = now_s
        self._number += 1

    def bid(self, plan: SlotPlan, now_s: float) -> BranchBid:
        has_read = self._power_kw is not None and self.read_s <= now_s
        report = MeterReport(
            number=self._number,
            age_s=now_s - self.read_s if has_read else 0,
            power_kw=self._power_kw if has_read else None,
            phases_kw=self._phases_kw(),
            declared_peak_kw=self._meter.declared_peak_kw,
            limit_kw=self._meter.lowered_limit_kw,
        )
        draw = Draw(planned_kw=float(plan.wanted_kw[0]))
        return BranchBid(now=Curve(), fallback=Curve(), draw=draw, meter=report)

    def accept(self, grant: BranchGrant, plan: SlotPlan, polled_s: float, now_s: float) -> None:
        if grant.rest_kw is not None:
            self._meter.learn(grant.rest_kw, now_s)

    def _phases_kw(self) -> tuple[float, float, float] | None:
        first, second, third = (self._phase_kw(phase) for phase in (1, 2, 3))
        if first is None or second is None or third is None:
            return None
        return first, second, third

    def _phase_kw(self, phase: int) -> float | None:
        """A fuse sees the current, so that goes before the power, which may lend it its sign."""
        current_a = self._signal(f"current_l{phase}_a")
        power_kw = self._signal(f"power_l{phase}_kw")
        if current_a is None:
            return power_kw
        return math.copysign(current_a * self._kw_per_a, power_kw or current_a)

    def _signal(self, key: str) -> float | None:
        value, said_s = self._phase_signals.get(key, (None, -math.inf))
        return value if self.read_s - said_s <= self._timing.meter_timeout_s else None
