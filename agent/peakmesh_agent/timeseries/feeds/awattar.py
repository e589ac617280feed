"""aWATTar's day-ahead prices for Germany and Austria."""

from typing import Any

from pydantic import BaseModel

from peakmesh_agent.timeseries.feeds.reply import (
    FeedError,
    Interval,
    Reply,
    check_shape,
    load_json,
    make_reply,
    make_series,
    price_unit,
)

NAME = "aWATTar"


class _Price(BaseModel):
    start_timestamp: float  # In milliseconds, as is the end.
    end_timestamp: float
    marketprice: float | None
    unit: str = "Eur/MWh"


class _Prices(BaseModel):
    data: list[_Price]


def recognises(document: dict[str, Any]) -> bool:
    rows = document.get("data")
    if not isinstance(rows, list):
        return False
    if not rows:
        return document.get("object") == "list"
    return isinstance(rows[0], dict) and "marketprice" in rows[0]


def parse(data: bytes) -> Reply:
    """One series, "price"."""
    rows = check_shape(_Prices, load_json(data), NAME).data
    units = {price_unit(row.unit) for row in rows} or {("per_MWh", "EUR")}
    if len(units) > 1:
        raise FeedError("the reply mixes several units")
    unit, currency = units.pop()
    intervals = [
        Interval(row.start_timestamp / 1000, row.end_timestamp / 1000, row.marketprice)
        for row in rows
    ]
    return make_reply({"price": make_series(intervals, unit, currency)}, usual="price")
