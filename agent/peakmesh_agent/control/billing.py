"""The billed peak: measuring it, and the power that is left under it in the open interval."""

import math
from calendar import monthrange
from collections import deque
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

from peakmesh_agent.config.tariff import Tariff
from peakmesh_agent.control.intervals import IntervalEnergy
from peakmesh_agent.control.slots import Slots
from peakmesh_agent.control.state import LiveState

_DENSE_SAMPLES = 15  # In an interval. Fewer cannot stand for its mean.


def period_of(time_s: float, zone: ZoneInfo, billing_day: int) -> date:
    """The local date on which the period began. A short month resets on its last day."""

    def reset_in(month: date) -> date:
        return month.replace(day=min(billing_day, monthrange(month.year, month.month)[1]))

    today = datetime.fromtimestamp(time_s, zone).date()
    if reset_in(today) <= today:
        return reset_in(today)
    return reset_in(today.replace(day=1) - timedelta(days=1))


class DemandMeter:
    """Keeps the billed peak in an agent's state, from the best source that the site has.

    That is the meter's own peak register, or else its energy counter, or else samples of power.
    A peak that is too high would make every later plan spend real money, so time that was not
    seen counts as nothing, and sparse samples count only with the least of the last three.
    """

    def __init__(self, state: LiveState, tariff: Tariff, slots: Slots, billing_day: int) -> None:
        self._state = state
        self._tariff = tariff
        self._slots = slots
        self._billing_day = billing_day
        self._sampled = IntervalEnergy(slots.slot_s, slots.origin_s, self._end_sampled)
        self._counted = IntervalEnergy(slots.slot_s, slots.origin_s, self._end_counted)
        self._open = IntervalEnergy(slots.slot_s, slots.origin_s)  # The best guess, to steer by.
        self._samples: deque[tuple[float, float]] = deque(maxlen=3)
        self._counter: tuple[float, float] | None = None  # When it was read, and its kWh.
        self._weight_of: tuple[int, float] | None = None

    def billed_kw(self, time_s: float) -> float:
        return max(self._state.billed.at(self.period(time_s)), self._tariff.billed_peak_kw)

    def period(self, time_s: float) -> date:
        return period_of(time_s, self._slots.home.zone, self._billing_day)

    def free_kw(self, now_s: float) -> float:
        """The mean power that this interval can have and add nothing to the demand charge."""
        weight = self._weight(self._slots.at(now_s))
        if not weight or not self._tariff.demand_charge_per_kw:
            return math.inf
        return self.billed_kw(now_s) / weight

    def ceiling_kw(self, target_kw: float, now_s: float, shortest_s: float) -> float:
        """The power from now on with which the open interval ends at a mean of `target_kw`.

        An error in the last `shortest_s` is only partly made up for, as devices follow late.
        """
        used = self._open
        credit_kw_s = target_kw * used.covered_s - used.energy_kw_s
        left_s = used.start_s + self._slots.slot_s - now_s
        return target_kw + credit_kw_s / max(left_s, shortest_s, 1e-3)

    def assume(self, power_kw: float, now_s: float) -> None:
        """The site's power while it is not measured. It steers, and is never billed."""
        self._open.hold(power_kw, now_s)

    def add_up(self, members_kw: float, absent_kw: float, now_s: float) -> None:
        """With no meter, the site's power from now on is the sum of its members'."""
        self._open.hold(members_kw + absent_kw, now_s)
        self._sampled.hold(members_kw, now_s)

    def sample(self, power_kw: float, now_s: float) -> None:
        self._open.hold(power_kw, now_s)
        before = self._samples[-1] if self._samples else None
        self._samples.append((now_s, power_kw))
        if before is None:
            return
        since_s, held_kw = before
        if now_s - since_s > self._slots.slot_s / _DENSE_SAMPLES:
            held_kw = min(kw for _, kw in self._samples)
        if now_s - since_s <= 1.5 * self._slots.slot_s:
            self._sampled.add(since_s, now_s, held_kw)

    def count(self, total_kwh: float, now_s: float, most_kw: float) -> None:
        """A reading of the counter of imported energy. It may be reset, or move only in steps."""
        before = self._counter
        drawing = not self._samples or self._samples[-1][1] > 0
        if before is not None and total_kwh == before[1] and drawing:
            return
        self._counter = now_s, total_kwh
        if before is None or not 0 < now_s - before[0] <= 2 * self._slots.slot_s:
            return
        mean_kw = 3600 * (total_kwh - before[1]) / (now_s - before[0])
        if not 0 <= mean_kw <= most_kw:
            return
        counted = self._counted
        counted.add(before[0], now_s, mean_kw)
        if self._samples and counted.covered_s >= now_s - counted.start_s - 1e-3:
            self._open.hold(self._samples[-1][1], now_s)
            self._open.energy_kw_s = counted.energy_kw_s
            self._open.covered_s = counted.covered_s

    def register(self, peak_kw: float, now_s: float) -> None:
        """The meter's own peak of the period, which is the bill if every slot counts in full."""
        period = self.period(now_s)
        just_reset = self.period(now_s - self._slots.slot_s) != period  # The meter may lag.
        billed = self._state.billed
        unweighted = (self._tariff.peak_weight.values == 1).all()
        if unweighted and not just_reset and period >= billed.period:
            billed.period, billed.peak_kw = period, peak_kw

    def bill(self, start_s: float, mean_kw: float) -> None:
        weight = self._weight(self._slots.at(start_s))
        self._state.billed.add(self.period(start_s), weight * mean_kw)

    def _end_sampled(self, start_s: float, energy_kw_s: float, covered_s: float) -> None:
        counted = self._counted.start_s >= start_s and self._counter is not None
        if not counted and covered_s >= self._slots.slot_s / 2:
            self.bill(start_s, energy_kw_s / self._slots.slot_s)

    def _end_counted(self, start_s: float, energy_kw_s: float, covered_s: float) -> None:
        self.bill(start_s, energy_kw_s / self._slots.slot_s)

    def _weight(self, slot: int) -> float:
        if self._weight_of is None or self._weight_of[0] != slot:
            horizon = self._slots.home.moved(self._slots.start_of(slot), 1)
            self._weight_of = slot, float(self._tariff.peak_weight.on(horizon)[0])
        return self._weight_of[1]
