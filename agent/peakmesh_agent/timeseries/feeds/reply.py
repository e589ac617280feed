"""What every parser returns, and the checks that they share."""

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from peakmesh_agent.timeseries.phrases import quote, utc_datetime
from peakmesh_agent.timeseries.resampling import infer_ends
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import Vector

MAX_REPLY_BYTES = 20_000_000  # Years of quarter-hours. Parsed JSON takes ten times its size.
LATEST_S = 7_258_118_400  # The year 2200. Milliseconds taken for seconds lie far beyond it.
_LARGEST_VALUE = 1e12

Model = TypeVar("Model", bound=BaseModel)


class FeedError(InputError):
    """The reply is malformed, or is the service's refusal."""


class NoData(FeedError):
    """The reply is sound but empty, as it is before tomorrow's prices are published."""


class RateLimited(FeedError):
    def __init__(self, message: str, retry_at_s: float | None) -> None:
        super().__init__(message)
        self.retry_at_s = retry_at_s


class Interval(NamedTuple):
    start: float  # Seconds since 1970, as is the end.
    end: float
    value: float | None


@dataclass(frozen=True, eq=False)
class FeedSeries:
    """Finite values, on intervals that are in order and do not overlap. There may be gaps."""

    starts: Vector  # Seconds since 1970, as are the ends.
    ends: Vector
    values: Vector  # As the service gave them, in `unit`.
    unit: str  # A name in `files.units.UNITS` if there is one, or else the service's own word.
    currency: str = ""
    at_instants: bool = False  # Each value is that at its start, not the mean of its interval.


@dataclass(frozen=True)
class Reply:
    series: dict[str, FeedSeries]  # At least one.
    usual: str = ""  # The one that is meant unless the user names another, if there is such a one.
    next_page: str | None = None  # An address as the reply gave it: check it before following it.


def make_reply(
    series: dict[str, FeedSeries], usual: str = "", next_page: str | None = None
) -> Reply:
    """Leaves out the series that have no values."""
    filled = {name: each for name, each in series.items() if len(each.values)}
    if not filled:
        raise NoData("the reply has no values: they may not be published yet, so ask again later")
    return Reply(filled, usual if usual in filled else "", next_page)


def make_series(
    intervals: Iterable[Interval], unit: str, currency: str = "", at_instants: bool = False
) -> FeedSeries:
    """Sorts the intervals, and drops repeats and those whose value is null or not finite."""
    kept: list[Interval] = []
    for each in sorted(intervals, key=lambda each: each.start):
        if not 0 <= each.start < each.end <= LATEST_S:
            raise FeedError(
                f"the reply has an interval from {each.start:.0f} to {each.end:.0f} in seconds "
                "since 1970, which is impossible"
            )
        if each.value is None or not abs(each.value) <= _LARGEST_VALUE:
            continue
        if kept and each == kept[-1]:
            continue
        if kept and each.start < kept[-1].end:
            when = f"{utc_datetime(each.start):%Y-%m-%d %H:%M}"
            raise FeedError(f"the reply has two values for {when} UTC: ask for one series")
        kept.append(each)
    starts, ends, values = np.array(kept, np.float64).reshape(-1, 3).T
    return FeedSeries(starts, ends, values, unit, currency, at_instants)


def from_stamps(
    stamps: Sequence[float], values: Sequence[float | None], lone_step_s: float
) -> list[Interval]:
    """Each value lasts a step from its stamp. The step may change, and a hole stays a gap."""
    if len(stamps) != len(values):
        raise FeedError(f"the reply has {len(stamps)} times but {len(values)} values")
    if not all(0 <= stamp <= LATEST_S for stamp in stamps):
        raise FeedError("the reply has a time that is not in seconds since 1970")
    starts = np.unique(np.array(stamps, np.float64))
    ends = infer_ends(starts, hold_s=0) if len(starts) > 1 else starts + lone_step_s
    end_of = dict(zip(starts.tolist(), ends.tolist(), strict=True))
    return [Interval(at, end_of[at], value) for at, value in zip(stamps, values, strict=True)]


def price_unit(text: str) -> tuple[str, str]:
    """The unit's name and the currency, from a spelling such as "Eur/MWh"."""
    match = re.fullmatch(r"([a-z]{3}) ?/ ?([km])wh", text.strip().lower())
    if match is None:
        raise FeedError(f"the reply's unit {quote(text)} is no price for each kWh or MWh")
    return "per_kWh" if match[2] == "k" else "per_MWh", match[1].upper()


def reply_text(data: bytes) -> str:
    if len(data) > MAX_REPLY_BYTES:
        raise FeedError(
            f"the reply has {len(data):,} bytes, and the limit is {MAX_REPLY_BYTES:,}: ask for a "
            "shorter period"
        )
    return data.decode("utf-8-sig", "replace")


def load_json(data: bytes) -> object:
    text = reply_text(data)
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        near = quote(text[max(error.pos - 20, 0) : error.pos + 20])
        raise FeedError(
            f"the reply is not valid JSON at line {error.lineno}, near {near}: it may be cut "
            "short, so get it again"
        ) from None
    except (ValueError, RecursionError):
        raise FeedError("the reply is nested too deeply, or has a huge number") from None


def check_shape(model: type[Model], document: object, service: str) -> Model:
    """Keys that the model does not name are ignored, as services add to their replies."""
    try:
        return model.model_validate(document)
    except ValidationError as error:
        first = error.errors()[0]
    steps = [str(step + 1 if isinstance(step, int) else step) for step in first["loc"]]
    place = quote(".".join(steps)) if steps else "all of it"
    found = "missing" if first["type"] == "missing" else f"{first['input']!r:.60}"
    raise FeedError(f"the reply is not as {service} sends it: {place} is {found}")
