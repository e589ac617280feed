"""Loads that count alike against every limit are on one branch, and their bids are added up."""

from dataclasses import dataclass
from typing import Self

from peakmesh_agent.config.wiring import PHASES, Limit, Supply, Wiring

_METER = "meter"


@dataclass(frozen=True)
class Branch:
    """On the wire it is its `name`: the circuit, the phases, and "meter" for a meter's own."""

    circuit: str | None = None
    phases: tuple[int, ...] = PHASES
    is_meter: bool = False

    @classmethod
    def of(cls, supply: Supply, *, is_meter: bool) -> Self:
        phases = tuple(sorted(supply.phases)) if supply.circuit else PHASES
        return cls(supply.circuit, phases, is_meter)

    @classmethod
    def named(cls, name: str, wiring: Wiring) -> Self:
        """A branch that our wiring does not have counts against the site's limits alone."""
        circuit, _, rest = name.partition(" ")
        digits, _, role = rest.partition(" ")
        phases = tuple(phase for phase in PHASES if str(phase) in digits) or PHASES
        if circuit and circuit not in wiring.circuits:
            return cls()
        return cls(circuit or None, phases, role == _METER)

    @property
    def name(self) -> str:
        words = [self.circuit or "", "".join(map(str, self.phases))]
        return " ".join([*words, _METER] if self.is_meter else words)

    def weight(self, limit: Limit, wiring: Wiring) -> float:
        supply = Supply.model_construct(circuit=self.circuit, phases=list(self.phases))
        return wiring.weight(limit, supply)

    def is_behind(self, circuit: str | None, wiring: Wiring) -> bool:
        return circuit is None or circuit in wiring.path(self.circuit)

    def share_of(self, phase: int | None) -> float:
        return 1 if phase is None else (phase in self.phases) / len(self.phases)
