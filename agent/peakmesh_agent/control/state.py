"""state/live.json: what a live agent keeps through a restart.

The attributes' names are the file's keys, so they do not change. A new one needs a default.
"""

from datetime import date
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from peakmesh_agent.config.versioned import VersionedState
from peakmesh_agent.problem.peak_ledger import LedgerState
from peakmesh_agent.timeseries.past_charging import PastStay


class _Finite(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class BilledPeak(_Finite):
    """The period's peak under `demand_charge_per_kw`. `LiveState.peaks` has every charge's."""

    period: date = date.min
    peak_kw: float = Field(0, ge=0, le=1e9)
    metered: bool = False  # Once a meter has spoken, planned totals no longer count.


class Estimate(_Finite):
    """A state as (time, value), now and as expected later. A restart reads it off that line."""

    knots: Annotated[list[tuple[float, float]], Field(min_length=1)]


class Stay(_Finite):
    arrival_s: float
    departure_s: float


class ChargerStay(_Finite):
    """What the driver of the car at a `charger` has said."""

    need_told: bool = False
    asked_kwh: float = Field(0, ge=0, le=1e9)  # In all, with what had been drawn by then.
    departure_told: bool = False
    charge_now: bool = False
    requests: int = 0  # How many, so that each is stored at once.
    top_up_by_s: float = 0  # When energy beyond the first guess is due.


class Cycle(_Finite):
    """One load of an appliance. It is replaced and never changed, so that a change can be seen."""

    model_config = ConfigDict(frozen=True)

    ready_s: float
    finish_by_s: float
    started_s: float | None = None
    cancelled: bool = False


class Stretch(_Finite):
    """A switched load's run or rest that is under way."""

    model_config = ConfigDict(frozen=True)

    running: bool
    since_s: float


class EstimatorState(_Finite):
    estimate: Estimate | None = None
    stay: Stay | None = None
    plugged: bool | None = None  # None until a charger has said.
    charger: ChargerStay | None = None
    drawn_kwh: float = Field(0, ge=0, le=1e9)  # By the car that is there.
    days: dict[date, list[PastStay]] = {}  # Those that a charger has watched, with their cars.
    cycle: Cycle | None = None  # An appliance's latest.
    stretch: Stretch | None = None  # Only of a load with `power_min_kw`.
    levels: dict[str, float] = {}  # A custom load's, by name.
    usual_kw: dict[str, float] = {}  # A meter's, by kind of day and local time.
    limit_kw: float | None = None  # That a meter has been told at run time.
    errors_kw: list[float] = []  # Of its latest forecasts.


class PowerSchedule(_Finite):
    """The power that we mean to draw, from a slot's start."""

    start_s: float
    power_kw: list[float]


class FallbackAgreement(_Finite):
    """What the root knew when it last heard from the whole fleet."""

    roster: str  # A digest of the names.
    total_kw: dict[str, float]  # The sum of the fallbacks behind each limit.


class KnownMeter(_Finite):
    declared_peak_kw: float
    per_phase: bool


class RegulationState(_Finite):
    fallback_kw: float | None = None  # This load's. None until one has been agreed.
    # The rest are the root's. Peaks are of what no agent controls, by meter and then by day.
    agreement: FallbackAgreement | None = None
    meters: dict[str, KnownMeter] = {}  # By branch.
    rest_peaks_kw: dict[str, dict[date, float]] = {}


class LiveState(VersionedState):
    model_config = ConfigDict(frozen=False)

    kind: str
    billed: BilledPeak = Field(default_factory=BilledPeak)
    belief: EstimatorState = Field(default_factory=EstimatorState)
    agreed: PowerSchedule | None = None  # The last plan that was made with the fleet.
    opted_out: bool = False
    regulation: RegulationState = Field(default_factory=RegulationState)
    peaks: LedgerState = Field(default_factory=LedgerState)
