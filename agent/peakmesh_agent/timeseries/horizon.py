"""The slots that a plan covers."""

from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from typing import Annotated, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from peakmesh_protocol.types import MAX_SLOTS, Strict, Vector


def _parse_moment(value: object) -> datetime:
    if isinstance(value, str):
        with suppress(ValueError):
            value = datetime.fromisoformat(value.strip())
    if isinstance(value, date):
        moment = value if isinstance(value, datetime) else datetime.combine(value, time())
        if not 1900 <= moment.year <= 2200:
            raise ValueError(f"the year {moment.year} is out of range: use 1900 to 2200")
        return moment
    shown = value.isoformat() if isinstance(value, time) else value
    raise ValueError(f"{shown!r:.80} is not a date and time: write it as 2026-01-14T18:30:00")


def _check_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        places = sorted(zone for zone in available_timezones() if "/" in zone)  # CEST is not EST.
        from difflib import get_close_matches  # An agent with a sound config is spared its memory.

        close = get_close_matches(name, places, 1, 0.5) or ["Europe/Paris"]
        raise ValueError(f"{name!r} is no time zone: use a name such as {close[0]!r}") from None
    return name


Moment = Annotated[datetime, BeforeValidator(_parse_moment)]
ZoneName = Annotated[str, AfterValidator(_check_zone)]


class Horizon(Strict):
    """Slots of equal real length, also across a clock change."""

    start: Moment = Field(description="When the first slot begins")
    timezone: ZoneName = Field("UTC", description="The zone of times that have no offset")
    slot_minutes: float = Field(ge=1, le=1440)
    slots: int = Field(ge=1, le=MAX_SLOTS)

    @model_validator(mode="after")
    def _start_exists(self) -> Self:
        self.to_utc(self.start, "start")
        return self

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @property
    def slot_h(self) -> float:
        return self.slot_minutes / 60

    @property
    def start_utc(self) -> datetime:
        return self.to_utc(self.start)

    @property
    def end_utc(self) -> datetime:
        return self.slot_start(self.slots)

    def slot_start(self, slot: float) -> datetime:
        """In UTC."""
        return self.start_utc + timedelta(minutes=self.slot_minutes * slot)

    def edges_s(self) -> Vector:
        """The start of each slot and the end of the last, in seconds since 1970."""
        slots = np.arange(self.slots + 1, dtype=np.float64)
        return self.start_utc.timestamp() + slots * self.slot_minutes * 60

    def and_one_more_slot(self) -> Self:
        return self.model_copy(update={"slots": self.slots + 1})

    def moved(self, start_s: float, slots: int) -> Self:
        """Slots of the same length from another Unix time."""
        return self.model_copy(
            update={"start": datetime.fromtimestamp(start_s, UTC), "slots": slots}
        )

    def slot_starts(self) -> list[datetime]:
        """In the horizon's zone."""
        return [self.slot_start(slot).astimezone(self.zone) for slot in range(self.slots)]

    def to_utc(self, moment: datetime, key: str = "the time") -> datetime:
        """A time with no offset is local; in a repeated hour it is the first of the two."""
        if moment.tzinfo is not None:
            return moment.astimezone(UTC)
        utc = moment.replace(tzinfo=self.zone).astimezone(UTC)
        if utc.astimezone(self.zone).replace(tzinfo=None) != moment:
            raise ValueError(
                f"{key} {moment.isoformat()} does not exist in {self.timezone}, as the clocks "
                "skip it: choose another time or add an offset"
            )
        return utc

    def position(self, moment: datetime) -> float:
        """How many slots after the start."""
        return (self.to_utc(moment) - self.start_utc).total_seconds() / 60 / self.slot_minutes
