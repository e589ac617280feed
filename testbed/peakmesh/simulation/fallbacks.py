"""The fallbacks that a live fleet's agents will first agree on."""

from peakmesh.fleet.definition import Fleet
from peakmesh.fleet.live_checks import controller_of
from peakmesh.simulation.live_simulator import LiveSimulator

_WAVES = 3  # A fallback is raised only once two waves in a row have granted it.


def first_fallbacks_kw(fleet: Fleet) -> dict[str, float]:
    """Of the loads that a limit depends on, before any meter has been read."""
    if fleet.live is None or not fleet.shared.wiring.limits:
        return {}
    start_s = fleet.shared.horizon.start_utc.timestamp()
    agents = LiveSimulator(fleet.neighbours, start_s)
    for name in fleet.names:
        agents.start(name, controller_of(fleet, fleet.live, name))
    for _ in range(_WAVES):
        agents.hurry()
        agents.run(agents.now_s + agents.controllers[fleet.names[0]].timing.gap_s)
    bidders = {name: each.bidder for name, each in agents.controllers.items() if each.bidder}
    return {n: each.fallback_kw for n, each in bidders.items() if each.fallback_kw is not None}
