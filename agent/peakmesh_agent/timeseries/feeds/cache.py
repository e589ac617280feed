"""Reads a feed for one horizon. Replies of services are kept on disk, for their rate limits."""

import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Literal

from peakmesh_agent.timeseries.changing import ReadOnce
from peakmesh_agent.timeseries.feeds.reply import RateLimited
from peakmesh_agent.timeseries.feeds.source import Source
from peakmesh_agent.timeseries.phrases import duration
from peakmesh_agent.timeseries.resampling import TimedValues
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.system.atomic_files import write_atomically
from peakmesh_protocol.types import Strict

_KEPT_S = 30 * 86_400
_LONGEST_WAIT_S = 86_400


class _Entry(Strict):
    format: Literal[1] = 1
    read_s: float = 0
    intervals: tuple[tuple[float, float, float], ...] = ()
    refused_until_s: float = 0


def read_through_cache(source: Source) -> ReadOnce:
    edges = source.horizon.edges_s()
    start_s, end_s = float(edges[0]), float(edges[-1])
    path = _path(source, start_s, end_s)
    entry = _load(path)
    earlier = TimedValues.of_rows(entry.intervals) if entry.intervals else None
    now_s = time.time()
    age_s = now_s - entry.read_s
    # What ends before the horizon does may have been added to since.
    is_whole = earlier is not None and earlier.ends[-1] >= end_s
    fresh_s = (
        source.refresh_s if is_whole else min(source.refresh_s, 60 * source.service.least_minutes)
    )
    if earlier and 0 <= age_s < fresh_s:
        return ReadOnce(earlier)
    if now_s < entry.refused_until_s:
        problem = f"its rate limit was reached: wait {duration(entry.refused_until_s - now_s)}"
    else:
        try:
            values = source.read(start_s, end_s).over(earlier)
        except InputError as error:
            problem = str(error)
            if isinstance(error, RateLimited):
                until_s = error.retry_at_s or now_s + 60 * source.service.least_minutes
                until_s = min(until_s, now_s + _LONGEST_WAIT_S)
                _save(path, entry.model_copy(update={"refused_until_s": until_s}))
        else:
            _save(path, _Entry(read_s=now_s, intervals=tuple(values.rows())))
            return ReadOnce(values)
    if earlier:
        problem += f"; using what was read {duration(age_s)} ago"
    return ReadOnce(earlier, problem)


def _path(source: Source, start_s: float, end_s: float) -> Path | None:
    """None for a source on the site itself, which is cheap to ask and may change at any time."""
    if not source.service.address:
        return None
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    except RuntimeError:  # A container's user may have no home.
        return None
    first_s, last_s = source.span(start_s, end_s)
    return home / "peakmesh" / "feeds" / f"{source.identity}-{first_s:.0f}-{last_s:.0f}.json"


def _load(path: Path | None) -> _Entry:
    with suppress(OSError, ValueError):
        if path:
            return _Entry.model_validate_json(path.read_bytes())
    return _Entry()


def _save(path: Path | None, entry: _Entry) -> None:
    if path is None:
        return
    with suppress(OSError):  # With no cache, the service is only asked again.
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, entry.model_dump_json(), private=True)
        for other in path.parent.glob("*.json"):
            if other.stat().st_mtime < time.time() - _KEPT_S:
                other.unlink()
