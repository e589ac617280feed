"""From the bytes of a reply to values in the unit that a series needs. It does no I/O."""

import json
from contextlib import suppress
from typing import Any

import numpy as np

from peakmesh_agent.timeseries.feed_spec import FeedSpec
from peakmesh_agent.timeseries.feeds.reply import LATEST_S, FeedError, Reply, load_json, reply_text
from peakmesh_agent.timeseries.feeds.services import weather_variable
from peakmesh_agent.timeseries.files.formats.saved_reply import SavedReply
from peakmesh_agent.timeseries.files.loader import parse_bytes
from peakmesh_agent.timeseries.files.readings import SeriesFile, SeriesRequest
from peakmesh_agent.timeseries.files.series import all_levels
from peakmesh_agent.timeseries.files.spec import FileSeries, Quantity
from peakmesh_agent.timeseries.files.table import Table
from peakmesh_agent.timeseries.files.units import settle_unit, unit_in
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.phrases import listing, quote
from peakmesh_agent.timeseries.resampling import TimedValues

_READING_KEYS = {"column", "time_column", "timezone", "unit"}


def from_reply(reply: Reply, spec: FeedSpec, quantity: Quantity, horizon: Horizon) -> TimedValues:
    """Of a public service, whose parser has already run."""
    if spec.feed == "open_meteo":
        variable = weather_variable(spec, quantity)
        if variable not in reply.series:
            raise FeedError(f"the reply has {listing(reply.series)}: set column to one of those")
        spec = spec.model_copy(update={"column": variable})
        sun = reply.series[variable]
        if sun.unit == "W/m2" and quantity == Quantity.POWER:
            return TimedValues.of_rows(np.c_[sun.starts, sun.ends, sun.values / 1000])
    return _from_parsed(SavedReply(spec.feed, reply), spec, quantity, horizon)


def from_payload(data: bytes, spec: FeedSpec, quantity: Quantity, horizon: Horizon) -> TimedValues:
    """A number, which holds until another is read, or JSON with times and values."""
    stated_unit = ""
    text = reply_text(data).strip()
    document = load_json(data) if text.startswith(("{", "[", '"')) else text
    if spec.feed == "home_assistant":
        document, stated_unit = _of_entity(document, spec)
    elif spec.path:
        document = _follow(document, spec.path)
    if isinstance(document, dict | list):
        return _from_parsed(parse_bytes(json.dumps(document).encode()), spec, quantity, horizon)
    value = _number(document)
    if spec.unit or stated_unit:
        stated = unit_in(stated_unit)
        unit = settle_unit(stated_unit or "the value", stated, quantity, spec.unit, [])
        if unit.is_amount:
            raise FeedError(f"one number in {unit.name} is no rate: choose a power or a flow")
        value = value * unit.factor + unit.shift
    return TimedValues.of_rows([(0, LATEST_S, value)])


def _from_parsed(
    parsed: Table | SeriesFile, spec: FeedSpec, quantity: Quantity, horizon: Horizon
) -> TimedValues:
    keys = FileSeries(file=spec.feed, **spec.model_dump(include=_READING_KEYS))
    return all_levels(parsed, SeriesRequest(keys, horizon, quantity, warnings=[]))


def _of_entity(entity: object, spec: FeedSpec) -> tuple[object, str]:
    """The part of an entity that is meant, and its unit if that is the state."""
    if not (isinstance(entity, dict) and isinstance(entity.get("attributes"), dict)):
        raise FeedError("the reply is no entity of Home Assistant: check url")
    attributes: dict[str, Any] = entity["attributes"]
    if spec.path:
        return _follow(attributes, spec.path), ""
    if "raw_today" in attributes:
        return attributes, ""
    return entity.get("state"), str(attributes.get("unit_of_measurement") or "")


def _follow(document: object, path: str) -> object:
    for step in path.split("."):
        if isinstance(document, dict) and step in document:
            document = document[step]
        elif isinstance(document, list) and step.isdecimal() and int(step) < len(document):
            document = document[int(step)]
        else:
            keys = f", only {listing(document)}" if isinstance(document, dict) and document else ""
            raise FeedError(f"the reply has no {quote(step)}{keys}: check path")
    return document


def _number(value: object) -> float:
    if isinstance(value, str | int | float) and not isinstance(value, bool):
        with suppress(ValueError, OverflowError):
            if np.isfinite(float(value)):
                return float(value)
    raise FeedError(f"the reply is {value!r:.60}, which is neither a number nor JSON with times")
