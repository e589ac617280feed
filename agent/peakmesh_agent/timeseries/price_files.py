"""Lets a live agent know when the prices of a plain file run out.

An agent's config holds a file's prices as a list for the horizon, and a list repeats for ever. So
`peakmesh provision` writes the file's dated prices beside the config, which stays as agents of
format 1 can read it. They count only while the config still has the list that they belong to.
"""

from collections.abc import Iterable
from hashlib import sha256
from typing import Literal

import numpy as np
from pydantic import ValidationError

from peakmesh_agent.timeseries.changing import ChangingSeries, ReadOnce
from peakmesh_agent.timeseries.files.text import read_text
from peakmesh_agent.timeseries.resampling import TimedValues
from peakmesh_agent.timeseries.series import PRICE_FILES, Context, Series, SeriesOf
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.messages import pack
from peakmesh_protocol.types import Strict, Vector

_DAY_S = 86_400
_MOST_DAYS = 400
_MAX_BYTES = 64 * 2**20


class _DatedPrices(Strict):
    file: str
    intervals: list[tuple[float, float, float]]  # Start and end in Unix seconds, and the price.


class _PriceFiles(Strict):
    format: Literal[1] = 1
    prices: dict[str, _DatedPrices]  # By `_name`.


def running_out(
    listed: Series, known: TimedValues, file: str, of: SeriesOf, context: Context, key: str
) -> ChangingSeries:
    start_s = context.horizon.start_utc.timestamp()
    is_near = (known.ends > start_s - _DAY_S) & (known.starts < start_s + _MOST_DAYS * _DAY_S)
    near = ReadOnce(known.take(np.flatnonzero(is_near)))
    series = ChangingSeries(listed.values, listed.horizon, of=of, origin=file, known=near)
    context.changing.append((key, series))
    return series


def with_stored_dates(listed: Series, of: SeriesOf, context: Context, key: str) -> Series:
    """The list as it is, unless it came from a file."""
    path = context.base / PRICE_FILES
    try:
        stored = _PriceFiles.model_validate_json(read_text(path, max_bytes=_MAX_BYTES))
    except ValidationError:
        raise InputError(
            f"{path} is damaged, or from a later peakmesh: run `peakmesh provision` again"
        ) from None
    dated = stored.prices.get(_name(key, listed.values))
    if dated is None or not dated.intervals:
        return listed
    return running_out(listed, TimedValues.of_rows(dated.intervals), dated.file, of, context, key)


def stored_text(changing: Iterable[tuple[str, ChangingSeries]]) -> str | None:
    """What goes into `PRICE_FILES`; None if no price comes from a plain file."""
    prices = {}
    for place, series in changing:
        known = series.known.for_window(0)
        if not series.is_fed and known is not None:
            name = _name(place.rpartition(" ")[2], series.values)
            prices[name] = _DatedPrices(file=series.origin, intervals=known.rows())
    return _PriceFiles(prices=prices).model_dump_json() if prices else None


def _name(key: str, listed: Vector) -> str:
    return f"{key} {sha256(pack(listed)).hexdigest()[:16]}"
