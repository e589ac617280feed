"""The billed peaks: measuring them, and the power that is left under them in the open intervals."""

import math
from collections import deque
from dataclasses import dataclass
from datetime import datetime, time

from peakmesh_agent.config.tariff import PLAIN_CHARGE, Tariff
from peakmesh_agent.control.slot_plan import SlotPlan
from peakmesh_agent.control.slots import Slots
from peakmesh_agent.control.state import LiveState
from peakmesh_agent.problem.charges import KnownPeaks
from peakmesh_agent.problem.peak_ledger import PeakLedger

_DENSE_SAMPLES = 15  # In a slot. Fewer cannot stand for its mean.
_ROUNDING_S = 1e-3


@dataclass(kw_only=True)
class OpenCharge:
    """A demand charge's open interval. Time that was not seen counts as if it were on target."""

    start_s: float
    end_s: float
    free_kw: float  # The mean that it may reach and add nothing to the bill.
    used_kw_s: float = 0
    seen_s: float = 0
    before_slot: tuple[float, float] = (0, 0)  # Those two, as they were when the slot began.

    def ceiling_kw(
        self, target_kw: float, plan: SlotPlan, now_s: float, shortest_s: float
    ) -> float:
        """The power for the rest of the slot with which the mean comes out at `target_kw`.

        An error in the last `shortest_s` is only partly made up for, as devices follow late.
        """
        later_kw_s, later_s = self._planned_later(plan)
        left_s = self.end_s - now_s
        credit_kw_s = target_kw * self.seen_s - self.used_kw_s
        even_kw = target_kw + credit_kw_s / max(left_s, shortest_s, _ROUNDING_S)
        if plan.total_kw is None or not later_s:
            return even_kw
        credit_kw_s += target_kw * later_s - later_kw_s
        most_kw = target_kw + credit_kw_s / max(left_s - later_s, shortest_s, _ROUNDING_S)
        # What is used early cannot be taken back, so it is only the plan that may hurry.
        return min(most_kw, max(even_kw, float(plan.total_kw[0])))

    def planned_mean_kw(self, planned_kw: float, plan: SlotPlan) -> float:
        """The interval's mean, if this slot has `planned_kw` and later ones follow the plan."""
        earlier_kw_s, earlier_s = self.before_slot
        later_kw_s, later_s = self._planned_later(plan)
        beyond_kw_s = earlier_kw_s + later_kw_s - planned_kw * (earlier_s + later_s)
        return planned_kw + beyond_kw_s / (self.end_s - self.start_s)

    def _planned_later(self, plan: SlotPlan) -> tuple[float, float]:
        """The energy that the plan has in the interval's later slots, and their seconds."""
        slot_s = plan.end_s - plan.start_s
        count = round((self.end_s - plan.end_s) / slot_s)
        if plan.total_kw is None or count <= 0:
            return 0, 0
        later_kw = plan.total_kw[1 : 1 + count]
        return float(later_kw.sum()) * slot_s, len(later_kw) * slot_s


