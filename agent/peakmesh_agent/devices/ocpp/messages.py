"""What we read of a charger's messages.

Real chargers stray from the schemas: they add keys, send numbers for strings, and overrun lengths.
So only what we use is checked, and a message is malformed only if that cannot be understood.
"""

from contextlib import suppress
from datetime import UTC, datetime
from typing import Annotated, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field
from pydantic.alias_generators import to_camel

Status = Literal[
    "Available",
    "Preparing",
    "Charging",
    "SuspendedEVSE",
    "SuspendedEV",
    "Finishing",
    "Reserved",
    "Unavailable",
    "Faulted",
]


def format_time(time_s: float) -> str:
    return datetime.fromtimestamp(int(time_s), UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _parse_time(text: object) -> float | None:
    with suppress(ValueError, OverflowError):
        moment = datetime.fromisoformat(str(text))
        time_s = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        return time_s if 0 <= time_s < 1e10 else None
    return None


Time = Annotated[float | None, BeforeValidator(_parse_time)]  # On the charger's clock.


class Message(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, coerce_numbers_to_str=True, frozen=True)


class BootNotification(Message):
    charge_point_vendor: str
    charge_point_model: str
    firmware_version: str | None = None


class StatusNotification(Message):
    connector_id: int
    status: Status
    error_code: str | None = None
    timestamp: Time = None


class StartTransaction(Message):
    connector_id: int
    timestamp: Time = None


class StopTransaction(Message):
    transaction_id: int


class SampledValue(Message):
    value: str | None = None
    measurand: str | None = None
    phase: str | None = None
    unit: str | None = None


class MeterValue(Message):
    timestamp: Time = None
    sampled_value: list[SampledValue]


class MeterValues(Message):
    connector_id: int
    transaction_id: int | None = None
    meter_value: list[MeterValue]


class KeyValue(Message):
    key: str
    value: str | bool | None = None


class Configuration(Message):
    configuration_key: list[KeyValue] | None = None


class Period(Message):
    start_period: int
    limit: float = Field(allow_inf_nan=False)


class Schedule(Message):
    charging_rate_unit: Literal["A", "W"]
    charging_schedule_period: list[Period] = Field(min_length=1)


class CompositeSchedule(Message):
    status: Literal["Accepted"]
    charging_schedule: Schedule
