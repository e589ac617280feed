"""`[[circuit]]`, where a load is connected, and the list of limits that follows from them."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field

from peakmesh_agent.config.tables import suggest, validate
from peakmesh_agent.config.tariff import Tariff
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.series import Context, CurrentLimit, PowerLimit, Series
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import Name, Strict, Vector

PHASES = (1, 2, 3)
# A circuit's name has no space, so these cannot clash with one.
SITE_IMPORT = "site import"
SITE_EXPORT = "site export"
MAX_CIRCUITS = 1000
DEFAULT_VOLTS = 230


def _check_phases(phases: object) -> object:
    listed = phases if isinstance(phases, list) else []
    known = [phase for phase in listed if type(phase) is int and phase in PHASES]
    if not listed or len(set(known)) < len(listed):
        raise ValueError(
            f"is {phases!r:.60}: list the phases that it draws from, each once, "
            "as in [2] or [1, 2, 3]"
        )
    return phases


class Circuit(Strict):
    """A cable or a sub-board. Its limits bind both ways, on the sum of all that is behind it."""

    name: Name
    parent: Name | None = Field(None, description="The circuit that feeds it; by default the site")
    limit_kw: PowerLimit | None = Field(None, description="Over all phases together")
    limit_a: CurrentLimit | None = Field(None, description="Amperes, for each phase")
    volts: float = Field(DEFAULT_VOLTS, ge=1, le=1e6, description="From a phase to neutral")


class Supply(Strict):
    """Where a load is connected: keys of any `[[load]]`, and `[supply]` in an agent's config."""

    circuit: Name | None = Field(None, description="By default, straight behind the site's meter")
    phases: Annotated[list[int], BeforeValidator(_check_phases)] = Field(
        list(PHASES), description="Its power splits evenly over these"
    )
    fallback_kw: float | None = Field(
        None, ge=0, description="Live, what it draws when no command comes; by default a share"
    )


@dataclass(frozen=True)
class Limit:
    """The most that may flow through the site's connection, a circuit, or a circuit's phase."""

    name: str  # "site import", "site export", "garage" or "garage L2".
    series: Series
    kw_per_unit: float = 1  # Of `series`, which may be in amperes.
    circuit: str | None = None  # None is the site.
    phase: int | None = None  # None is all phases together.
    on_import: bool = True  # Whether it binds power that is drawn,
    on_export: bool = True  # and power that is fed in.

    def kw(self, horizon: Horizon) -> Vector:
        return self.series.on(horizon) * self.kw_per_unit


@dataclass(frozen=True)
class Wiring:
    """A site's circuits and all of its limits, the same for every agent.

    `SharedSettings.wiring` has it. The planner makes coupling constraints of `limits`, so a new
    kind of limit is added there and nowhere else. A limit sees the sum, over the loads, of
    `weight` times the load's power.
    """

    circuits: dict[str, Circuit] = field(default_factory=dict)
    import_limit_kw: Series | None = None
    export_limit_kw: Series | None = None

    @classmethod
    def of(cls, circuits: Iterable[Circuit], tariff: Tariff | None) -> Self:
        wiring = cls({circuit.name: circuit for circuit in circuits})
        if tariff is None:
            return wiring
        return replace(
            wiring, import_limit_kw=tariff.site_limit_kw, export_limit_kw=tariff.export_limit_kw
        )

    @cached_property
    def limits(self) -> tuple[Limit, ...]:
        """The site's first, and then each circuit's in order of name."""
        limits = []
        if self.import_limit_kw is not None:
            limits.append(Limit(SITE_IMPORT, self.import_limit_kw, on_export=False))
        if self.export_limit_kw is not None:
            limits.append(Limit(SITE_EXPORT, self.export_limit_kw, on_import=False))
        for name, circuit in sorted(self.circuits.items()):
            if circuit.limit_kw is not None:
                limits.append(Limit(name, circuit.limit_kw, circuit=name))
            if circuit.limit_a is not None:
                limits += [
                    Limit(f"{name} L{phase}", circuit.limit_a, circuit.volts / 1000, name, phase)
                    for phase in PHASES
                ]
        return tuple(limits)

    def path(self, circuit: str | None) -> list[str]:
        """This circuit and all that feed it, from the inside out."""
        path = []
        while circuit is not None:
            path.append(circuit)
            circuit = self.circuits[circuit].parent
        return path

    def volts(self, supply: Supply) -> float:
        return DEFAULT_VOLTS if supply.circuit is None else self.circuits[supply.circuit].volts

    def weight(self, limit: Limit, supply: Supply) -> float:
        """The share of a load's power that the limit sees, from 0 to 1."""
        if limit.circuit is not None and limit.circuit not in self.path(supply.circuit):
            return 0.0
        if limit.phase is None:
            return 1.0
        return (limit.phase in supply.phases) / len(supply.phases)

    def check(self, supply: Supply, place: str) -> None:
        """Raises InputError if the supply names a circuit that does not exist."""
        if supply.circuit is not None and supply.circuit not in self.circuits:
            fix = _fix_unknown(supply.circuit, self.circuits)
            raise InputError(f"{place}: circuit is {supply.circuit!r}, which is no circuit: {fix}")


def read_circuits(entries: Any, place: str, context: Context) -> tuple[Circuit, ...]:
    """The `[[circuit]]` tables, which must form a tree. Raises InputError."""
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"{place}: circuit: begin each with [[circuit]], in double brackets")
    if len(entries) > MAX_CIRCUITS:
        raise InputError(
            f"{place}: {len(entries)} circuits, and the limit is {MAX_CIRCUITS}: split the fleet"
        )
    circuits: dict[str, Circuit] = {}
    for number, entry in enumerate(entries, 1):
        name = entry.get("name")
        label = f"circuit {name!r:.70}" if isinstance(name, str) else f"circuit number {number}"
        with context.labelled(label):
            circuit = validate(Circuit, entry, f"{place}: {label}", context)
        if circuit.name in circuits:
            raise InputError(f"{place}: {label}: an earlier circuit has that name: rename one")
        circuits[circuit.name] = circuit
    for circuit in circuits.values():
        if circuit.parent is not None and circuit.parent not in circuits:
            raise InputError(
                f"{place}: circuit {circuit.name!r}: parent is {circuit.parent!r}, which is no "
                f"circuit: {_fix_unknown(circuit.parent, circuits.keys() - {circuit.name})}"
            )
    for name in circuits:
        _check_no_loop(name, circuits, place)
    return tuple(circuits.values())


def _check_no_loop(name: str, circuits: dict[str, Circuit], place: str) -> None:
    path: dict[str, None] = {}
    above: str | None = name
    while above is not None and above not in path:
        path[above] = None
        above = circuits[above].parent
    if above == name:
        raise InputError(
            f"{place}: circuit {name!r}: its parents lead back to it "
            f"({' > '.join([*path, name]):.200}): remove parent from the one that the site feeds"
        )


def _fix_unknown(name: str, circuits: Iterable[str]) -> str:
    known = list(circuits)
    if not known:
        return "add a [[circuit]] of that name, or remove the key"
    return f"{suggest(name, known, 'circuits'):.300}"
