"""The ways in which real chargers have been reported to differ."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Quirks:
    units: tuple[str, ...] = ("A", "W")
    claimed_units: str | None = "Current,Power"  # None if it lacks the key.
    ignored_unit: str | None = None  # A profile in this is accepted, and has no effect.
    purposes: tuple[str, ...] = ("TxProfile", "TxDefaultProfile", "ChargePointMaxProfile")
    kinds: tuple[str, ...] = ("Absolute", "Relative")
    max_stack_level: int = 8
    expires: bool = True  # Or else it keeps to a profile's first period for ever.
    ignores_every: int = 0  # Every nth TxProfile is accepted and dropped.
    tells_its_limit: bool = True
    meter: Literal["watts", "kw_by_phase", "current", "energy", "none"] = "watts"
    shortest_sample_s: int = 1
    clock_error_s: float = 0
    sets_its_clock: bool = True
    offers_subprotocol: bool = True
    decodes_hex_password: bool = False
    needs_remote_start: bool = True


# The demo deals these out in turn.
MODELS = {
    "plain": Quirks(needs_remote_start=False),
    "watts": Quirks(units=("W",), claimed_units="W", meter="kw_by_phase", offers_subprotocol=False),
    "relative": Quirks(kinds=("Relative",), max_stack_level=0, decodes_hex_password=True),
    "no_tx_profile": Quirks(purposes=("TxDefaultProfile",), clock_error_s=-3600),
    "terse": Quirks(units=("A",), claimed_units=None, meter="current", tells_its_limit=False),
    "wrong_clock": Quirks(clock_error_s=300, sets_its_clock=False, shortest_sample_s=10),
}
