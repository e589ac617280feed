"""The horizon, solver and tariff of a negotiation, which all agents must see alike."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from hashlib import sha256
from typing import Any

from peakmesh_agent.config.calendar import Calendar
from peakmesh_agent.config.solver import Solver
from peakmesh_agent.config.tariff import Tariff
from peakmesh_agent.config.wiring import Circuit, Wiring
from peakmesh_agent.problem.formulation import Formulation
from peakmesh_agent.problem.objective import Objective
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.series import Series
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.messages import MAX_FRAME_BYTES, MAX_PARTS, pack
from peakmesh_protocol.types import Strict, Vector

_USABLE_FRAME_BYTES = 0.9 * MAX_FRAME_BYTES  # The rest is for names and the other fields.
_MOST_OBJECTIVES_KEPT = 12  # A negotiation without faults or limits asks for about half as many.


@dataclass(frozen=True)
class SharedSettings:
    horizon: Horizon
    solver: Solver
    tariff: Tariff | None = None
    roster: tuple[str, ...] = ()  # Who is expected; agents need not agree on it.
    # Live: a part of the fleet keeps to its share of the site limit, and loads add private prices.
    live: bool = False
    circuits: tuple[Circuit, ...] = ()
    import_limit_may_drop: bool = False  # Live: the meter may be told a lower site limit.
    _last_change: list[tuple[dict[str, Any], "SharedSettings"]] = field(
        default_factory=list, init=False, repr=False, compare=False
    )
    _objectives: dict[Hashable, Objective] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def changed(self, **changes: Any) -> "SharedSettings":
        """Like `replace`, but the same call again gives the same object.

        So simulated agents, which are handed one object, work out what follows from it only once.
        """
        if not self._last_change or self._last_change[0][0] != changes:
            self._last_change[:] = [(changes, replace(self, **changes))]
        return self._last_change[0][1]

    @cached_property
    def wiring(self) -> Wiring:
        return Wiring.of(self.circuits, self.tariff)

    @cached_property
    def formulation(self) -> Formulation:
        return Formulation(
            self.horizon, self.tariff, self.wiring, self.live, self.import_limit_may_drop
        )

    @cached_property
    def objective(self) -> Objective:
        return self.formulation.objective()

    def objective_of_part(
        self, members: int, billed_kw: float, measured: Vector | None = None
    ) -> Objective:
        """What this many agents minimise, when they may be only a part of the fleet."""
        if not self.live:
            return self.objective
        fraction = members / max(len(self.roster), members)
        key = (fraction, billed_kw, None if measured is None else measured.tobytes())
        return self.remembered(
            key, lambda: self.formulation.objective(billed_kw, measured).share(fraction)
        )

    def remembered(self, key: Hashable, make: Callable[[], Objective]) -> Objective:
        """What `make` gave for this key. Simulated agents thus make and hold each only once."""
        if key not in self._objectives:
            made = make()
            if len(self._objectives) >= _MOST_OBJECTIVES_KEPT:
                self._objectives.clear()
            self._objectives[key] = made
        return self._objectives[key]

    def check_size(self, place: str) -> None:
        """Raises InputError unless the fullest update fits in a frame."""
        rows = len(self.objective.allowance)
        flow_values = self.objective.flow_count * self.horizon.slots
        values = rows + MAX_PARTS * (rows + flow_values) + 2 * flow_values
        if 8 * values > _USABLE_FRAME_BYTES:
            raise InputError(
                f"{place}: its limits and demand charges make {rows:,} prices to agree on, which "
                "is too many for one message: use fewer slots, "
                "or remove limits that cannot be reached"
            )

    @cached_property
    def slot_starts(self) -> list[str]:
        return [start.isoformat() for start in self.horizon.slot_starts()]

    @cached_property
    def handshake(self) -> dict[str, str]:
        """The settings as text. Neighbours plan together only if theirs are exactly the same."""
        settings = {
            "horizon.start": self.horizon.start_utc.strftime("%Y-%m-%dT%H:%M:%SZ"),
            "horizon.slot_minutes": self._text(self.horizon.slot_minutes),
            "horizon.slots": self._text(self.horizon.slots),
            "mode": "live" if self.live else "once",
        }
        tariff = self.tariff.used_keys() if self.tariff else {}
        for table, keys in [("solver", dict(self.solver)), ("tariff", tariff)]:
            settings |= {f"{table}.{key}": self._text(value) for key, value in keys.items()}
        if tariff.keys() & {"demand", "season", "holidays"}:  # These follow local days.
            settings["horizon.timezone"] = self.horizon.timezone
        if self.circuits:
            described = sorted([self._text(value) for _, value in each] for each in self.circuits)
            settings["circuits"] = sha256(repr(described).encode()).hexdigest()[:16]
        if self.import_limit_may_drop:
            settings["import_limit"] = "may drop"
        return settings

    def _text(self, value: object) -> str:
        if isinstance(value, list | tuple | dict | Strict):
            parts = value.items() if isinstance(value, dict) else value
            texts = repr([self._text(part) for part in parts])
            return f"digest {sha256(texts.encode()).hexdigest()[:16]}"
        if isinstance(value, Series):
            calendar = self.tariff.calendar if self.tariff else Calendar()
            origin, values = value.in_handshake(self.horizon)
            if value.pattern and calendar.holidays:
                values = calendar.values(value, self.horizon)
            values = values + 0.0  # Adding 0 turns −0 into 0.
            if origin or values.min() < values.max():
                return f"{origin}series {sha256(pack(values)).hexdigest()[:16]}"
            value = values[0]
        if isinstance(value, int | float):
            return f"{value:.15g}"
        return str(value or "none")
