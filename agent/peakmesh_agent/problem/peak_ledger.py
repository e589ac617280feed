"""The peaks that each demand charge has reached, kept from metered energy through restarts."""

import math
from dataclasses import dataclass
from datetime import date, datetime

from pydantic import BaseModel, ConfigDict, Field

from peakmesh_agent.config.demand import Amount, DemandCharge
from peakmesh_agent.config.tariff import Tariff
from peakmesh_agent.problem.charges import KnownPeaks, interval_at, weight_at
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.series import LARGEST

_LONGEST_STRETCH_S = 86_400  # Bounds the work after a jump of the clock.
_SPARE_PERIODS = 3  # Beyond a ratchet's: the open one, the last, and one of a wrong clock.
_ROUNDING_S = 1e-3


class _Stored(BaseModel):
    """The attributes' names are keys of a state file. A new one needs a default."""

    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)


class OpenInterval(_Stored):
    start_s: float
    until_s: float  # The end of the last stretch that was recorded.
    seen_s: float = Field(0, ge=0)
    demand_kw: float = 0  # Its weighted mean, if nothing more were drawn.


class ChargePeaks(_Stored):
    open: OpenInterval | None = None
    # By a period's first day, the peaks of its `top_days` highest days. No other can be billed.
    periods: dict[date, dict[date, Amount]] = {}


class LedgerState(_Stored):
    """By the charges' names. One that has left the tariff is kept, in case that was a slip."""

    charges: dict[str, ChargePeaks] = {}


@dataclass(frozen=True)
class Allowance:
    """What one charge leaves of its open interval. Powers are the site's own, not weighted."""

    name: str
    start_s: float
    end_s: float
    free_kw: float  # The mean that the interval may reach and add nothing to this period's bill.
    used_kw_s: float
    seen_s: float


class PeakLedger:
    """The bill so far, as the agent that meters the site knows it.

    Call `record` with each stretch of metered energy, and store `state` whenever it returns true
    and now and then besides. The fast loop asks for `allowances`, and each replan for `known`.
    A charge that states no period is kept by the month. Time that was not metered counts as
    nothing, since a peak that is too high would make every later plan spend real money.
    """

    def __init__(self, tariff: Tariff, horizon: Horizon, state: LedgerState | None = None) -> None:
        """`horizon` is the config's. `state` is changed in place."""
        self.state = state or LedgerState()
        self._accounts = {
            charge.name: _Account(
                charge, tariff, horizon, self.state.charges.setdefault(charge.name, ChargePeaks())
            )
            for charge in tariff.charges
        }

    def record(self, from_s: float, to_s: float, energy_kwh: float) -> bool:
        """Net energy, spread evenly between two Unix times. True if an interval has closed."""
        if not (math.isfinite(from_s + to_s + energy_kwh) and from_s < to_s):
            return False
        power_kw = min(max(3600 * energy_kwh / (to_s - from_s), -LARGEST), LARGEST)
        from_s = max(from_s, to_s - _LONGEST_STRETCH_S)
        closed = [account.record(from_s, to_s, power_kw) for account in self._accounts.values()]
        return any(closed)

    def add_peak(self, name: str, time_s: float, demand_kw: float) -> None:
        """A weighted demand that is known otherwise, as from an older state file."""
        self._accounts[name].add_peak(time_s, demand_kw)

    def correct_peak(self, name: str, time_s: float, demand_kw: float) -> None:
        """The meter's own peak of the period replaces ours, even if it is lower."""
        account = self._accounts[name]
        self.state.charges[name].periods.pop(account.period_at(time_s), None)
        account.add_peak(time_s, demand_kw)

    def billed_kw(self, time_s: float) -> dict[str, float]:
        """What each charge would bill if its period ended with the last closed interval."""
        return {name: account.billed_kw(time_s) for name, account in self._accounts.items()}

    def allowances(self, now_s: float) -> list[Allowance]:
        """One for each charge that more power could raise just now."""
        found = (account.allowance(now_s) for account in self._accounts.values())
        return [allowance for allowance in found if allowance]

    def known(self, start_s: float, power_kw: float = 0) -> dict[str, KnownPeaks]:
        """For `lay_out`, on a horizon from `start_s`. Until then the site draws `power_kw`."""
        return {name: each.known(start_s, power_kw) for name, each in self._accounts.items()}


@dataclass(frozen=True)
class _Piece:
    """A time that lies in one slot and in one interval, and so has one weight."""

    start_s: float
    end_s: float
    interval_start_s: float
    interval_end_s: float
    weight: float

    @property
    def interval_s(self) -> float:
        return self.interval_end_s - self.interval_start_s


