"""In a replay, as on a real site, cars take turns at chargers, and each charger has an agent."""

import math
from dataclasses import dataclass

from peakmesh.fleet.definition import Fleet
from peakmesh_agent.control.controller import RecedingHorizonController
from peakmesh_agent.loads.ev import Ev


@dataclass(frozen=True)
class Visit:
    car: str
    charger: str  # Named after its first car.
    slots: range
    arrival_s: float
    departure_s: float
    energy_kwh: float

    def tell(self, controller: RecedingHorizonController, slot: int) -> None:
        """What the charger reports before this slot is planned."""
        if slot == self.slots.stop or (slot == 0 and self.car == self.charger):
            controller.observe("plugged", 0, controller.start_of(slot))
        if self.slots and slot == self.slots.start:
            # Straight to the tracker: these are the user's own figures, however large.
            readings = {"plugged": 1, "energy_kwh": self.energy_kwh, "departure": self.departure_s}
            for key, value in readings.items():
                controller.estimator.observe(key, value, self.arrival_s)


def park(fleet: Fleet) -> list[Visit]:
    """In order of arrival. If the fleet's graph names its cars, each keeps its own charger."""
    horizon, visits = fleet.shared.horizon, []
    cars = [member.load for member in fleet.members.values() if isinstance(member.load, Ev)]
    chargers: dict[str, tuple[float, int]] = {}  # The power, and the slot from which it is free.
    for car in sorted(cars, key=lambda car: horizon.position(car.arrival)):
        first = max(math.floor(horizon.position(car.arrival)), 0)
        slots = range(first, math.ceil(horizon.position(car.departure)))
        free = (
            name
            for name, (power_kw, since) in chargers.items()
            if power_kw == car.power_max_kw and 0 < since <= first and fleet.topology.edges is None
        )
        charger = next(free, car.name)
        chargers[charger] = car.power_max_kw, slots.stop
        times_s = (horizon.to_utc(moment).timestamp() for moment in (car.arrival, car.departure))
        visits.append(Visit(car.name, charger, slots, next(times_s), next(times_s), car.energy_kwh))
    return visits
