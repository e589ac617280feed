"""The fast loop's wire format. docs/waves.md describes every field and changes with this file.

These messages came with version 2 of the wire. A negotiation's messages are still those of
version 1, so that agents of either version plan together.
"""

from typing import Annotated, Literal, TypeAlias

from pydantic import Field

from peakmesh_protocol.messages import Count, Member, Token
from peakmesh_protocol.types import MAX_LOADS, Strict

WAVE_VERSION = 2
LEVELS = 128  # Of urgency. Level 0 is served first.
LARGEST_KW = 1e12
_MOST_BRANCHES = 4096

Level = Annotated[int, Field(ge=0, lt=LEVELS)]
Power = Annotated[float, Field(ge=-LARGEST_KW, le=LARGEST_KW)]
Amount = Annotated[float, Field(ge=0, le=LARGEST_KW)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Smallest = Annotated[float, Field(ge=1e-6, le=LARGEST_KW)]
Amounts = Annotated[tuple[tuple[Level, Amount], ...], Field(max_length=LEVELS)]
# Loads that count alike against every limit are on one branch, and their bids are added up.
Branch = Annotated[str, Field(max_length=80)]
Cause = Literal["limit", "billed_peak"]


class Curve(Strict):
    """The power that some loads would take: `floor_kw` in any case, and more at each level.

    Any part of a step can be served. A lump is a device's minimum power, which is served whole or
    not at all, so each level has the sum of its lumps and the smallest of them.
    """

    floor_kw: Power = 0
    steps: Amounts = ()
    lumps: Annotated[tuple[tuple[Level, Amount, Smallest], ...], Field(max_length=LEVELS)] = ()


class Draw(Strict):
    """What some loads are drawing and have been promised. Every field adds up over loads."""

    likely_kw: Power = 0
    least_kw: Power = 0  # The range that a meter may have seen, as devices follow and report late.
    most_kw: Power = 0
    unmeasured_kw: Amount = 0  # The part of `least_kw` that is only assumed.
    committed_kw: Power = 0  # The greater of what is drawn and what is offered.
    pending_kw: Amount = 0  # Granted by the last wave, and not yet offered to the device.
    planned_kw: Power = 0  # The plan's mean for this slot.
    unplanned_kw: Amount = 0  # The even rate that cars need which came after the plan was made.
    fallback_kw: Power = 0
    yielding_kw: Amount = 0  # Drawn above the devices' minimums, so that a cut of it would show.
    most_feed_kw: Amount = 0  # What solar panels might give at most,
    unused_feed_kw: Amount = 0  # and the part of that which they do not give now.
    wished_feed_kw: Amount = 0  # A guess at how much more they could, while they are capped.


class MeterReport(Strict):
    number: Count  # Rises with each reading.
    age_s: Amount
    power_kw: Power | None  # None until it has had a reading.
    phases_kw: tuple[Power, Power, Power] | None = None
    declared_peak_kw: Power  # The most that its config says that no agent controls.
    limit_kw: Power | None = None  # If it has been told a limit at run time.


class BranchBid(Strict):
    now: Curve
    fallback: Curve  # What they would like to draw when no grant comes.
    draw: Draw
    meter: MeterReport | None = None  # A meter is alone on its branch.


class Share(Strict):
    """Steps under `level` are served, and its fraction of the next. Lumps are listed."""

    level: Annotated[float, Field(ge=0, le=LEVELS)]
    lumps: Amounts = ()


class BranchGrant(Strict):
    now: Share
    fallback: Share | None = None  # None leaves the fallbacks as they are.
    # The fraction of `pending_kw` that may be offered. None: every raise may be, at once.
    ramp: Fraction | None = None
    cause: Cause | None = None  # What kept these loads from having all that they asked for.
    probe: Fraction = 0  # Of `yielding_kw`, to be given up so that a working meter shows it.
    feed: Fraction = 1  # Of `unused_feed_kw`, that fits under the limits on export.
    fallback_feed: Fraction | None = None  # Of `most_feed_kw`, when no grant comes.
    rest_kw: Power | None = None  # For a meter: what it alone sees, and no agent controls.


class Poll(Strict):
    """Asks for bids. It floods the graph, and the first to reach an agent names its parent."""

    kind: Literal["poll"] = "poll"
    root: Member
    rank: Annotated[int, Field(ge=0, le=2)]  # The site's meter, a circuit's meter, or a load.
    parent: Member | None
    secret: Token | None = None  # Asks for `due` as well. Each link has its own, for a mask.


class Bid(Strict):
    """The sum over the sender and everyone below it in this wave's tree."""

    kind: Literal["bid"] = "bid"
    members: Annotated[int, Field(ge=1, le=MAX_LOADS)]
    branches: Annotated[dict[Branch, BranchBid], Field(max_length=_MOST_BRANCHES)]
    by_deadlines: bool = False  # Whether all of them could be served without a plan.
    due: bytes | None = None  # Masked: the energy that they must have by some later times.


class Grant(Strict):
    """The answer to a bid."""

    kind: Literal["grant"] = "grant"
    branches: Annotated[dict[Branch, BranchGrant], Field(max_length=_MOST_BRANCHES)]
    by_deadlines: bool = False  # Cars are to bid by their slack alone, whatever their plans say.


WaveBody: TypeAlias = Poll | Bid | Grant


class WaveMessage(Strict):
    v: int = WAVE_VERSION
    wave: Count
    body: Annotated[WaveBody, Field(discriminator="kind")]