class _Account:
    """One charge's part of the ledger."""

    def __init__(
        self, charge: DemandCharge, tariff: Tariff, horizon: Horizon, peaks: ChargePeaks
    ) -> None:
        self._charge = charge
        self._calendar = tariff.calendar
        self._horizon = horizon
        self._peaks = peaks
        self._piece: _Piece | None = None  # The last one asked for, as they are slow to find.
        self._stated_period = self.period_at(horizon.start_utc.timestamp())

    def period_at(self, time_s: float) -> date:
        return self._calendar.period_of(self._day_at(time_s), self._charge.period)

    def record(self, from_s: float, to_s: float, power_kw: float) -> bool:
        closed = False
        while to_s - from_s > _ROUNDING_S:
            piece = self._piece_at(from_s)
            until_s = min(to_s, piece.end_s)
            interval = self._open_at(piece)
            if interval is None:
                closed |= self._close()
                interval = OpenInterval(start_s=piece.interval_start_s, until_s=from_s)
                self._peaks.open = interval
            new_s = max(until_s - max(from_s, interval.until_s), 0)  # Nothing counts twice.
            interval.demand_kw += piece.weight * power_kw * new_s / piece.interval_s
            interval.seen_s += new_s
            interval.until_s = max(interval.until_s, until_s)
            if until_s >= piece.interval_end_s - _ROUNDING_S:
                closed |= self._close()
            from_s = until_s
        return closed

    def add_peak(self, time_s: float, demand_kw: float) -> None:
        if not demand_kw > 0:
            return
        charge = self._charge
        periods = self._peaks.periods
        period = self.period_at(time_s)
        day = self._day_at(time_s)
        days = periods.setdefault(period, {})
        days[day] = max(days.get(day, 0), min(demand_kw, LARGEST))
        while len(days) > charge.top_days:
            del days[min(days, key=days.__getitem__)]
        # Periods are kept side by side, so a host that boots with a wrong date erases nothing.
        lookback = charge.ratchet.lookback_months if charge.ratchet else 0
        while len(periods) > lookback + _SPARE_PERIODS:
            del periods[max(periods, key=lambda first_day: abs(first_day - period))]

    def billed_kw(self, time_s: float) -> float:
        period = self.period_at(time_s)
        period_peaks_kw = self._period_peaks_kw()
        return max(period_peaks_kw.get(period, 0), self._charge.floor_kw(period, period_peaks_kw))

    def allowance(self, now_s: float) -> Allowance | None:
        charge = self._charge
        piece = self._piece_at(now_s)
        start_s = piece.interval_start_s
        free_mean_kw = charge.free_up_to_kw(self.billed_kw(start_s))
        applies = charge.applies_in(self.period_at(start_s))
        if not piece.weight or not applies or free_mean_kw == math.inf:
            return None
        # Today can take the place of the lowest of the top days.
        other_days_kw = sorted(self.known(start_s).earlier_peaks_kw, reverse=True)
        free_kw = charge.top_days * free_mean_kw - sum(other_days_kw[: charge.top_days - 1])
        interval = self._open_at(piece)
        return Allowance(
            name=charge.name,
            start_s=start_s,
            end_s=piece.interval_end_s,
            free_kw=free_kw / piece.weight,
            used_kw_s=interval.demand_kw * piece.interval_s / piece.weight if interval else 0,
            seen_s=interval.seen_s if interval else 0,
        )

    def known(self, start_s: float, power_kw: float = 0) -> KnownPeaks:
        piece = self._piece_at(start_s)
        period = self.period_at(piece.interval_start_s)
        days = dict(self._peaks.periods.get(period, {}))
        today_kw = days.pop(self._day_at(piece.interval_start_s), 0)
        interval = self._open_at(piece)
        open_kw = interval.demand_kw if interval else 0.0
        # A plan is made before it starts, and a counter may lag.
        unrecorded_s = start_s - (interval.until_s if interval else piece.interval_start_s)
        if unrecorded_s > _ROUNDING_S:
            weight = weight_at(self._charge, self._calendar, self._horizon, start_s - 1)
            open_kw += weight * power_kw * unrecorded_s / piece.interval_s
        return KnownPeaks(
            earlier_peaks_kw=(*days.values(), *self._stated_kw(period)),
            today_kw=today_kw,
            open_kw=open_kw,
            period_peaks_kw=self._period_peaks_kw(),
        )

    def _period_peaks_kw(self) -> dict[date, float]:
        periods: dict[date, dict[date, float]] = {self._stated_period: {}, **self._peaks.periods}
        return {
            period: self._charge.peak_kw([*days.values(), *self._stated_kw(period)])
            for period, days in periods.items()
        }

    def _stated_kw(self, period: date) -> list[float]:
        return self._charge.earlier_peaks_kw if period == self._stated_period else []

    def _open_at(self, piece: _Piece) -> OpenInterval | None:
        interval = self._peaks.open
        if interval and abs(interval.start_s - piece.interval_start_s) < _ROUNDING_S:
            return interval
        return None

    def _close(self) -> bool:
        interval = self._peaks.open
        self._peaks.open = None
        if interval:
            self.add_peak(interval.start_s, interval.demand_kw)
        return interval is not None

    def _piece_at(self, time_s: float) -> _Piece:
        time_s += _ROUNDING_S  # A time on an edge belongs to what follows.
        if self._piece and self._piece.start_s <= time_s < self._piece.end_s:
            return self._piece
        horizon = self._horizon
        slot_s = horizon.slot_minutes * 60
        slot_start_s = time_s - (time_s - horizon.start_utc.timestamp()) % slot_s
        start_s, end_s = interval_at(self._charge, horizon, time_s)
        self._piece = _Piece(
            start_s=max(start_s, slot_start_s),
            end_s=min(end_s, slot_start_s + slot_s),
            interval_start_s=start_s,
            interval_end_s=end_s,
            weight=weight_at(self._charge, self._calendar, horizon, time_s),
        )
        return self._piece

    def _day_at(self, time_s: float) -> date:
        return datetime.fromtimestamp(time_s + _ROUNDING_S, self._horizon.zone).date()
