"""In a replay, as on a real site, cars take turns at chargers, and each charger has an agent."""

import math
from dataclasses import dataclass

from peakmesh.fleet.definition import Fleet
from peakmesh_agent.loads.ev import Ev


@dataclass(frozen=True)
class Visit:
    car: str
    charger: str  # Named after its first car.
    arrival_s: float
    departure_s: float
    energy_kwh: float


def park(fleet: Fleet) -> list[Visit]:
    """In order of arrival. If the fleet's graph names its cars, each keeps its own charger."""
    horizon, visits = fleet.shared.horizon, []
    cars = [member.load for member in fleet.members.values() if isinstance(member.load, Ev)]
    chargers: dict[str, tuple[float, int]] = {}  # The power, and the slot from which it is free.
    for car in sorted(cars, key=lambda car: horizon.position(car.arrival)):
        first = max(math.floor(horizon.position(car.arrival)), 0)
        free = (
            name
            for name, (power_kw, since) in chargers.items()
            if power_kw == car.power_max_kw and 0 < since <= first and fleet.topology.edges is None
        )
        charger = next(free, car.name)
        chargers[charger] = car.power_max_kw, math.ceil(horizon.position(car.departure))
        arrival_s = horizon.to_utc(car.arrival).timestamp()
        departure_s = horizon.to_utc(car.departure).timestamp()
        visits.append(Visit(car.name, charger, arrival_s, departure_s, car.energy_kwh))
    return visits
