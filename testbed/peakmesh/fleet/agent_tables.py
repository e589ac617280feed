"""From a fleet to what each of its agents is told."""

from typing import Any

from peakmesh.fleet.definition import Fleet
from peakmesh_agent.config.wiring import Supply
from peakmesh_agent.timeseries.series import FOR_LIVE_AGENT


def agent_table(fleet: Fleet, name: str) -> dict[str, Any]:
    """An agent.toml without its network: one load, with series from files written out."""
    shared = fleet.shared
    context = FOR_LIVE_AGENT if fleet.live else None
    table: dict[str, Any] = {
        "format": 1,
        "horizon": shared.horizon.model_dump(),
        "solver": shared.solver.model_dump(),
    }
    if shared.tariff is not None:
        table["tariff"] = shared.tariff.model_dump(exclude_none=True, context=context)
    if shared.circuits:
        table["circuit"] = [
            circuit.model_dump(exclude_none=True, context=context) for circuit in shared.circuits
        ]
    member = fleet.members[name]
    supply = member.placement.model_dump(
        include=set(Supply.model_fields), exclude_none=True, exclude_unset=True
    )
    if supply:
        table["supply"] = supply
    if fleet.live is not None:
        for key, model in [
            ("live", fleet.live),
            ("mqtt", fleet.mqtt),
            ("device", member.placement.device),
        ]:
            if model is not None:
                table[key] = model.model_dump(exclude_none=True, exclude_unset=True)
    table["load"] = member.load.model_dump(exclude_none=True, exclude_unset=True, context=context)
    return table
