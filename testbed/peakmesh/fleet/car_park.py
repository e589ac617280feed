"""In a replay, as on a real site, cars take turns at chargers, and each charger has an agent."""

import math
from dataclasses import dataclass, field
from typing import Literal

from peakmesh.fleet.definition import Fleet, Member, Placement
from peakmesh.fleet.session_files import SessionFile
from peakmesh_agent.loads.charger import Charger
from peakmesh_agent.loads.ev import Ev
from peakmesh_agent.loads.switchable import Switchable
from peakmesh_agent.timeseries.past_charging import PastCharging, PastStay

Told = Literal["truth", "claimed", "nothing"]


@dataclass(frozen=True)
class Visit:
    car: str
    charger: str
    arrival_s: float
    departure_s: float
    energy_kwh: float
    told: dict[str, float]  # The signals that its charger gets besides the plug's.


@dataclass(frozen=True)
class CarPark:
    chargers: dict[str, Member]
    added_later: set[str]  # These are put up only when their first car comes.
    visits: list[Visit]  # In order of arrival.


@dataclass(frozen=True)
class _Car:
    name: str
    arrival_s: float
    departure_s: float
    energy_kwh: float
    power_max_kw: float
    placement: Placement
    file: SessionFile | None
    switching: tuple[float, ...] = ()  # Its minimum power, run and rest, if it has them.
    row: int = 0  # In the file, for a car that came before the horizon.


@dataclass
class _Bay:
    name: str
    first: _Car
    free_from_slot: int = 0
    past: list[PastStay] = field(default_factory=list)

    def suits(self, car: _Car) -> bool:
        first = self.first
        alike = first.power_max_kw == car.power_max_kw and first.file is car.file
        alike = alike and first.switching == car.switching
        wired = (first.placement.circuit, first.placement.phases)
        return alike and wired == (car.placement.circuit, car.placement.phases)


def park(fleet: Fleet, told: Told = "truth") -> CarPark:
    """Each car takes the first charger of its kind that is free, so no later car has a say.

    If the fleet's graph names its cars, each keeps its own charger, and there is no history.
    """
    horizon = fleet.shared.horizon
    start_s, slot_s = horizon.start_utc.timestamp(), 60 * horizon.slot_minutes
    take_turns = fleet.topology.edges is None
    cars = _cars(fleet) + (_past_cars(fleet) if take_turns else [])
    signals = _signals(fleet, cars, told)
    bays: list[_Bay] = []
    visits = []
    for car in sorted(cars, key=lambda car: car.arrival_s):
        slot = math.floor((car.arrival_s - start_s) / slot_s)
        free = (bay for bay in bays if bay.free_from_slot <= slot and bay.suits(car))
        bay = next(free, None) if take_turns else None
        if bay is None:
            bay = _Bay(_charger_name(car, bays) if take_turns else car.name, car)
            bays.append(bay)
        bay.free_from_slot = math.ceil((car.departure_s - start_s) / slot_s)
        times = {"arrival_s": car.arrival_s, "departure_s": car.departure_s}
        told_of = signals.get(car.name, {})
        if car.name in fleet.members:
            visit = Visit(car.name, bay.name, **times, energy_kwh=car.energy_kwh, told=told_of)
            visits.append(visit)
        else:
            unused_kwh = max(told_of.get("energy_kwh", 0) - car.energy_kwh, 0)
            bay.past.append(PastStay(**times, energy_kwh=car.energy_kwh, unused_kwh=unused_kwh))
    chargers = {bay.name: _charger(fleet, bay, bays, told) for bay in bays}
    later = {bay.name for bay in bays if bay.name != bay.first.name and not bay.past}
    return CarPark(chargers, later, visits)


def _charger_name(car: _Car, bays: list[_Bay]) -> str:
    """A file's chargers sort after its first one, so that no new one takes over as the root."""
    eldest = next((bay for bay in bays if car.file and bay.first.file is car.file), None)
    return f"{eldest.name[:50]}-bay-{len(bays)}" if eldest else car.name


def _cars(fleet: Fleet) -> list[_Car]:
    horizon = fleet.shared.horizon
    files = {file.car_name(row): file for file in fleet.session_files for row in file.rows}
    return [
        _Car(
            name,
            horizon.to_utc(member.load.arrival).timestamp(),
            horizon.to_utc(member.load.departure).timestamp(),
            member.load.energy_kwh,
            member.load.power_max_kw,
            member.placement,
            files.get(name),
            tuple(member.load.switching_keys().values()) if member.load.runs_in_blocks else (),
        )
        for name, member in fleet.members.items()
        if isinstance(member.load, Ev)
    ]


def _past_cars(fleet: Fleet) -> list[_Car]:
    return [
        _Car(
            file.car_name(session.row),
            session.arrival.timestamp(),
            session.departure.timestamp(),
            session.energy_kwh,
            session.power_max_kw,
            fleet.members[file.car_name(file.rows[0])].placement,
            file,
            row=session.row,
        )
        for file in fleet.session_files
        if file.rows
        for session in file.earlier(fleet.shared.horizon)
        if file.car_name(session.row) not in fleet.members
    ]


def _signals(fleet: Fleet, cars: list[_Car], told: Told) -> dict[str, dict[str, float]]:
    """By car. An `ev` that is written out in the fleet file claims what the file says."""
    if told == "nothing":
        return {}
    signals = {
        car.name: {"energy_kwh": car.energy_kwh, "departure": car.departure_s}
        for car in cars
        if told == "truth" or car.file is None
    }
    arrivals_s = {car.name: car.arrival_s for car in cars}
    end_s = fleet.shared.horizon.end_utc.timestamp()
    for file in fleet.session_files if told == "claimed" else []:
        rows = file.rows + [car.row for car in cars if car.row and car.file is file]
        for name, claim in file.claims(fleet.shared.horizon, rows).items():
            said = {"energy_kwh": claim.energy_kwh, "departure": claim.departure_s}
            signals[name] = {key: value for key, value in said.items() if value is not None}
            if claim.energy_kwh and claim.departure_s and claim.departure_s > end_s:
                # It is cut at the horizon's end, as the true need is.
                since_s = arrivals_s[name]
                signals[name]["energy_kwh"] *= (end_s - since_s) / (claim.departure_s - since_s)
    return signals


def _charger(fleet: Fleet, bay: _Bay, bays: list[_Bay], told: Told) -> Member:
    first, horizon = bay.first, fleet.shared.horizon
    if first.file is None and told != "nothing":
        return fleet.members[first.name]
    history = None
    if first.file:
        # It counts as unused on the days before its first car, as far back as the file goes.
        from_s = min(each.first.arrival_s for each in bays if each.first.file is first.file)
        until_s = max(horizon.start_utc.timestamp(), first.arrival_s)
        history = PastCharging(from_s=from_s, until_s=until_s, stays=bay.past)
    car = fleet.members[first.name].load if first.file is None else None
    keys = {key: value for key, value in car or () if key in Switchable.model_fields}
    keys.update(name=bay.name, kind="charger", power_max_kw=first.power_max_kw)
    charger = Charger.model_construct(**keys, history=history)
    return Member(charger, charger.model(horizon), first.placement)
