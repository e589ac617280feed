"""A demand charge laid out on a horizon: its intervals, their days and their billing periods."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date, datetime
from functools import lru_cache
from itertools import groupby
from math import gcd
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from peakmesh_agent.config.calendar import Calendar, slot_days
from peakmesh_agent.config.demand import DemandCharge
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_protocol.types import Vector

Indices = NDArray[np.intp]

_ZONE_STEP_MINUTES = 15  # Every zone's offset from UTC is a multiple of this.
_LONGEST_CLOCK_CHANGE_S = 7200
_SLIVER_S = 1e-3  # An overlap shorter than this is a rounding error.


@dataclass(frozen=True)
class KnownPeaks:
    """What one charge has reached before a horizon begins. All are weighted."""

    earlier_peaks_kw: tuple[float, ...] = ()  # Of the earlier days of the horizon's first period.
    today_kw: float = 0  # The peak so far of the horizon's first day.
    open_kw: float = 0  # What the part of the first interval before the horizon adds to its mean.
    period_peaks_kw: Mapping[date, float] = field(default_factory=dict)  # By their first days.


@dataclass(frozen=True)
class BillingPeriod:
    """The part of a horizon for which a charge is billed once."""

    first_day: date  # May lie before the horizon.
    intervals: slice
    applies: bool  # Out of season it costs nothing.
    floor_kw: float  # `billed_kw`, or the ratchet's floor from periods before the horizon.
    earlier_peaks_kw: tuple[float, ...]  # Of its days before the horizon.
    today_kw: float = 0  # The least that the peak of its first day in the horizon can be.


@dataclass(frozen=True)
class ChargeLayout:
    """demand[interval[e]] = Σ share[e] · total[slot[e]], over the entries e of a sparse matrix.

    There is an entry wherever a slot overlaps an interval, in order of time. Its share is the
    slot's weight times the part of the interval that it fills, and may be 0.
    """

    charge: DemandCharge
    interval: Indices  # (entries,)
    slot: Indices  # (entries,)
    share: Vector  # (entries,)
    edges_s: Vector  # (intervals + 1,), in Unix time. The outer two may lie outside the horizon.
    days: tuple[date, ...]  # (intervals,): the local day on which each begins.
    periods: tuple[BillingPeriod, ...]
    open_kw: float = 0  # Adds to the first interval's demand.

    def demands_kw(self, total_kw: Vector) -> Vector:
        """One for each interval."""
        parts_kw = self.share * total_kw[self.slot]
        demands_kw = np.bincount(self.interval, parts_kw, len(self.days)).astype(float)
        demands_kw[0] += self.open_kw
        return demands_kw


def lay_out(
    charge: DemandCharge,
    calendar: Calendar,
    horizon: Horizon,
    *,
    live: bool = False,
    known: KnownPeaks | None = None,
) -> ChargeLayout:
    """A charge that states no period has one for the whole horizon, or monthly ones if `live`.

    `known` comes from a live agent's ledger. Without it, only the charge's `earlier_peaks_kw` are
    known, and they go to the horizon's first period.
    """
    known = known or KnownPeaks(tuple(charge.earlier_peaks_kw))
    slot_edges_s = _slot_edges_s(horizon)
    edges_s = interval_edges_s(horizon, charge.minutes)
    cuts_s = np.union1d(slot_edges_s, edges_s.clip(slot_edges_s[0], slot_edges_s[-1]))
    lengths_s = np.diff(cuts_s)
    overlaps = lengths_s > _SLIVER_S
    middles_s = (cuts_s[:-1] + lengths_s / 2)[overlaps]
    interval = np.searchsorted(edges_s, middles_s) - 1
    slot = np.searchsorted(slot_edges_s, middles_s) - 1
    share = slot_weights(charge, calendar, horizon)[slot]
    if charge.minutes is not None:
        share = share * lengths_s[overlaps] / (charge.minutes * 60)
    zone = horizon.zone
    days = tuple(datetime.fromtimestamp(edge_s, zone).date() for edge_s in edges_s[:-1].tolist())
    first_days = {day: calendar.period_of(day, charge.period) for day in set(days)}
    if charge.period is None and not live:
        first_days = dict.fromkeys(first_days, first_days[days[0]])
    periods = _periods(charge, [first_days[day] for day in days], known)
    return ChargeLayout(charge, interval, slot, share, edges_s, days, periods, known.open_kw)


def slot_weights(charge: DemandCharge, calendar: Calendar, horizon: Horizon) -> Vector:
    """With holidays applied. Out of season they are 0, unless whole months are left unbilled."""
    weights = calendar.values(charge.weight, horizon)
    if charge.months is None or charge.period == "month":
        return weights
    return weights * np.isin([day.month for day in slot_days(horizon)], charge.months)


def weight_at(charge: DemandCharge, calendar: Calendar, horizon: Horizon, time_s: float) -> float:
    """The weight at a Unix time, in the horizon's slots, continued as far as need be."""
    slot_s = horizon.slot_minutes * 60
    start_s = time_s - (time_s - horizon.start_utc.timestamp()) % slot_s
    return float(slot_weights(charge, calendar, horizon.moved(start_s, 1))[0])