class DemandMeter:
    """Keeps each demand charge's peaks in an agent's state, from the best source that it has.

    That is the meter's own peak register, or else its energy counter, or else samples of power.
    A peak that is too high would make every later plan spend real money, so time that was not
    seen counts as nothing, and sparse samples count only with the least of the last three.
    Steering cannot wait for a counter, so `open_charges` go by the best guess of the moment.
    """

    def __init__(self, state: LiveState, tariff: Tariff, slots: Slots, billing_day: int) -> None:
        self._state = state
        self._slots = slots
        self._priced = {charge.name for charge in tariff.charges}
        # The plain peak is kept even where it costs nothing, as plans and metrics tell it.
        kept = {"demand_charge_per_kw": 1, "billing_day": tariff.billing_day or billing_day}
        self._tariff = tariff.model_copy(update=kept)
        home = slots.home
        first_slot_s = slots.start_of(slots.at(home.start_utc.timestamp()))
        self.ledger = PeakLedger(self._tariff, home.moved(first_slot_s, home.slots), state.peaks)
        self._recorded_s = -math.inf
        self._samples: deque[tuple[float, float]] = deque(maxlen=3)
        self._counter: tuple[float, float] | None = None  # When it last moved, and its kWh.
        self._counted_s = -math.inf  # When the counter last told us of a stretch.
        self._held: tuple[float, float] | None = None  # Since when, and the site's power.
        self._open: dict[str, OpenCharge] = {}
        self._open_slot: int | None = None
        self._open_until_s = -math.inf
        if state.billed.peak_kw:  # A state of an earlier release has nothing else.
            noon = datetime.combine(state.billed.period, time(12), home.zone)
            self.ledger.add_peak(PLAIN_CHARGE, noon.timestamp(), state.billed.peak_kw)

    def billed_kw(self, time_s: float) -> float:
        """Under `demand_charge_per_kw`."""
        return self.ledger.billed_kw(time_s)[PLAIN_CHARGE]

    def free_kw(self, time_s: float) -> float:
        """The power that adds nothing to any demand charge at this time."""
        return min((each.free_kw for each in self.ledger.allowances(time_s)), default=math.inf)

    def known(self, start_s: float) -> dict[str, KnownPeaks]:
        """For a plan that starts then, if the site goes on drawing what it does now."""
        return self.ledger.known(start_s, self._held[1] if self._held else 0)

    def open_charges(self, now_s: float) -> list[OpenCharge]:
        slot = self._slots.at(now_s)
        if slot != self._open_slot or now_s >= self._open_until_s - _ROUNDING_S:
            self._refresh(slot, now_s)
        return list(self._open.values())

    def assume(self, power_kw: float, now_s: float) -> None:
        """The site's power from now on. It steers, and is never billed."""
        charges = self.open_charges(now_s)
        if self._held is not None:
            since_s, held_kw = self._held
            for charge in charges:
                seconds = max(now_s - max(since_s, charge.start_s, now_s - self._slots.slot_s), 0)
                charge.used_kw_s += held_kw * seconds
                charge.seen_s += seconds
        self._held = now_s, power_kw

    def add_up(self, seen_kw: float, guessed_kw: float, now_s: float) -> None:
        """With no meter for the whole site, its power from now on is the sum of its parts."""
        self.assume(seen_kw + guessed_kw, now_s)
        if self._samples:
            since_s, held_kw = self._samples[-1]
            self._record(since_s, min(now_s, since_s + self._slots.slot_s), held_kw)
        self._samples.append((now_s, seen_kw))

    def sample(self, power_kw: float, now_s: float) -> None:
        self.assume(power_kw, now_s)
        before = self._samples[-1] if self._samples else None
        self._samples.append((now_s, power_kw))
        slot_s = self._slots.slot_s
        if before is None or 0 <= now_s - self._counted_s <= 2 * slot_s:
            return
        since_s, held_kw = before
        if now_s - since_s > slot_s / _DENSE_SAMPLES:
            held_kw = min(kw for _, kw in self._samples)
        if now_s - since_s <= 1.5 * slot_s:
            self._record(since_s, now_s, held_kw)

    def count(self, total_kwh: float, now_s: float, most_kw: float) -> None:
        """A reading of the counter of imported energy. It may be reset, or move only in steps."""
        before = self._counter
        drawing = not self._samples or self._samples[-1][1] > 0
        if before is not None and total_kwh == before[1] and drawing:
            return
        self._counter = now_s, total_kwh
        if before is None:
            self._counted_s = now_s
        if before is None or not 0 < now_s - before[0] <= 2 * self._slots.slot_s:
            return
        mean_kw = 3600 * (total_kwh - before[1]) / (now_s - before[0])
        if 0 <= mean_kw <= most_kw:
            self._counted_s = now_s
            self._record(before[0], now_s, mean_kw)
            self._steer_by_the_ledger(now_s)

    def register(self, peak_kw: float, now_s: float) -> None:
        """The meter's own peak of the month, which is the bill of any charge on just that."""
        calendar, zone = self._tariff.calendar, self._slots.home.zone
        days = (datetime.fromtimestamp(now_s - ago_s, zone).date() for ago_s in (0, 3600))
        if len({calendar.period_of(day) for day in days}) > 1:
            return  # The meter's month may begin later than ours.
        for charge in self._tariff.charges:
            every_hour = (charge.weight.values == 1).all()
            monthly = charge.top_days == 1 and charge.period != "year"
            if every_hour and monthly and charge.minutes in (None, 15):
                self.ledger.correct_peak(charge.name, now_s, peak_kw)
        self._changed(now_s)

    def bill_plan(self, start_s: float, mean_kw: float) -> None:
        """Where nobody measures the fleet, a slot's planned total counts."""
        self._record(start_s, start_s + self._slots.slot_s, mean_kw)

    def learn(self, billed_kw: float, time_s: float, *, metered: bool) -> None:
        """The plain peak as the fleet knows it, which replaces ours if a meter has spoken."""
        self._state.billed.metered |= metered
        note = self.ledger.correct_peak if metered else self.ledger.add_peak
        note(PLAIN_CHARGE, time_s, billed_kw)
        self._changed(time_s)

    def _record(self, from_s: float, to_s: float, power_kw: float) -> None:
        if from_s < self._recorded_s < to_s + 2 * self._slots.slot_s:  # Or the clock was set back.
            from_s = self._recorded_s
        if from_s >= to_s:
            return
        self._recorded_s = to_s
        if self.ledger.record(from_s, to_s, power_kw * (to_s - from_s) / 3600):
            self._changed(to_s - 1)

    def _changed(self, time_s: float) -> None:
        self._open_until_s = -math.inf
        billed = self._state.billed
        day = datetime.fromtimestamp(time_s, self._slots.home.zone).date()
        period = self._tariff.calendar.period_of(day)
        if period >= billed.period:
            peaks_kw = self._state.peaks.charges[PLAIN_CHARGE].periods.get(period, {})
            billed.period = period
            billed.peak_kw = min(max(peaks_kw.values(), default=0), 1e9)

    def _refresh(self, slot: int, now_s: float) -> None:
        earlier, self._open = self._open, {}
        for allowance in self.ledger.allowances(now_s):
            if allowance.name not in self._priced:
                continue
            charge = earlier.get(allowance.name)
            if charge is None or charge.start_s != allowance.start_s:
                charge = OpenCharge(start_s=allowance.start_s, end_s=allowance.end_s, free_kw=0)
                # After a start the ledger knows more, unless it has billed a plan in advance.
                if self._held is None and self._recorded_s <= now_s:
                    charge.used_kw_s, charge.seen_s = allowance.used_kw_s, allowance.seen_s
            if slot != self._open_slot and charge.start_s < self._slots.start_of(slot):
                charge.before_slot = charge.used_kw_s, charge.seen_s
            charge.free_kw = allowance.free_kw
            self._open[allowance.name] = charge
        self._open_slot = slot
        self._open_until_s = min((each.end_s for each in self._open.values()), default=math.inf)

    def _steer_by_the_ledger(self, now_s: float) -> None:
        """A counter that has seen all of an interval knows it better than our samples do."""
        if self._held is None:
            return
        self.assume(self._held[1], now_s)
        for allowance in self.ledger.allowances(now_s):
            charge = self._open.get(allowance.name)
            if charge and allowance.seen_s >= now_s - allowance.start_s - _ROUNDING_S:
                charge.used_kw_s, charge.seen_s = allowance.used_kw_s, allowance.seen_s
