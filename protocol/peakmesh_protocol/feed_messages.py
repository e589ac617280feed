"""How agents pass a feed's values on. docs/protocol.md describes every field and changes with this.

Only live fleets that name a feed send these. They belong to version 2 of the wire.
"""

from itertools import pairwise
from typing import Annotated

from pydantic import AfterValidator, Field

from peakmesh_protocol.messages import Count, Member
from peakmesh_protocol.types import Strict

FEED_VERSION = 2
MOST_INTERVALS = 12_000  # A week of minutes. Three editions of these fit in a frame.
MOST_EDITIONS = 3  # For this slot, the next, and the one after it while the next is being planned.
MOST_PROBLEM = 300

Time = Annotated[float, Field(ge=0, le=1e10)]  # Unix seconds on the fleet's clock.
Interval = tuple[Time, Time, Annotated[float, Field(ge=-1e7, le=1e7)]]  # Start, end and value.
FeedIdentity = Annotated[str, Field(pattern="^[0-9a-f]{16}$")]


def _check_order(intervals: tuple[Interval, ...]) -> tuple[Interval, ...]:
    are_apart = all(before[1] <= after[0] for before, after in pairwise(intervals))
    if not (are_apart and all(start < end for start, end, _ in intervals)):
        raise ValueError("intervals must be in order and apart")
    return intervals


def _check_printable(text: str) -> str:
    if not text.isprintable():
        raise ValueError("it must be one printable line")
    return text


class Attempt(Strict):
    """The latest request for a feed. It is announced when it begins, and again when it ends."""

    at_s: Time
    ended: bool
    by: Member
    next_s: Time  # Nobody asks again before this.
    failures: Count = 0  # In a row.
    problem: Annotated[str, Field(max_length=MOST_PROBLEM), AfterValidator(_check_printable)] = ""


class Edition(Strict):
    """All that is known of a feed, for the plans that begin at `from_s` or later."""

    from_s: Time
    read_s: Time
    by: Member
    intervals: Annotated[
        tuple[Interval, ...],
        Field(min_length=1, max_length=MOST_INTERVALS),
        AfterValidator(_check_order),
    ]


class FeedNews(Strict):
    attempt: Attempt | None = None
    editions: Annotated[tuple[Edition, ...], Field(max_length=MOST_EDITIONS)] = ()


class FeedMessage(Strict):
    """Its frame begins with `messages.FEED_PREFIX`."""

    v: int = FEED_VERSION
    feed: FeedIdentity
    news: FeedNews
    asks: bool = False  # For all that the receiver knows of this feed.
