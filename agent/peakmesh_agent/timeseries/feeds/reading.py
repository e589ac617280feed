"""Turns a config's table that names a feed into a series."""

from dataclasses import replace
from difflib import get_close_matches
from typing import Any

import numpy as np

from peakmesh_agent.timeseries.changing import ChangingSeries, KnownValues
from peakmesh_agent.timeseries.feed_spec import FeedSpec
from peakmesh_agent.timeseries.feeds.cache import read_through_cache
from peakmesh_agent.timeseries.feeds.record import FeedRecord
from peakmesh_agent.timeseries.feeds.series import FedSeries, fed_among
from peakmesh_agent.timeseries.feeds.services import SERVICES
from peakmesh_agent.timeseries.feeds.source import Source, TopicReader
from peakmesh_agent.timeseries.files.spec import FileSeries, Quantity
from peakmesh_agent.timeseries.resampling import covered
from peakmesh_agent.timeseries.series import Context, Series, SeriesOf

_ANY_FEED = {"feed", "url", "column", "unit", "scale", "estimate", "refresh_minutes"}
_OF_PRICES = {"markup_per_kwh", "tax"}


def read_feed(
    table: dict[str, Any], of: SeriesOf, context: Context, key: str, read_topic: TopicReader | None
) -> Series:
    """A live agent fetches later. Anything else fetches now, for the horizon. Raises ValueError."""
    spec: FeedSpec | FileSeries
    if "feed" in table:
        spec = _read_spec(table)
        _check_keys(spec, of.quantity)
        if spec.topic and read_topic is None:
            raise ValueError("a feed from MQTT needs a broker: add an [mqtt] table")
    else:
        spec = FileSeries.model_validate(table)
    _check_estimate(spec.estimate, of, context)
    horizon = context.horizon
    source = Source(spec, of.quantity, context.base, horizon, read_topic)
    markup_per_kwh, tax = (spec.markup_per_kwh, spec.tax) if isinstance(spec, FeedSpec) else (0, 0)
    series = FedSeries(
        np.zeros(horizon.slots),
        horizon,
        of=of,
        origin=source.title,
        known=_known_values(source, context),
        source=source,
        factor=spec.scale * (1 + tax),
        offset=markup_per_kwh * (1 + tax),
        estimate=spec.estimate,
    )
    series = replace(series, values=series.at_slot_ends(horizon) + 0.0)
    context.changing.append((key, series))
    if not context.is_live_agent:
        _report(series, context, key)
    return series if context.live else Series(series.values, horizon)


def _known_values(source: Source, context: Context) -> KnownValues:
    for earlier in fed_among(context.changing):
        if earlier.source.identity == source.identity:
            return earlier.known
    if context.is_live_agent:
        return FeedRecord(shared=context.in_shared_tables or not source.service.is_private)
    return read_through_cache(source)


def _report(series: ChangingSeries, context: Context, key: str) -> None:
    horizon = context.horizon
    edges = horizon.edges_s()
    known = series.known.for_window(edges[0])
    reaches_in = known and np.any((known.ends > edges[0]) & (known.starts < edges[-1]))
    if not (reaches_in or context.live or series.estimate is not None):
        covers = f"it covers {covered(known, horizon)}: move the horizon" if known else ""
        raise ValueError(
            f"{series.origin} gave no value for the horizon: {series.known.problem or covers}. To "
            "plan without it, set estimate to a number"
        )
    if known:
        context.understood.append(f"{key}: {series.origin}: {series.summary(known, horizon)}")
    doubt = series.doubt(horizon)
    if doubt:
        context.warnings.append(f"{key}: {doubt}")


def _read_spec(table: dict[str, Any]) -> FeedSpec:
    for key in table:
        if key not in FeedSpec.model_fields:
            close = get_close_matches(str(key), FeedSpec.model_fields, 1)
            fix = f"did you mean {close[0]!r}?" if close else "remove it"
            raise ValueError(f"a feed has no key {key!r:.60}: {fix}")
    return FeedSpec.model_validate(table)


def _check_keys(spec: FeedSpec, quantity: Quantity) -> None:
    service = SERVICES[spec.feed]
    if quantity not in service.quantities:
        raise ValueError(f"{service.title} gives no {quantity}: name another feed")
    given: dict[str, Any] = spec.model_dump(exclude_defaults=True)
    allowed = {*_ANY_FEED, *service.needs, *service.takes}
    allowed |= _OF_PRICES if quantity == Quantity.PRICE else set()
    unused = [key for key in given if key not in allowed or (key == "url" and spec.feed == "mqtt")]
    if unused:
        raise ValueError(f"a {quantity} from {service.title} has no use for {unused[0]}: remove it")
    is_public = bool(service.address) and not spec.url
    missing = [key for key in service.needs if key not in given]
    if missing and (is_public or not service.address):
        raise ValueError(f"{service.title} needs {' and '.join(missing)}: see docs/feeds.md")
    if is_public and (spec.refresh_minutes or np.inf) < service.least_minutes:
        raise ValueError(
            f"refresh_minutes is {spec.refresh_minutes:g}: give at least "
            f"{service.least_minutes:g}, to keep within the rate limit of {service.title}"
        )
    if spec.feed == "awattar" and (spec.area or "de").lower() not in ("de", "at"):
        raise ValueError(f'area is {spec.area!r:.40}: aWATTar has "de" and "at"')


def _check_estimate(estimate: float | None, of: SeriesOf, context: Context) -> None:
    if estimate is not None:
        of.check([estimate], "estimate ")
    elif context.live and (of.bound or of.quantity == Quantity.RATIO):
        raise ValueError(
            "has no safe value for while its feed gives none: set estimate to one, such as the "
            "tightest that a limit can be"
        )
