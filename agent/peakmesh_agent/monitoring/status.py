"""What an agent tells the observer. docs/protocol.md describes it and changes with this file."""

from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, ConfigDict, Field

from peakmesh_protocol.messages import VERSION, Count, Kilowatts, Member, Number, Text
from peakmesh_protocol.types import MAX_LOADS, MAX_SLOTS, Strict

MOST_STATES = 4
MOST_NEIGHBOURS = 256
MOST_GAPS = 128
MOST_LIMITS = 128
_LARGEST = 1e15


def _check_vector(data: bytes) -> bytes:
    if len(data) % 8 or (np.abs(np.frombuffer(data, "<f8")) > _LARGEST).any():
        raise ValueError("these are not 8-byte numbers of a sensible size")
    return data


# A number for each slot, as `pack` writes them. NaN stands for none.
Slots = Annotated[
    bytes, Field(min_length=8, max_length=8 * MAX_SLOTS), AfterValidator(_check_vector)
]
Moment = Annotated[float, Field(ge=-3e9, le=1e10)]  # Unix seconds on the fleet's clock.
Phase = Literal["starting", "fleet", "last_plan", "local", "expired", "opted_out", "finished"]


class _Lenient(Strict):
    """An observer skips keys that it does not know, so agents can be upgraded before it is."""

    model_config = ConfigDict(extra="ignore")


class StatePath(_Lenient):
    path: Slots
    low: Slots
    high: Slots


class Agreement(_Lenient):
    """The negotiation that a plan came from."""

    status: Text
    rounds: Count
    members: Annotated[int, Field(ge=1, le=MAX_LOADS)]
    total_kw: Slots | None


class ChargeTerms(_Lenient):
    """As the keys of `[[tariff.demand]]`."""

    name: Text
    per_kw: Number
    steps: Annotated[tuple[tuple[Number, Number, Number], ...], Field(max_length=100)]
    minutes: Number | None
    top_days: Count
    weight: Slots
    billed_kw: Number
    earlier_peaks_kw: Annotated[tuple[Number, ...], Field(max_length=366)]


class BillTerms(_Lenient):
    import_price: Slots
    export_price: Slots
    charges: Annotated[tuple[ChargeTerms, ...], Field(max_length=65)]


class LimitFlow(_Lenient):
    """Both are negative while power is fed in."""

    name: Text
    flow_kw: Number
    limit_kw: Number


class SiteStatus(_Lenient):
    """From the agent that leads the fast loop."""

    trail: Annotated[tuple[tuple[Moment, Number], ...], Field(min_length=1, max_length=256)]
    measured: bool
    ceiling_kw: Number | None
    limits: Annotated[tuple[LimitFlow, ...], Field(max_length=MOST_LIMITS)]


class Outlook(_Lenient):
    """What the load will do, from the start of a slot."""

    start_s: Moment
    slot_s: Annotated[float, Field(ge=60, le=86400)]
    power_kw: Slots
    uncontrolled_kw: Slots
    limit_kw: Slots | None = None
    peak_weight: Slots | None = None
    states: dict[Text, StatePath] = Field(default_factory=dict, max_length=MOST_STATES)
    agreement: Agreement | None = None
    bill: BillTerms | None = None


class Status(_Lenient):
    v: int = VERSION
    kind: Text
    phase: Phase
    timezone: Text
    tolerance: Annotated[float, Field(ge=1e-9, le=1)]
    now_s: Moment | None = None  # None from an agent that is not live.
    speed: Annotated[float, Field(ge=1, le=1e5)] = 1
    neighbours: dict[Member, bool] = Field(default_factory=dict, max_length=MOST_NEIGHBOURS)
    setpoint_kw: Number | None = None
    draw_kw: Number | None = None
    command_kw: Number | None = None
    held_back: Text | None = None
    site: SiteStatus | None = None
    billed_kw: Kilowatts = 0
    state: dict[Text, Number] = Field(default_factory=dict, max_length=MOST_STATES)
    shortfall: tuple[Number, Text] | None = None
    run: Count = 0
    gaps: Annotated[tuple[tuple[Count, Number], ...], Field(max_length=MOST_GAPS)] = ()
    outlook: Outlook | None = None  # Only when it is new, and now and then.
