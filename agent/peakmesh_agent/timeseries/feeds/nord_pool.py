"""Nord Pool's own day-ahead prices. `home_assistant` has them as Home Assistant passes them on."""

from collections import defaultdict
from typing import Any

from pydantic import AwareDatetime, BaseModel, Field

from peakmesh_agent.timeseries.feeds.reply import (
    Interval,
    Reply,
    check_shape,
    load_json,
    make_reply,
    make_series,
)

NAME = "Nord Pool"


class _Entry(BaseModel):
    start: AwareDatetime = Field(alias="deliveryStart")
    end: AwareDatetime = Field(alias="deliveryEnd")
    prices: dict[str, float | None] = Field(alias="entryPerArea")


class _Day(BaseModel):
    entries: list[_Entry] = Field(alias="multiAreaEntries")
    currency: str = ""


def recognises(document: dict[str, Any]) -> bool:
    return "multiAreaEntries" in document


def parse(data: bytes) -> Reply:
    """A series for each area, such as "SE3"."""
    day = check_shape(_Day, load_json(data), NAME)
    areas: dict[str, list[Interval]] = defaultdict(list)
    for entry in day.entries:
        for area, price in entry.prices.items():
            areas[area].append(Interval(entry.start.timestamp(), entry.end.timestamp(), price))
    return make_reply({area: make_series(areas[area], "per_MWh", day.currency) for area in areas})
