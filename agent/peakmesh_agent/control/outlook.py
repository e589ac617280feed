"""What lies past the window, for a load whose deadline does."""

import math
from dataclasses import dataclass, field

import numpy as np

from peakmesh_agent.config.tariff import Tariff
from peakmesh_agent.config.wiring import Limit
from peakmesh_agent.problem.charges import slot_weights
from peakmesh_agent.problem.demand_rows import typical_per_kw
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_protocol.types import Vector

FORESIGHT_S = 8 * 86400  # Enough for a weekly tariff. What lies beyond takes an even share.
_RATES_TRIED = 48
_PRICE_DIGITS = 9
_NOISE_KWH = 1e-7


@dataclass(frozen=True)
class Due:
    """The window's part of a need."""

    energy_kwh: float
    # Not before this. A window that sees little of a cheap day would not think it worth a peak.
    from_s: float


@dataclass(frozen=True, kw_only=True)
class Outlook:
    """Tells a load how much of the energy that it needs by a far deadline falls in the window.

    No negotiation reaches past the window, so the load plans the whole time alone, by the tariff.
    It cannot know what the others will want then. So it counts on no more than an equal share of
    the room under each limit, and under the peak that is already paid for.
    """

    tariff: Tariff | None = None
    limits: tuple[tuple[float, Limit], ...] = ()  # Those on its import, with its weight in each.
    members: int = 1
    billed_kw: float = 0
    others_kw: float = 0  # The mean of the rest of the fleet, in the last plan.
    _cheaper_h: dict[tuple[float, float], float] = field(default_factory=dict)

    def due(self, window: Horizon, until_s: float, need_kwh: float, rate_kw: float) -> Due:
        """For `need_kwh`, which can be drawn at up to `rate_kw` until `until_s`."""
        start_s = window.start_utc.timestamp()
        if until_s <= window.end_utc.timestamp() or need_kwh <= 0 or rate_kw <= 0:
            return Due(need_kwh, start_s)
        ahead, hours = _time_until(window, until_s)
        all_hours = (until_s - start_s) / 3600
        even_kw = need_kwh / all_hours
        seen_kwh = even_kw * hours.sum()
        drawn_kwh = self._cheapest_kwh(ahead, hours, seen_kwh, even_kw, rate_kw)
        first = int((drawn_kwh > _NOISE_KWH).argmax())
        within_kwh = float(seen_kwh - drawn_kwh[window.slots :].sum())
        if first >= window.slots:
            return Due(0, start_s)
        return Due(within_kwh, window.slot_start(first).timestamp())

    def cheaper_hours(self, window: Horizon, until_s: float) -> float:
        """How long before `until_s` energy costs less than in the window's first slot."""
        if self.tariff is None:
            return 0
        key = (window.start_utc.timestamp(), until_s)
        if key not in self._cheaper_h:  # The fast loop asks every few seconds.
            ahead, hours = _time_until(window, until_s)
            price = self.tariff.import_prices(ahead).round(_PRICE_DIGITS)
            self._cheaper_h[key] = float(hours @ (price < price[0]))
        return self._cheaper_h[key]

    def _cheapest_kwh(
        self, ahead: Horizon, hours: Vector, need_kwh: float, even_kw: float, rate_kw: float
    ) -> Vector:
        """For each of many peaks of its own, it fills the cheapest slots. The best bill wins."""
        price, weight, per_kw = self._charges(ahead)
        free_kw = max(self.billed_kw - self.others_kw, 0) / self.members
        tried_kw = np.geomspace(min(even_kw / 8, rate_kw), rate_kw, _RATES_TRIED)
        prices, rank = np.unique(price.round(_PRICE_DIGITS), return_inverse=True)
        # With one of these, the need just fills the slots up to some price.
        filling_kw = (
            need_kwh / np.bincount(rank, hours).cumsum()[:: len(prices) // _RATES_TRIED + 1]
        )
        peaks_kw = np.r_[tried_kw[::-1], filling_kw, free_kw, even_kw * weight.max(), 0]
        most_kw = np.full((len(peaks_kw), ahead.slots), np.inf)
        np.divide(peaks_kw[:, None], weight, out=most_kw, where=weight > 0)
        room_kwh = hours * np.minimum(most_kw, self._room_kw(ahead, even_kw).clip(0, rate_kw))

        by_price_kwh = np.array([np.bincount(rank, row) for row in room_kwh])
        cheaper_kwh = by_price_kwh.cumsum(axis=1) - by_price_kwh
        taken_kwh = (need_kwh - cheaper_kwh).clip(0, by_price_kwh)
        bills = taken_kwh @ prices + per_kw * (peaks_kw - free_kw).clip(0)
        enough = taken_kwh.sum(axis=1) >= need_kwh * (1 - 1e-9)
        best = int(np.where(enough, bills, np.inf).argmin())  # Failing all, the highest.
        share = taken_kwh[best] / by_price_kwh[best].clip(1e-12)
        drawn_kwh: Vector = room_kwh[best] * share[rank]
        return drawn_kwh

    def _charges(self, ahead: Horizon) -> tuple[Vector, Vector, float]:
        """The price of energy, and the demand charges as one: its weights and its price."""
        tariff = self.tariff or Tariff(demand_charge_per_kw=1)
        per_kw = np.zeros(ahead.slots)
        for charge in tariff.charges:
            per_kw += typical_per_kw(charge) * slot_weights(charge, tariff.calendar, ahead)
        highest = float(per_kw.max())
        return tariff.import_prices(ahead), per_kw / (highest or 1), highest

    def _room_kw(self, ahead: Horizon, even_kw: float) -> Vector:
        """A share under the even rate would only crowd the window, which has the same limits."""
        room_kw = np.full(ahead.slots, np.inf)
        for weight, limit in self.limits:
            limit_kw = limit.kw(ahead)
            left_kw = limit_kw - (self.others_kw if limit.circuit is None else 0)
            even_share_kw = even_kw * limit_kw / (limit_kw.mean() or 1)
            room_kw = np.minimum(room_kw, (left_kw / weight / self.members).clip(even_share_kw))
        return room_kw


def _time_until(window: Horizon, until_s: float) -> tuple[Horizon, Vector]:
    """The slots from the window's start, and the hours of each that lie before `until_s`."""
    start_s = window.start_utc.timestamp()
    slot_s = 60 * window.slot_minutes
    slots = max(min(until_s - start_s, max(FORESIGHT_S, window.slots * slot_s)) / slot_s, 1e-9)
    ahead = window.moved(start_s, math.ceil(slots))
    return ahead, (slots - np.arange(ahead.slots)).clip(0, 1) * window.slot_h
