"""A URDB rate as the keys of `[tariff]`, with a warning for each part that they cannot hold."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

from peakmesh_agent.config.tariff import UrdbSource
from peakmesh_agent.config.urdb.rate import Rate, Tier
from peakmesh_agent.timeseries.horizon import Horizon

Table = dict[str, Any]
Week = tuple[tuple[float, ...], tuple[float, ...]]  # A workday's 24 hours, and a weekend day's.

_MONTHS = range(1, 13)
_USUAL_WINDOW_MINUTES = 15
_USUAL_LOOKBACK_MONTHS = 11
_ALL_WEEK: Week = ((1,) * 24, (1,) * 24)
_NOT_MODELLED = {
    "mincharge": "the minimum charge",
    "minmonthlycharge": "the minimum monthly charge",
    "annualmincharge": "the minimum yearly charge",
    "coincidentratestructure": "the charge on demand at the grid's own peak",
    "demandreactivepowercharge": "the charge on reactive power",
    "demandratchetpercentage": "the ratchet in its older form",
    "fueladjustmentsmonthly": "the monthly fuel adjustment",
    "energyattrs": "what it says in words about energy prices",
    "demandattrs": "what it says in words about demand charges",
    "fixedattrs": "what it says in words about fixed fees",
}


class Translation:
    """Does its work when it is made. The results are `table` and `warnings`."""

    def __init__(self, rate: Rate, source: UrdbSource, horizon: Horizon) -> None:
        self._rate = rate
        self._source = source
        self._horizon = horizon
        self.warnings: list[str] = []
        self.table: Table = self._energy() | self._fees()
        self.table["demand"] = [*self._flat_demand(), *self._time_of_use_demand()]
        self._doubt_the_rest()

    def _energy(self) -> Table:
        rate = self._rate
        periods = rate.energyratestructure
        if not periods:
            self.warnings.append("it has no energy prices: add price_per_kwh")
            return {}
        if any(tier.price != tiers[0].price for tiers in periods for tier in tiers):
            self._leave_out("prices that change with the kWh used (the first tier's holds for all)")
        rules = rate.dgrules.lower()
        sells = [tiers[0].sell for tiers in periods]
        has_export_price = "net billing" in rules or "sell all" in rules or any(sells)
        if "sell all" in rules or "hourly" in rules:
            self._leave_out(f"{rate.dgrules!r:.40} (import and export are netted in each slot)")
        schedules = rate.energyweekdayschedule, rate.energyweekendschedule
        seasons: dict[tuple[Week, Week], list[int]] = defaultdict(list)
        for month in _MONTHS:
            buy = _week([tiers[0].price for tiers in periods], *schedules, month)
            sell = _week([price or 0 for price in sells], *schedules, month)
            seasons[buy, sell].append(month)
        tables = []
        for (buy, sell), months in seasons.items():
            table = {"months": months, "price_per_kwh": _series(buy)}
            if has_export_price:
                table["export_price_per_kwh"] = _series(sell)
            tables.append(table)
        january, *others = tables
        del january["months"]  # Its prices hold wherever no season does.
        return january | {"season": others}

    def _fees(self) -> Table:
        rate = self._rate
        fee = rate.fixedchargefirstmeter or rate.fixedmonthlycharge
        unit = rate.fixedchargeunit.lower() if rate.fixedchargefirstmeter else "$/month"
        if fee < 0 or unit not in ("$/day", "$/month", "$/year"):
            self._leave_out(f"the fixed fee of {fee:g} {unit!r:.20}")
            return {}
        if unit == "$/day":
            return {"fixed_per_day": fee}
        return {"fixed_per_month": fee / 12 if unit == "$/year" else fee} if fee else {}

    def _flat_demand(self) -> Iterator[Table]:
        rate = self._rate
        seasonal = len(set(rate.flatdemandmonths)) > 1
        for period, tiers in enumerate(rate.flatdemandstructure):
            months = [month for month in _MONTHS if rate.flatdemandmonths[month - 1] == period]
            name = f"flat demand {period}" if seasonal else "flat demand"
            if months and self._can_price(name, tiers, rate.flatdemandunit):
                yield self._charge(name, tiers, months, _ALL_WEEK) | self._ratchet()

    def _time_of_use_demand(self) -> Iterator[Table]:
        rate = self._rate
        schedules = rate.demandweekdayschedule, rate.demandweekendschedule
        ratchet = {} if self._source.ratchet == "flat_only" else self._ratchet()
        all_hours = bool(ratchet) and self._source.ratchet in (None, "all_hours")
        for period, tiers in enumerate(rate.demandratestructure):
            name = f"demand period {period}"
            if not self._can_price(name, tiers, rate.demandrateunit):
                continue
            if all_hours and self._source.ratchet is None:
                self._warn_once(
                    "the file does not say which charges its ratchet is for, so, as in NREL's SAM, "
                    "every demand charge is billed on the ratcheted peak of all hours: check the "
                    'rate sheet, and set urdb.ratchet to "all_hours", "own_hours" or "flat_only"'
                )
            weights = [float(other == period) for other in range(len(rate.demandratestructure))]
            seasons: dict[Week, list[int]] = defaultdict(list)
            for month in _MONTHS:
                week = _week(weights, *schedules, month)
                if any(week[0] + week[1]):
                    seasons[_ALL_WEEK if all_hours else week].append(month)
            for week, months in seasons.items():
                suffix = f" from month {months[0]}" if len(seasons) > 1 else ""
                yield self._charge(name + suffix, tiers, months, week) | ratchet

    def _can_price(self, name: str, tiers: list[Tier], unit: str) -> bool:
        if not any(tier.price for tier in tiers):
            return False
        if any(tier.price < 0 for tier in tiers):
            self._leave_out(f"{name}, which is a credit")
            return False
        if unit.lower() == "kva":
            self._leave_out("the power factor (a kVA is billed as a kW)")
        elif unit.lower() != "kw":
            self._leave_out(f"{name}, which is priced per {unit!r:.20}")
            return False
        return True

    def _charge(self, name: str, tiers: list[Tier], months: list[int], week: Week) -> Table:
        charge: Table = {"name": name, "period": "month", "weight": _series(week)}
        if len(months) < len(_MONTHS):
            charge["months"] = months
        if self._rate.demandwindow:
            charge["minutes"] = self._rate.demandwindow
        elif self._horizon.slot_minutes < _USUAL_WINDOW_MINUTES:
            charge["minutes"] = _USUAL_WINDOW_MINUTES
        steps = _steps(tiers)
        return charge | ({"steps": steps} if len(steps) > 1 else {"per_kw": tiers[0].price})

    def _ratchet(self) -> Table:
        rate = self._rate
        if not rate.lookbackpercent:
            return {}
        ratchet: Table = {
            "share": rate.lookbackpercent,
            "lookback_months": rate.lookbackrange or _USUAL_LOOKBACK_MONTHS,
            "peaks_kw": self._source.peaks_kw,
        }
        if any(rate.lookbackmonths):
            ratchet["months"] = [month for month in _MONTHS if rate.lookbackmonths[month - 1]]
        return {"ratchet": ratchet}

    def _doubt_the_rest(self) -> None:
        others = self._rate.model_extra or {}
        for key, what in _NOT_MODELLED.items():
            value = others.get(key)
            if any(value) if isinstance(value, list) else value:
                self._leave_out(f"{what} ({key})")
        if not self._rate.lookbackpercent and (self._source.ratchet or self._source.peaks_kw):
            self.warnings.append("it has no ratchet, so urdb.ratchet and peaks_kw do nothing")
        end_s = others.get("enddate")
        if isinstance(end_s, int) and 0 < end_s < self._horizon.start_utc.timestamp():
            ended = datetime.fromtimestamp(end_s, UTC).date()
            self.warnings.append(f"the rate ended on {ended}: look for the one that replaced it")
        if self._horizon.timezone == "UTC":
            self.warnings.append(
                "its hours are local, and the horizon is in UTC: set timezone under [horizon]"
            )

    def _leave_out(self, what: str) -> None:
        self._warn_once(f"not modelled: {what}")

    def _warn_once(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)


def _week(
    values: Sequence[float], workdays: list[list[int]], weekends: list[list[int]], month: int
) -> Week:
    """`values` has one for each period."""
    return (
        tuple(values[period] for period in workdays[month - 1]),
        tuple(values[period] for period in weekends[month - 1]),
    )


def _series(week: Week) -> float | Table:
    if len({*week[0], *week[1]}) == 1:
        return week[0][0]
    changes = {
        f"{days} {hour:02}:00": value
        for days, hours in zip(("mon-fri", "sat,sun"), week, strict=True)
        for hour, value in enumerate(hours)
        if hour == 0 or value != hours[hour - 1]
    }
    return {"weekly": changes}


def _steps(tiers: list[Tier]) -> list[Table]:
    """A tier prices only the kW that lie in it. The last has no end."""
    steps = []
    from_kw = 0.0
    fee = 0.0
    for tier in tiers:
        steps.append({"from_kw": from_kw, "fee": fee, "per_kw": tier.price})
        if tier.max is None:
            break
        fee += tier.price * (tier.max - from_kw)
        from_kw = tier.max
    return steps
