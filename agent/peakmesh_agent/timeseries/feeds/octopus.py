"""Octopus Energy's unit rates, such as Agile's half-hours. They come newest first, in pages."""

from typing import Any

from pydantic import AwareDatetime, BaseModel

from peakmesh_agent.timeseries.feeds.reply import (
    Interval,
    Reply,
    check_shape,
    load_json,
    make_reply,
    make_series,
)

NAME = "Octopus"
_UNTIL_FURTHER_NOTICE_S = 5 * 365 * 86_400  # A rate that has no end must still be given one.


class _Rate(BaseModel):
    value_inc_vat: float | None  # In pence for each kWh.
    value_exc_vat: float | None = None
    valid_from: AwareDatetime
    valid_to: AwareDatetime | None


class _Page(BaseModel):
    results: list[_Rate]
    next: str | None = None


def recognises(document: dict[str, Any]) -> bool:
    rates = document.get("results")
    if not isinstance(rates, list):
        return False
    if not rates:
        return "count" in document
    return isinstance(rates[0], dict) and "value_inc_vat" in rates[0]


def parse(data: bytes) -> Reply:
    """The series "value_inc_vat", which is the usual one, and "value_exc_vat"."""
    page = check_shape(_Page, load_json(data), NAME)
    with_vat = []
    without_vat = []
    for rate in page.results:
        start = rate.valid_from.timestamp()
        end = rate.valid_to.timestamp() if rate.valid_to else start + _UNTIL_FURTHER_NOTICE_S
        with_vat.append(Interval(start, end, rate.value_inc_vat))
        without_vat.append(Interval(start, end, rate.value_exc_vat))
    series = {
        "value_inc_vat": make_series(with_vat, "cents_per_kWh", "GBP"),
        "value_exc_vat": make_series(without_vat, "cents_per_kWh", "GBP"),
    }
    return make_reply(series, usual="value_inc_vat", next_page=page.next)
