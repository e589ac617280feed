"""What each load draws when no grant reaches it, and how the limit is shared out for that."""

import math
from dataclasses import dataclass

from peakmesh_agent.control.live_load import LiveLoad
from peakmesh_agent.control.regulation.ladder import curve_of
from peakmesh_agent.control.regulation.switching import Cycler
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.wave_messages import Curve

# The order in which fallbacks are served. A switched device that has one keeps it.
_HELD_LUMP, _BASIC, _NEW_LUMP, _REST = range(4)
_BASIC_SHARE = 0.3  # Of a load's rated power. All get this before any gets more.
_STEP_KW = 0.01


@dataclass(frozen=True, kw_only=True)
class FallbackRequest:
    rated_kw: float
    min_kw: float = 0  # Of a switched device.
    fixed_kw: float | None = None  # If the operator has chosen it, or the device leaves no choice.

    def curve(self, held_kw: float | None) -> Curve:
        if self.fixed_kw is not None:
            return Curve(floor_kw=self.fixed_kw)
        rungs = [(_BASIC, _BASIC_SHARE * self.rated_kw), (_REST, self.rated_kw)]
        if not self.min_kw:
            return curve_of(0, rungs)
        if held_kw:
            return curve_of(0, rungs, (_HELD_LUMP, self.min_kw))
        return curve_of(0, [], (_NEW_LUMP, self.min_kw))

    def usable_kw(self, share_kw: float) -> float:
        """As much of a share as the device can be set to, rounded so that it seldom changes."""
        if self.fixed_kw is not None:
            return self.fixed_kw
        if share_kw < self.min_kw - 1e-6:
            return 0
        rounded_kw = round(math.floor(share_kw / _STEP_KW + 1e-6) * _STEP_KW, 6)
        return min(max(rounded_kw, self.min_kw), self.rated_kw)


def fallback_request(own: LiveLoad, rated_kw: float, cycler: Cycler | None) -> FallbackRequest:
    """Raises InputError if the operator has chosen a power that the device cannot run at."""
    min_kw = cycler.min_kw if cycler else 0
    fixed_kw = own.supply.fallback_kw
    if fixed_kw and not min_kw <= fixed_kw <= rated_kw:
        powers = f"{rated_kw:g}" if min_kw == rated_kw else f"from {min_kw:g} to {rated_kw:g}"
        raise InputError(
            f"{own.place}: fallback_kw is {fixed_kw:g}, which the load cannot run at: "
            f"give 0, or {powers}"
        )
    if fixed_kw is None and (own.model.program.draw_kw < 0).any():
        fixed_kw = 0  # With no grant to go by, a battery does best to stand still.
    if fixed_kw is None:
        fixed_kw = {"off": 0, "own_control": rated_kw}.get(own.device.on_expiry)
    return FallbackRequest(rated_kw=rated_kw, min_kw=min_kw, fixed_kw=fixed_kw)