def interval_at(charge: DemandCharge, horizon: Horizon, time_s: float) -> tuple[float, float]:
    """The start and the end of the interval that holds a Unix time."""
    slot_s = horizon.slot_minutes * 60
    start_s = time_s - (time_s - horizon.start_utc.timestamp()) % slot_s
    edges_s = interval_edges_s(horizon.moved(start_s, 2), charge.minutes)
    index = max(int(np.searchsorted(edges_s, time_s, side="right")), 1)
    return float(edges_s[index - 1]), float(edges_s[index])


def interval_edges_s(horizon: Horizon, minutes: float | None) -> Vector:
    """Of the intervals of the local clock that overlap the horizon; with no minutes, its slots."""
    slot_edges_s = _slot_edges_s(horizon)
    if minutes is None:
        return slot_edges_s
    return _clock_edges_s(slot_edges_s[0], slot_edges_s[-1], int(minutes), horizon.zone)


def _slot_edges_s(horizon: Horizon) -> Vector:
    offsets_s = np.arange(horizon.slots + 1.0) * (horizon.slot_minutes * 60)
    return horizon.start_utc.timestamp() + offsets_s


@lru_cache(maxsize=16)
def _clock_edges_s(start_s: float, end_s: float, minutes: int, zone: ZoneInfo) -> Vector:
    length_s = minutes * 60
    step_s = gcd(minutes, _ZONE_STEP_MINUTES) * 60
    margin_s = length_s + _LONGEST_CLOCK_CHANGE_S
    times_s = np.arange((start_s - margin_s) // step_s * step_s, end_s + margin_s, step_s)
    local_s = times_s + np.array([_utc_offset_s(time_s, zone) for time_s in times_s.tolist()])
    on_the_clock = local_s[1:] % length_s == 0
    skipped_by_the_clock = np.diff(local_s // length_s) > 0
    edges_s: Vector = times_s[1:][on_the_clock | skipped_by_the_clock]
    first = np.searchsorted(edges_s, start_s + _SLIVER_S) - 1
    last = np.searchsorted(edges_s, end_s - _SLIVER_S)
    edges_s.flags.writeable = False  # The cache shares it.
    return edges_s[first : last + 1]


def _utc_offset_s(time_s: float, zone: ZoneInfo) -> float:
    offset = datetime.fromtimestamp(time_s, zone).utcoffset()
    return offset.total_seconds() if offset else 0


def _periods(
    charge: DemandCharge, first_days: list[date], known: KnownPeaks
) -> tuple[BillingPeriod, ...]:
    """`first_days` gives the period of each interval."""
    periods: list[BillingPeriod] = []
    start = 0
    for first_day, intervals in groupby(first_days):
        stop = start + len(list(intervals))
        periods.append(
            BillingPeriod(
                first_day=first_day,
                intervals=slice(start, stop),
                applies=charge.applies_in(first_day),
                floor_kw=charge.floor_kw(first_day, known.period_peaks_kw),
                earlier_peaks_kw=() if periods else known.earlier_peaks_kw,
                today_kw=0 if periods else known.today_kw,
            )
        )
        start = stop
    return tuple(periods)
