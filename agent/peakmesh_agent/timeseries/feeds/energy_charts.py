"""Energy-Charts' day-ahead prices for European bidding zones."""

from typing import Any

from pydantic import BaseModel

from peakmesh_agent.timeseries.feeds.reply import (
    Reply,
    check_shape,
    from_stamps,
    load_json,
    make_reply,
    make_series,
    price_unit,
)

NAME = "Energy-Charts"
_SHORTEST_STEP_S = 900


class _Prices(BaseModel):
    unix_seconds: list[float] | None
    price: list[float | None] | None
    unit: str | None = None


def recognises(document: dict[str, Any]) -> bool:
    return "unix_seconds" in document and "price" in document


def parse(data: bytes) -> Reply:
    """One series, "price". The stamps give the step, which went from an hour to a quarter."""
    prices = check_shape(_Prices, load_json(data), NAME)
    stated = prices.unit or "No Unit"  # The service has sent those words with its usual prices.
    unit, currency = price_unit("EUR/MWh" if stated.lower() == "no unit" else stated)
    intervals = from_stamps(prices.unix_seconds or [], prices.price or [], _SHORTEST_STEP_S)
    return make_reply({"price": make_series(intervals, unit, currency)}, usual="price")
