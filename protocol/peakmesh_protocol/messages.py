"""The wire format. docs/protocol.md describes every field and changes with this file.

A field's name is its key on the wire, so it cannot change. Where the rest of the code has another
word for it, a comment gives that word.
"""

import operator
from functools import partial
from typing import Annotated, Final, Literal, TypeAlias, TypeVar

import msgpack
import numpy as np
from pydantic import BaseModel, Field, ValidationError

from peakmesh_protocol.errors import PeerError
from peakmesh_protocol.types import MAX_LOADS, MAX_NAME, MAX_SLOTS, NAME_PATTERN, Strict, Vector

VERSION = 1
MAX_PARTS = 4  # Sums are started at half a part per round at most, so a backlog drains.
# The names of the largest fleet, and more vectors of the longest horizon than any message holds.
MAX_FRAME_BYTES = MAX_LOADS * (MAX_NAME + 2) + 20 * 8 * MAX_SLOTS
MAX_NUMBER = 1e18  # Keeps every product of numbers from the wire finite.
MAX_COUNT = 2**53  # Exact as a float too.
MAX_KW = 1e9
TOKEN_BYTES = 16
# How a `FeedMessage` and a `WaveMessage` begin. Agents that use neither know no more of them.
FEED_PREFIX = b"\x84\xa1v\x02\xa4feed"
WAVE_PREFIX = b"\x83\xa1v\x02\xa4wave"

Count = Annotated[int, Field(ge=0, le=MAX_COUNT)]
LoadCount = Annotated[int, Field(ge=1, le=MAX_LOADS)]
Member = Annotated[str, Field(pattern=f"^{NAME_PATTERN}$")]
Members = Annotated[tuple[Member, ...], Field(max_length=MAX_LOADS)]
Token = Annotated[bytes, Field(min_length=TOKEN_BYTES, max_length=TOKEN_BYTES)]
Number = Annotated[float, Field(ge=-MAX_NUMBER, le=MAX_NUMBER)]
Penalty = Annotated[float, Field(ge=1 / MAX_NUMBER, le=MAX_NUMBER)]
Kilowatts = Annotated[float, Field(ge=0, le=MAX_KW)]
Text = Annotated[str, Field(max_length=80)]
Settings = Annotated[dict[Text, Text], Field(max_length=32)]
Status = Literal["optimal", "round_limit", "deadline", "limit_unreachable", "best_found"]
SumKind = Literal["census", "check", "bound"]
TOTALS: Final = "census"  # The first sum of an epoch: the members, and the fleet's totals.
# Released agents refuse a field that they do not know, so a later one is sent only if it is set.
_ONLY_IF_SET = Field(exclude_if=partial(operator.is_, None))


class Hello(Strict):
    """Sent to a neighbour that has been dropped, so that it can come back."""

    kind: Literal["hello"] = "hello"
    settings: Settings  # The handshake.
    hears_you: bool


class Open(Strict):
    """Round 0 of an epoch: the two ends of a link agree on its state."""

    kind: Literal["open"] = "open"
    settings: Settings  # The handshake.
    secret: Token
    penalty: Penalty
    updates: Count
    state: bytes

    @property
    def round(self) -> int:
        return 0


class Part(Strict):
    """A subtree's masked share of one fleet-wide sum."""

    kind: SumKind
    round: Count
    values: bytes
    members: Members = ()
    height: Annotated[int, Field(ge=0, le=MAX_LOADS)] = 0
    # In the totals: how many loads' schedules are not convex.
    discrete: Annotated[LoadCount | None, _ONLY_IF_SET] = None


class Turn(Strict):
    """Discrete loads whose lot is from `low` up to `high` choose a whole schedule."""

    base: Count  # The checked round that the prices are for. All go back to their choices of then.
    draw: Count  # Lots are drawn anew when this changes.
    low: Annotated[float, Field(ge=0, le=1)]
    high: Annotated[float, Field(ge=0, le=1)]
    prices: bytes
    slope: Penalty
    limit_slope: Penalty


