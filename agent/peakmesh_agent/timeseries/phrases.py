"""How messages about data quote cells, lists, times and counts."""

from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, tzinfo

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def quote(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(texts: Iterable[str]) -> str:
    texts = list(texts)
    more = f" and {len(texts) - 12} more" if len(texts) > 12 else ""
    return ", ".join(map(quote, texts[:12])) + more


def utc_datetime(seconds: float) -> datetime:
    """In UTC, from seconds since 1970."""
    return _EPOCH + timedelta(seconds=float(seconds))


def span(start_s: float, end_s: float, zone: tzinfo) -> str:
    return " to ".join(
        f"{utc_datetime(at).astimezone(zone):%Y-%m-%d %H:%M}" for at in (start_s, end_s)
    )


def duration(seconds: float) -> str:
    if seconds < 60:
        return f"{seconds:.3g} s"
    return f"{seconds / 60:.3g} min" if seconds <= 7200 else f"{round(seconds / 3600, 1):g} h"


def others(count: int) -> str:
    """Follows the first of `count` like cases."""
    return f" (and {count - 1} more like it)" if count > 1 else ""
