"""Forecast.Solar's estimate of what a solar array will generate."""

from datetime import datetime, time, timedelta, tzinfo
from itertools import pairwise
from typing import Any
from zoneinfo import ZoneInfo

from pydantic import AwareDatetime, BaseModel, Field

from peakmesh_agent.timeseries.feeds.reply import (
    FeedError,
    Interval,
    RateLimited,
    Reply,
    check_shape,
    load_json,
    make_reply,
    make_series,
)
from peakmesh_agent.timeseries.horizon import Moment, ZoneName

NAME = "Forecast.Solar"


class _RateLimit(BaseModel):
    retry_at: AwareDatetime | None = Field(None, alias="retry-at")


class _Place(BaseModel):
    timezone: ZoneName | None = None


class _Message(BaseModel):
    code: int = 0
    text: str = ""
    info: _Place | None = None
    ratelimit: _RateLimit | None = None


class _Envelope(BaseModel):
    message: _Message = _Message()


class _Result(BaseModel):
    watt_hours_period: dict[Moment, float | None]  # Of the interval that ends at the stamp.


class _Estimate(BaseModel):
    result: _Result


def recognises(document: dict[str, Any]) -> bool:
    result = document.get("result")
    message = document.get("message")
    if isinstance(result, dict) and "watt_hours_period" in result:
        return True
    return "result" in document and isinstance(message, dict) and "ratelimit" in message


def parse(data: bytes) -> Reply:
    """One series, "power": the mean watts generated, which are 0 from sunset to sunrise."""
    document = load_json(data)
    message = check_shape(_Envelope, document, NAME).message
    if message.code == 429:
        raise _rate_limited(message)
    if message.code != 0:
        raise FeedError(f"{NAME} refused the request: {message.text[:200]!r}")
    energies = check_shape(_Estimate, document, NAME).result.watt_hours_period
    zone = ZoneInfo(message.info.timezone) if message.info and message.info.timezone else None
    local = {stamp: _local(stamp, zone) for stamp in energies}
    stamps = sorted(energies, key=lambda stamp: local[stamp].timestamp())
    intervals = []
    for before, stamp in pairwise(stamps):
        start = local[before].timestamp()
        end = local[stamp].timestamp()
        watt_hours = energies[stamp]
        if watt_hours is not None and end > start:
            intervals.append(Interval(start, end, watt_hours * 3600 / (end - start)))
    if intervals:
        # The reply runs from the first sunrise to the last sunset, but speaks for whole days.
        sunrise = local[stamps[0]]
        sunset = local[stamps[-1]]
        first_night = Interval(_midnight_s(sunrise), sunrise.timestamp(), 0)
        last_night = Interval(sunset.timestamp(), _midnight_s(sunset + timedelta(days=1)), 0)
        if energies[stamps[0]] == 0 and first_night.start < first_night.end:
            intervals.append(first_night)
        intervals.append(last_night)
    return make_reply({"power": make_series(intervals, "W")}, usual="power")


def _rate_limited(message: _Message) -> RateLimited:
    retry_at = message.ratelimit.retry_at if message.ratelimit else None
    when = f"after {retry_at.isoformat()}" if retry_at else "in an hour"
    return RateLimited(
        f"{NAME} refused the request, as its rate limit was reached: ask again {when}",
        retry_at.timestamp() if retry_at else None,
    )


def _local(stamp: datetime, zone: tzinfo | None) -> datetime:
    if stamp.tzinfo is not None:
        return stamp.astimezone(zone or stamp.tzinfo)
    if zone is None:
        raise FeedError("the reply's times have no zone: add time=utc to the request")
    return stamp.replace(tzinfo=zone)


def _midnight_s(local: datetime) -> float:
    return datetime.combine(local.date(), time(), local.tzinfo).timestamp()
