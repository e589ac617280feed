"""What an agent that controls a real device brings to a negotiation, besides its model."""

from dataclasses import dataclass

from peakmesh_protocol.types import Vector


@dataclass(frozen=True)
class LiveInputs:
    price: Vector  # Its private preference for each slot, in the objective's units.
    billed_kw: float = 0  # The billing period's peak so far, as far as it knows.
    is_meter: bool = False
