"""Loads that count alike against every limit are on one branch, and their bids are added up."""

from dataclasses import dataclass
from typing import Literal, Self

from peakmesh_agent.config.wiring import PHASES, Limit, Supply, Wiring

Role = Literal["load", "meter", "solar"]


@dataclass(frozen=True)
class Branch:
    """On the wire it is its `name`: the circuit, the phases and the role, with spaces between."""

    circuit: str | None = None
    phases: tuple[int, ...] = PHASES
    role: Role = (
        "load"  # Panels are apart, as they may be turned down while loads stay as they are.
    )

    @classmethod
    def of(cls, supply: Supply, role: Role) -> Self:
        phases = tuple(sorted(supply.phases)) if supply.circuit else PHASES
        return cls(supply.circuit, phases, role)

    @classmethod
    def named(cls, name: str, wiring: Wiring) -> Self:
        """A branch that our wiring does not have counts against the site's limits alone."""
        circuit, _, rest = name.partition(" ")
        digits, _, role = rest.partition(" ")
        phases = tuple(phase for phase in PHASES if str(phase) in digits) or PHASES
        if circuit and circuit not in wiring.circuits:
            return cls()
        roles: dict[str, Role] = {"meter": "meter", "solar": "solar"}
        return cls(circuit or None, phases, roles.get(role, "load"))

    @property
    def name(self) -> str:
        return " ".join([self.circuit or "", "".join(map(str, self.phases)), self.role])

    @property
    def is_meter(self) -> bool:
        return self.role == "meter"

    @property
    def supply(self) -> Supply:
        return Supply.model_construct(circuit=self.circuit, phases=list(self.phases))

    def weight(self, limit: Limit, wiring: Wiring) -> float:
        return wiring.weight(limit, self.supply)

    def is_behind(self, circuit: str | None, wiring: Wiring) -> bool:
        return circuit is None or circuit in wiring.path(self.circuit)

    def can_lower(self, limit: Limit) -> bool:
        """A meter may be told a lower limit for the site, or for its circuit."""
        is_its_total = limit.circuit == self.circuit and limit.phase is None
        return self.is_meter and limit.on_import and is_its_total

    def share_of(self, phase: int | None) -> float:
        return 1 if phase is None else (phase in self.phases) / len(self.phases)
