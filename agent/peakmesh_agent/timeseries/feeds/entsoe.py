"""ENTSO-E's day-ahead prices: an XML document of type A44."""

import re
from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from peakmesh_agent.timeseries.feeds.reply import (
    FeedError,
    Interval,
    NoData,
    Reply,
    make_reply,
    make_series,
    price_unit,
    reply_text,
)
from peakmesh_agent.timeseries.phrases import quote

NAME = "ENTSO-E"
_DAY_AHEAD = "A01"
_SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"


@dataclass(frozen=True)
class _Period:
    start: float
    end: float
    step_s: int
    prices: list[Interval]


def recognises(document: dict[str, Any]) -> bool:
    """Its replies are never JSON."""
    return False


def parse(data: bytes) -> Reply:
    """One series, "price". A run of equal prices is one interval, as the service sends it."""
    root = _load_xml(data)
    if root.tag.endswith("Acknowledgement_MarketDocument"):
        reason = root.findtext("{*}Reason/{*}text", "")[:200]
        kind = NoData if "no matching data" in reason.lower() else FeedError
        raise kind(f"{NAME} sent no prices: {reason!r}")
    if not root.tag.endswith("Publication_MarketDocument"):
        raise FeedError(f"the reply is not as {NAME} sends prices: it is {quote(root.tag)}")
    periods: dict[tuple[str, str], list[_Period]] = defaultdict(list)
    for series in root.iterfind("{*}TimeSeries"):
        # Germany and Austria have a second auction, and some zones have intraday ones.
        is_first_auction = _text(series, _SEQUENCE, "1") == "1"
        is_day_ahead = _text(series, "contract_MarketAgreement.type", _DAY_AHEAD) == _DAY_AHEAD
        if is_first_auction and is_day_ahead:
            currency = _text(series, "currency_Unit.name")
            energy = _text(series, "price_Measure_Unit.name")
            priced_in = price_unit(f"{currency}/{energy}")
            periods[priced_in] += map(_read_period, series.iterfind("{*}Period"))
    if len(periods) > 1:
        raise FeedError("the reply mixes several units or currencies")
    if not periods:
        raise NoData("the reply has no day-ahead prices: ask again later")
    (unit, currency), found = periods.popitem()
    return make_reply({"price": make_series(_finest(found), unit, currency)}, usual="price")


def _load_xml(data: bytes) -> Element:
    text = reply_text(data).strip()
    # Entities can only be declared in a DOCTYPE, so without one nothing can expand.
    if "<!DOCTYPE" in text.upper() or "\0" in text:
        raise FeedError(f"the reply is a web page or has a DOCTYPE, which {NAME} does not send")
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise FeedError(
            f"the reply is not valid XML ({error}): it may be cut short, so get it again"
        ) from None


def _text(element: Element, path: str, default: str | None = None) -> str:
    text = element.findtext("/".join(f"{{*}}{step}" for step in path.split("/")), default)
    if text is None:
        raise FeedError(f"the reply is not as {NAME} sends prices: {path} is missing")
    return text.strip()


def _read_period(period: Element) -> _Period:
    """A position that is left out has the price of the one before it."""
    start = _seconds(_text(period, "timeInterval/start"))
    end = _seconds(_text(period, "timeInterval/end"))
    resolution = _text(period, "resolution")
    step = re.fullmatch(r"PT([1-9]\d{0,2})([MH])", resolution)
    if step is None:
        raise FeedError(f"the reply's resolution {quote(resolution)} is not in minutes or hours")
    step_s = int(step[1]) * (60 if step[2] == "M" else 3600)
    changes: dict[float, float] = {}
    for point in period.iterfind("{*}Point"):
        position = _text(point, "position")
        amount = _text(point, "price.amount")
        try:
            begins = start + (int(position) - 1) * step_s
            changes[begins] = float(amount)
        except (ValueError, OverflowError):
            raise FeedError(
                f"the reply has the price {quote(amount)} at position {quote(position)}: both "
                "must be numbers"
            ) from None
        if not start <= begins < end:
            raise FeedError(f"the reply has position {quote(position)} outside its period")
    starts = sorted(changes)
    ends = [*starts[1:], end]
    prices = [Interval(at, until, changes[at]) for at, until in zip(starts, ends, strict=False)]
    return _Period(start, end, step_s, prices)


def _finest(periods: list[_Period]) -> list[Interval]:
    """A day that comes both by the hour and by the quarter-hour counts once."""
    finest_s: dict[tuple[float, float], int] = {}
    for period in sorted(periods, key=lambda period: period.step_s):
        finest_s.setdefault((period.start, period.end), period.step_s)
    kept = [period for period in periods if period.step_s == finest_s[period.start, period.end]]
    return [price for period in kept for price in period.prices]


def _seconds(text: str) -> float:
    try:
        written = datetime.fromisoformat(text)
    except ValueError:
        written = None
    if written is None or written.tzinfo is None:
        raise FeedError(f"the reply's time {quote(text)} is not a date and time in UTC")
    return written.timestamp()
