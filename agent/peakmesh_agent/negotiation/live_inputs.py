"""What an agent that controls a real device brings to a negotiation, besides its model."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from peakmesh_agent.problem.charges import KnownPeaks
from peakmesh_protocol.types import Vector


@dataclass(frozen=True)
class LiveInputs:
    """All but `price` are the site's. The fleet plans with its meter's, or else with the root's."""

    price: Vector  # Its private preference for each slot, in the objective's units.
    billed_kw: float = 0  # The period's peak so far under `demand_charge_per_kw`.
    is_meter: bool = False  # Of the whole site. A circuit's meter says no.
    # By name of charge, as `PeakLedger.known` gives them. Only with `[[tariff.demand]]`.
    known_peaks: Mapping[str, KnownPeaks] = field(default_factory=dict)
    # For each slot, and infinite where there is none. Only if `import_limit_may_drop`.
    import_limit_kw: Vector | None = None
