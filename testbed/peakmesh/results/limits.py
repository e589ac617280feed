"""How near a plan comes to each limit of the wiring."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from peakmesh.fleet.definition import Fleet
from peakmesh_agent.config.wiring import SITE_IMPORT
from peakmesh_protocol.types import Vector


@dataclass(frozen=True)
class LimitUse:
    """In the slot that has the least room, and in the unit that the limit was given in."""

    name: str
    unit: str
    used: float
    limit: float


def has_wiring(fleet: Fleet) -> bool:
    """Whether there is any limit besides the site's on import, which the total already shows."""
    return any(limit.name != SITE_IMPORT for limit in fleet.shared.wiring.limits)


def limit_uses(fleet: Fleet, loads_kw: Mapping[str, Vector]) -> list[LimitUse]:
    wiring = fleet.shared.wiring
    uses = []
    for limit in wiring.limits:
        flow_kw = np.zeros(fleet.shared.horizon.slots)
        for name, power_kw in loads_kw.items():
            flow_kw += wiring.weight(limit, fleet.members[name].placement) * power_kw
        used_kw = np.maximum(flow_kw * limit.on_import, -flow_kw * limit.on_export)
        limit_kw = limit.kw(fleet.shared.horizon)
        slot = (used_kw - limit_kw).argmax()
        uses.append(
            LimitUse(
                name=limit.name,
                unit="kW" if limit.phase is None else "A",
                used=float(used_kw[slot]) / limit.kw_per_unit,
                limit=float(limit_kw[slot]) / limit.kw_per_unit,
            )
        )
    return uses
