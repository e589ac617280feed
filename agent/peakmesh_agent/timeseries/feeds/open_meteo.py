"""Open-Meteo's weather, by the hour or the quarter-hour."""

import re
from datetime import UTC, datetime
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from peakmesh_agent.timeseries.feeds.reply import (
    FeedError,
    FeedSeries,
    Interval,
    Reply,
    check_shape,
    from_stamps,
    load_json,
    make_reply,
    make_series,
)
from peakmesh_agent.timeseries.phrases import quote

NAME = "Open-Meteo"
_UNITS = {"°C": "C", "°F": "F", "%": "percent", "W/m²": "W/m2"}
# These are the mean or the sum of the interval before their stamp. The rest hold at their stamp.
_OF_THE_INTERVAL_BEFORE = re.compile(
    r"radiation|irradiance|precipitation|rain|showers|snowfall|sunshine|evapotranspiration|gusts"
)


class _Section(BaseModel):
    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, list[float | None]] = Field(init=False)  # The variables.

    time: list[float | str]


class _Forecast(BaseModel):
    utc_offset_seconds: int = Field(ge=-86_400, le=86_400)
    minutely_15: _Section | None = None
    minutely_15_units: dict[str, str] = {}
    hourly: _Section | None = None
    hourly_units: dict[str, str] = {}


def recognises(document: dict[str, Any]) -> bool:
    return "utc_offset_seconds" in document or document.keys() == {"error", "reason"}


def parse(data: bytes) -> Reply:
    """A series for each variable. One that comes at both steps is also there as "hourly.NAME"."""
    document = load_json(data)
    if isinstance(document, dict) and document.get("error"):
        raise FeedError(f"{NAME} refused the request: {str(document.get('reason'))[:200]!r}")
    forecast = check_shape(_Forecast, document, NAME)
    if forecast.minutely_15 is None and forecast.hourly is None:
        raise FeedError("the reply has no hourly or minutely_15 values: ask for one of those")
    offset_s = forecast.utc_offset_seconds
    series = _variables(forecast.minutely_15, forecast.minutely_15_units, 900, offset_s)
    for name, hourly in _variables(forecast.hourly, forecast.hourly_units, 3600, offset_s).items():
        series[f"hourly.{name}" if name in series else name] = hourly
    return make_reply(series, usual="temperature_2m")


def _variables(
    section: _Section | None, units: dict[str, str], step_s: float, offset_s: int
) -> dict[str, FeedSeries]:
    if section is None:
        return {}
    stamps = [_seconds(time, offset_s) for time in section.time]
    series = {}
    for name, values in (section.model_extra or {}).items():
        intervals = from_stamps(stamps, values, step_s)
        at_instants = "_instant" in name or not _OF_THE_INTERVAL_BEFORE.search(name)
        if not at_instants:
            intervals = [
                Interval(start - (end - start), start, value) for start, end, value in intervals
            ]
        unit = units.get(name, "")
        series[name] = make_series(intervals, _UNITS.get(unit, unit), at_instants=at_instants)
    return series


def _seconds(time: float | str, offset_s: int) -> float:
    """Unix times are in UTC. Local times keep the reply's one offset, even across a change."""
    if not isinstance(time, str):
        return time
    try:
        written = datetime.fromisoformat(time)
    except ValueError:
        raise FeedError(f"the reply's time {quote(time)} is not a date and time") from None
    if written.tzinfo is not None:
        return written.timestamp()
    return written.replace(tzinfo=UTC).timestamp() - offset_s
