"""Nord Pool prices from Home Assistant, in the shapes of its two integrations.

The custom integration has them in a sensor's attributes, with the tax and markup that its user
set. The built-in one answers the service `nordpool.get_prices_for_date` with market prices.
"""

from typing import Any, Literal

from pydantic import AwareDatetime, BaseModel, RootModel

from peakmesh_agent.timeseries.feeds.reply import (
    Interval,
    Reply,
    check_shape,
    load_json,
    make_reply,
    make_series,
)

NAME = "Home Assistant"


class _Period(BaseModel):
    start: AwareDatetime
    end: AwareDatetime


class _SensorPrice(_Period):
    value: float | None


class _Attributes(BaseModel):
    raw_today: list[_SensorPrice] | None
    raw_tomorrow: list[_SensorPrice] | None = None
    unit: Literal["kWh", "MWh", "Wh"]
    currency: str = ""
    price_in_cents: bool = False


class _ServicePrice(_Period):
    price: float | None


class _Areas(RootModel[dict[str, list[_ServicePrice]]]):
    pass


def recognises(document: dict[str, Any]) -> bool:
    inner = _unwrap(document)
    if not isinstance(inner, dict) or not inner:
        return False
    return "raw_today" in inner or all(_is_area(name, rows) for name, rows in inner.items())


def parse(data: bytes) -> Reply:
    """From a sensor's state or its attributes, "price". From the service, one for each area."""
    document = _unwrap(load_json(data))
    if isinstance(document, dict) and not all(isinstance(v, list) for v in document.values()):
        return _from_sensor(check_shape(_Attributes, document, NAME))
    series = {}
    for area, rows in check_shape(_Areas, document, NAME).root.items():
        intervals = [Interval(r.start.timestamp(), r.end.timestamp(), r.price) for r in rows]
        series[area] = make_series(intervals, "per_MWh")
    return make_reply(series)


def _unwrap(document: object) -> object:
    if not isinstance(document, dict):
        return document
    return document.get("attributes", document.get("service_response", document))


def _is_area(name: str, rows: object) -> bool:
    """Such as SE3. Other services' lists may have the same keys, but in other units."""
    if not name.isupper() or len(name) > 5 or not isinstance(rows, list):
        return False
    return all(isinstance(row, dict) and {"start", "end", "price"} <= row.keys() for row in rows)


def _from_sensor(sensor: _Attributes) -> Reply:
    rows = list(sensor.raw_today or [])
    # Just after midnight, raw_tomorrow may repeat today's rows although tomorrow_valid is true.
    today_ends = max((row.end for row in rows), default=None)
    rows += [row for row in sensor.raw_tomorrow or [] if not today_ends or row.start >= today_ends]
    factor = 1000.0 if sensor.unit == "Wh" else 1.0
    if sensor.price_in_cents:
        factor /= 100
    intervals = [
        Interval(row.start.timestamp(), row.end.timestamp(), row.value * factor)
        for row in rows
        if row.value is not None
    ]
    unit = "per_MWh" if sensor.unit == "MWh" else "per_kWh"
    return make_reply({"price": make_series(intervals, unit, sensor.currency)}, usual="price")
