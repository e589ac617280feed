"""`[tariff]`: what the site pays, and the limits of its connection."""

from collections import Counter
from collections.abc import Callable
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_serializer, model_validator

from peakmesh_agent.config.calendar import Calendar, Holiday, Months, slot_days
from peakmesh_agent.config.demand import Amount, DemandCharge, MonthlyPeaks
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.series import (
    LARGEST,
    PowerLimit,
    Price,
    Series,
    SignedPowerLimit,
    Weight,
)
from peakmesh_protocol.types import Strict, Vector

PLAIN_CHARGE = "demand charge"  # The name of `demand_charge_per_kw` among the charges.
# Agents of format 1 know these keys alone, and expect them all. Others are told only if used.
_FIRST_KEYS = (
    "price_per_kwh",
    "demand_charge_per_kw",
    "billed_peak_kw",
    "peak_weight",
    "site_limit_kw",
)


class Season(Strict):
    """Prices that replace the tariff's own in some months."""

    months: Months
    price_per_kwh: Price
    export_price_per_kwh: Price | None = None


class UrdbSource(Strict):
    """A rate of the US Utility Rate Database, saved as JSON."""

    file: str
    label: str | None = Field(None, description="Which rate, if the file holds several")
    ratchet: Literal["all_hours", "own_hours", "flat_only"] | None = Field(
        None, description="How the rate's ratchet applies to its time-of-use demand charges"
    )
    peaks_kw: MonthlyPeaks = Field(
        default_factory=dict, description='Earlier peaks for the ratchet, as { "2025-07" = 120 }'
    )


class Tariff(Strict):
    """Energy bought, less energy sold, plus demand charges and fixed fees.

    Take prices from `import_prices` and `export_prices`, which apply seasons and holidays, and the
    demand charges from `charges`. `problem.charges` lays a charge out on a horizon, and
    `problem.bill` works out what a total power costs.
    """

    price_per_kwh: Price = Series.constant(0)
    demand_charge_per_kw: float = Field(0, ge=0, le=LARGEST)
    billed_peak_kw: float = Field(0, ge=0, le=LARGEST, description="The peak already paid for")
    peak_weight: Weight = Field(Series.constant(1), description="How much a slot's kW counts")
    site_limit_kw: SignedPowerLimit | None = Field(
        None, description="The total stays at or under this"
    )
    export_price_per_kwh: Price | None = Field(None, description="By default the import price")
    export_limit_kw: PowerLimit | None = Field(None, description="The most that may be fed in")
    demand: list[DemandCharge] = Field(default_factory=list, max_length=64)
    season: list[Season] = Field(default_factory=list, max_length=12)
    holidays: list[Holiday] = Field(
        default_factory=list, description="Days on which weekly patterns give their Sunday"
    )
    billing_day: int | None = Field(
        None, ge=1, le=31, description="When a period begins; by default that of [live], or 1"
    )
    fixed_per_month: Amount | None = None
    fixed_per_day: Amount | None = None
    # `read_tariff` replaces this key with those that it stands for, so agents need no such file.
    urdb: str | UrdbSource | None = Field(None, description="A US tariff's JSON file")

    @field_validator("demand", mode="before")
    @classmethod
    def _number_the_unnamed(cls, tables: object) -> object:
        if not isinstance(tables, list):
            return tables
        return [
            {"name": f"demand {number}"} | table if isinstance(table, dict) else table
            for number, table in enumerate(tables, 1)
        ]

    @field_validator("season")
    @classmethod
    def _seasons_are_apart(cls, seasons: list[Season]) -> list[Season]:
        counts = Counter(month for season in seasons for month in set(season.months))
        for month, count in counts.items():
            if count > 1:
                raise ValueError(f"month {month} is in {count} seasons: leave it in one")
        return seasons

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        for name, count in Counter(charge.name for charge in self.charges).items():
            if count > 1:
                plain = name == PLAIN_CHARGE and self.demand_charge_per_kw
                note = ", as demand_charge_per_kw has that name" if plain else ""
                raise ValueError(f"{count} demand charges are called {name!r}{note}: rename one")
        return self

    @model_serializer(mode="wrap")
    def _without_unused_keys(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        used = self.used_keys()
        return {key: value for key, value in dump(self).items() if key in used}

    def used_keys(self) -> dict[str, object]:
        """What an agent's config and its handshake hold."""
        return {key: value for key, value in self if key in _FIRST_KEYS or value not in (None, [])}

    @property
    def calendar(self) -> Calendar:
        return Calendar(self.billing_day or 1, frozenset(self.holidays))

    @property
    def has_export_price(self) -> bool:
        in_a_season = any(season.export_price_per_kwh for season in self.season)
        return in_a_season or self.export_price_per_kwh is not None

    @property
    def charges(self) -> list[DemandCharge]:
        """All demand charges. That of `demand_charge_per_kw` comes first, unless it is 0."""
        if not self.demand_charge_per_kw:
            return self.demand
        plain = DemandCharge.model_construct(
            name=PLAIN_CHARGE,
            per_kw=self.demand_charge_per_kw,
            weight=self.peak_weight,
            billed_kw=self.billed_peak_kw,
            earlier_peaks_kw=[],  # Pydantic is slow to find a default that has a factory.
        )
        return [plain, *self.demand]

    def import_prices(self, horizon: Horizon) -> Vector:
        """What a kWh costs in each slot."""
        seasons = [(season.months, season.price_per_kwh) for season in self.season]
        return self._by_season(self.price_per_kwh, seasons, horizon)

    def export_prices(self, horizon: Horizon) -> Vector:
        """What a kWh that is fed in earns in each slot."""
        all_year = self.export_price_per_kwh
        seasons = [
            (season.months, season.export_price_per_kwh or all_year or season.price_per_kwh)
            for season in self.season
        ]
        return self._by_season(all_year or self.price_per_kwh, seasons, horizon)

    def _by_season(
        self, otherwise: Series, seasons: list[tuple[list[int], Series]], horizon: Horizon
    ) -> Vector:
        prices = self.calendar.values(otherwise, horizon)
        slot_months = [day.month for day in slot_days(horizon)] if seasons else []
        for months, series in seasons:
            in_season = np.isin(slot_months, months)
            if in_season.any():
                prices = np.where(in_season, self.calendar.values(series, horizon), prices)
        return prices
