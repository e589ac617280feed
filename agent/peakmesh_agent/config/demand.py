"""`[[tariff.demand]]`: a charge on the highest mean power of a billing period."""

import math
import re
from collections.abc import Iterable, Mapping
from datetime import date
from itertools import pairwise
from typing import Annotated, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from peakmesh_agent.config.calendar import Months, PeriodLength, month_number
from peakmesh_agent.timeseries.series import LARGEST, Series, Weight
from peakmesh_protocol.types import Strict

_DAY_MINUTES = 1440
_ROUNDING_KW = 1e-9  # A mean that should be exactly on a step may come out just under it.
_STEP_MARGIN = 0.01  # How far under a step to aim, as a fraction: reaching it costs the step.

Amount = Annotated[float, Field(ge=0, le=LARGEST)]


def _check_months(peaks_kw: dict[str, float]) -> dict[str, float]:
    for key in peaks_kw:
        if not re.fullmatch(r"[12][0-9]{3}-(0[1-9]|1[0-2])", key):
            raise ValueError(f'{key!r:.40} is no month: write it as "2025-07"')
    return dict(sorted(peaks_kw.items()))


MonthlyPeaks = Annotated[dict[str, Amount], AfterValidator(_check_months)]


class Step(Strict):
    """From `from_kw` up to the next step, the charge is fee + per_kw · (kW − from_kw)."""

    from_kw: Amount
    fee: Amount = 0
    per_kw: Amount = 0


class Ratchet(Strict):
    """A month is billed for at least a share of the highest peak of the months before it."""

    share: float = Field(gt=0, le=1)
    lookback_months: int = Field(11, ge=1, le=60, description="How many earlier months count")
    months: Months | None = Field(None, description="Only peaks of these months count")
    peaks_kw: MonthlyPeaks = Field(
        default_factory=dict, description='Earlier peaks, as { "2025-07" = 120 }'
    )

    def reaches(self, earlier: date, period: date) -> bool:
        """Whether the peak of one period counts for another. Each is given by its first day."""
        months_back = month_number(period) - month_number(earlier)
        counted = self.months is None or earlier.month in self.months
        return counted and 1 <= months_back <= self.lookback_months

    def floor_kw(self, period: date, measured_kw: Mapping[date, float]) -> float:
        stated = [(date.fromisoformat(f"{month}-01"), kw) for month, kw in self.peaks_kw.items()]
        peaks = [*stated, *measured_kw.items()]
        return self.share * max((kw for day, kw in peaks if self.reaches(day, period)), default=0)


class DemandCharge(Strict):
    """per_kw · max(billed_kw, the mean of the top_days highest daily peaks of weight · total)."""

    name: str = Field("demand", min_length=1, max_length=60)
    per_kw: Amount = Field(0, description="The price of a kW for one period")
    weight: Weight = Field(Series.constant(1), description="How much a slot's kW counts")
    minutes: float | None = Field(
        None, ge=1, le=_DAY_MINUTES, description="Power is averaged over this; by default a slot"
    )
    billed_kw: Amount = Field(0, description="Every period is billed for at least this")
    top_days: int = Field(1, ge=1, le=366, description="How many days' peaks are averaged")
    earlier_peaks_kw: list[Amount] = Field(
        default_factory=list, max_length=366, description="Of the period's days before the horizon"
    )
    period: PeriodLength | None = Field(
        None, description="Without it, a plan is billed once, and a live fleet monthly"
    )
    months: Months | None = Field(None, description="The season in which the charge applies")
    ratchet: Ratchet | None = None
    steps: list[Step] | None = Field(
        None, min_length=1, max_length=100, description="Stepped prices, in place of per_kw"
    )

    @field_validator("name")
    @classmethod
    def _printable(cls, name: str) -> str:
        if not name.isprintable():
            raise ValueError(f"is {name!r}: give one line of plain text")
        return name

    @field_validator("minutes")
    @classmethod
    def _fits_the_clock(cls, minutes: float | None) -> float | None:
        if minutes is not None and (minutes % 1 or _DAY_MINUTES % minutes):
            raise ValueError(f"is {minutes:g}: give whole minutes that divide a day, such as 15")
        return minutes

    @field_validator("steps")
    @classmethod
    def _steps_rise(cls, steps: list[Step] | None) -> list[Step] | None:
        for lower, upper in pairwise(steps or []):
            if upper.from_kw <= lower.from_kw:
                raise ValueError(
                    f"from_kw = {upper.from_kw:g} follows {lower.from_kw:g}: list the steps upwards"
                )
            reached = lower.fee + lower.per_kw * (upper.from_kw - lower.from_kw)
            if upper.fee < reached * (1 - 1e-9):
                raise ValueError(
                    f"the fee from {upper.from_kw:g} kW is {upper.fee:g}, and just below that the "
                    f"charge is {reached:g}: give the whole fee of each step, not its increase"
                )
        return steps

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.steps is None and "per_kw" not in self.model_fields_set:
            raise ValueError("has no price: add per_kw, or steps")
        if self.steps and self.per_kw:
            raise ValueError("has both per_kw and steps: remove one, or give each step a per_kw")
        if self.ratchet and self.period != "month":
            raise ValueError('has a ratchet, which compares months: add period = "month"')
        return self

    def applies_in(self, period: date) -> bool:
        """A monthly charge costs nothing out of season, though its ratchet still sees the peak."""
        return self.period != "month" or self.months is None or period.month in self.months

    def top_kw(self, daily_peaks_kw: Iterable[float]) -> list[float]:
        """The `top_days` highest of a period, the lowest first. Missing days count as 0."""
        return sorted([*daily_peaks_kw, *[0.0] * self.top_days])[-self.top_days :]

    def peak_kw(self, daily_peaks_kw: Iterable[float]) -> float:
        return sum(self.top_kw(daily_peaks_kw)) / self.top_days

    def floor_kw(self, period: date, measured_kw: Mapping[date, float]) -> float:
        """The least that a period is billed for, given other periods' peaks by their first days."""
        ratchet_kw = self.ratchet.floor_kw(period, measured_kw) if self.ratchet else 0
        return max(self.billed_kw, ratchet_kw)

    def free_up_to_kw(self, billed_kw: float) -> float:
        """How high the billed demand may safely go at the same cost. May be infinite."""
        if self.steps is None:
            return billed_kw if self.per_kw else math.inf
        paid = self.cost(billed_kw)
        for step, upper in zip(self.steps, [*self.steps[1:], None], strict=True):
            if upper and upper.from_kw <= billed_kw + _ROUNDING_KW:
                continue
            if step.fee > paid:
                return max(billed_kw, step.from_kw * (1 - _STEP_MARGIN))
            if step.per_kw:
                return max(billed_kw, step.from_kw)
        return math.inf

    def cost(self, billed_kw: float) -> float:
        """For one period. A demand that is exactly on a step pays that step."""
        if self.steps is None:
            return self.per_kw * billed_kw
        reached = [step for step in self.steps if step.from_kw <= billed_kw + _ROUNDING_KW]
        if not reached:
            return 0.0
        step = reached[-1]
        return step.fee + step.per_kw * (billed_kw - step.from_kw)