class Broadcast(Strict):
    """What the root has learnt from the sums, on its way down the tree."""

    judged: Count  # The latest round whose check the root has seen.
    keep: Annotated[tuple[Count, ...], Field(max_length=2)]  # Of those, the adoptable rounds.
    members: Annotated[int, Field(ge=1, le=MAX_LOADS)]
    scale_kw: Annotated[float, Field(ge=1e-6, le=MAX_KW)] | None
    thrift: Annotated[float, Field(ge=0, le=10)]  # The energy weight.
    margin_kw: Kilowatts
    least_excess: bool
    billed_kw: Kilowatts = 0
    prices: Annotated[tuple[bytes, ...], Field(max_length=2)] = ()
    measured: Annotated[bytes | None, _ONLY_IF_SET] = None
    trial: Annotated[bytes | None, _ONLY_IF_SET] = None
    turn: Annotated[Turn | None, _ONLY_IF_SET] = None


class Update(Strict):
    """One round's message over one link."""

    kind: Literal["update"] = "update"
    round: Annotated[int, Field(ge=1, le=MAX_COUNT)]
    multipliers: bytes
    penalty: Penalty
    root: Member
    parent: Member | None
    parts: Annotated[tuple[Part, ...], Field(max_length=MAX_PARTS)] = ()
    steer: Broadcast | None = None  # The broadcast, to children only.


class Decision(Strict):
    """Which round's schedules everyone adopts, and what is known about them."""

    token: Token
    round: Count
    rounds: Count
    status: Status
    members: Annotated[int, Field(ge=1, le=MAX_LOADS)]
    missing: Members
    total_kw: bytes | None = None
    lower_bound: Number | None = None
    uncontrolled_peak_kw: Number | None = None
    uncontrolled_cost: Number | None = None
    relaxed: bool = False
    billed_kw: Kilowatts = 0
    metered: bool = False
    curtail: bytes | None = None
    circuits_kw: Annotated[bytes | None, _ONLY_IF_SET] = None
    measured: Annotated[bytes | None, _ONLY_IF_SET] = None
    discrete: Annotated[LoadCount | None, _ONLY_IF_SET] = None


class Adopt(Strict):
    """The sender has adopted the decision; `ready` once its whole subtree has too."""

    kind: Literal["adopt"] = "adopt"
    decision: Decision
    ready: bool


class Close(Strict):
    """Every member has adopted the decision with this token."""

    kind: Literal["close"] = "close"
    token: Token
    reply: bool


Body: TypeAlias = Hello | Open | Update | Adopt | Close


class Message(Strict):
    """The envelope of every body. `boot` is new each time that the sender starts."""

    v: int = VERSION
    sender: Member
    run: Count
    boot: Token
    epoch: Count
    body: Annotated[Body, Field(discriminator="kind")]


Model = TypeVar("Model", bound=BaseModel)


def encode(message: BaseModel) -> bytes:
    frame: bytes = msgpack.packb(message.__pydantic_serializer__.to_python(message))
    return frame


def decode(frame: bytes, model: type[Model], spoken: int = VERSION) -> Model:
    """Any model whose key `v` holds the protocol's version."""
    if len(frame) > MAX_FRAME_BYTES:
        raise PeerError("oversized", f"a frame of {len(frame)} bytes")
    try:
        fields = msgpack.unpackb(frame, use_list=False)
    except (ValueError, TypeError):
        raise PeerError("malformed", "a frame that is not msgpack") from None
    version = fields.get("v") if isinstance(fields, dict) else None
    if type(version) is not int:
        raise PeerError("malformed", "a frame with no version")
    if version != spoken:
        raise PeerError(
            "version", f"it speaks protocol {version} and we speak {spoken}: upgrade the older one"
        )
    try:
        decoded: Model = model.__pydantic_validator__.validate_python(fields)
    except ValidationError as error:
        first = error.errors(include_input=False)[0]
        place = ".".join(map(str, first["loc"]))
        raise PeerError("malformed", f"{place!r:.80}: {first['msg']!r:.120}") from None
    return decoded


def pack(values: Vector) -> bytes:
    return values.astype("<f8", copy=False).tobytes()


def unpack(data: bytes, count: int, what: str) -> Vector:
    """Raises PeerError, which names `what`, unless these are `count` finite numbers."""
    if len(data) != 8 * count:
        raise PeerError("malformed", f"{what} has {len(data)} bytes, not {8 * count}")
    values = np.frombuffer(data, "<f8")
    if not np.abs(values).max(initial=0) <= MAX_NUMBER:
        raise PeerError("non-finite", f"{what} holds a value that is not finite, or absurd")
    return values
