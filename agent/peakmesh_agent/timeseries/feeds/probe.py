"""Tries a configured feed, for someone who is setting up a site."""

import time
from dataclasses import dataclass

from peakmesh_agent.timeseries.changing import ChangingSeries
from peakmesh_agent.timeseries.feeds.series import FedSeries
from peakmesh_agent.timeseries.phrases import duration
from peakmesh_protocol.errors import InputError

_AHEAD_S = 2 * 86_400


@dataclass(frozen=True)
class FeedReport:
    usable: bool  # Whether it has a value for now.
    text: str  # One line: the span, the unit and the age of what was read, or what to mend.


def probe_feed(series: ChangingSeries, now_s: float | None = None) -> FeedReport:
    """Fetches once, past any cache. `series` is one of a fleet's or a config's `changing`."""
    now_s = time.time() if now_s is None else now_s
    assert series.horizon is not None
    try:
        source = series.source if isinstance(series, FedSeries) else None
        known = source.read(now_s, now_s + _AHEAD_S) if source else series.known.for_window(now_s)
    except InputError as error:
        return FeedReport(False, f"{series.origin}: {error}")
    assert known is not None
    read = f"{series.origin}: {series.summary(known, series.horizon)}"
    current = known.values[(known.starts <= now_s) & (now_s < known.ends)]
    left_s = known.ends[-1] - now_s
    if left_s <= 0:
        return FeedReport(
            False, f"{read}; it ran out {duration(-left_s)} ago: renew it at its source"
        )
    if not current.size:
        return FeedReport(False, f"{read}; it has no value for now: check this host's clock")
    if known.starts[0] == 0:  # One number, which has no time.
        return FeedReport(True, read)
    value = current[0] * series.factor + series.offset
    return FeedReport(True, f"{read}; now {value:.4g}, and known for another {duration(left_s)}")
