"""Charging that took place before an agent began to watch, from a file or written out."""

from datetime import UTC, datetime
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from peakmesh_agent.timeseries.files.spec import SessionTable
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.series import Context
from peakmesh_protocol.types import Strict

HISTORY_DAYS = 56  # The most that a charger remembers.
_ALL_TIME = Horizon(start=datetime(1971, 1, 1, tzinfo=UTC), slot_minutes=1440, slots=1)
_ALL_DAYS = 200 * 365

_Time = Annotated[float, Field(ge=0, le=1e10)]


class PastStay(Strict):
    arrival_s: _Time
    departure_s: _Time
    energy_kwh: float = Field(ge=0, le=1e9)
    unused_kwh: float = Field(0, ge=0, le=1e9)  # Of what its driver asked for, once it was full.

    @model_validator(mode="after")
    def _lasts(self) -> Self:
        if self.departure_s <= self.arrival_s:
            raise ValueError("departure_s is not after arrival_s: correct it, or remove the stay")
        return self


class PastCharging(Strict):
    """Every stay at one charger between two Unix times. Days with none count too."""

    from_s: _Time
    until_s: _Time
    stays: list[PastStay]


def _read_file(value: Any, info: ValidationInfo) -> Any:
    """The file's last days, whenever they were."""
    if not isinstance(value, dict) or "stays" in value:
        return value
    from peakmesh_agent.timeseries.files.sessions import read_sessions

    context = info.context
    assert isinstance(context, Context)
    spec = SessionTable.model_validate({"power_max_kw": 1e6} | value)  # Power is of no interest.
    all_time = _ALL_TIME.model_copy(
        update={"slots": _ALL_DAYS, "timezone": context.horizon.timezone}
    )
    sessions = read_sessions(spec, context.base, all_time)
    context.warnings += [f"history: {warning}" for warning in sessions.warnings]
    if not sessions.stays:
        raise ValueError(f"{spec.file} has no session with an energy: check energy_column")
    arrivals_s = [session.arrival.timestamp() for session in sessions.stays]
    from_s = max(min(arrivals_s), max(arrivals_s) - HISTORY_DAYS * 86400)
    stays = [
        PastStay(arrival_s=time_s, departure_s=at.departure.timestamp(), energy_kwh=at.energy_kwh)
        for time_s, at in zip(arrivals_s, sessions.stays, strict=True)
        if time_s >= from_s
    ]
    last = datetime.fromtimestamp(max(arrivals_s), context.horizon.zone)
    context.understood.append(
        f"history: {spec.file}: the last {len(stays)} sessions, until {last:%Y-%m-%d}, "
        f"for {sum(stay.energy_kwh for stay in stays):.2f} kWh"
    )
    return PastCharging(from_s=from_s, until_s=max(arrivals_s), stays=stays)


History = Annotated[
    PastCharging, BeforeValidator(_read_file, json_schema_input_type=SessionTable | PastCharging)
]
