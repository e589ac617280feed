"""Checks of what live control needs, made before any agent is on its host."""

from peakmesh.fleet.definition import Fleet, Member
from peakmesh_agent.config.live import Live
from peakmesh_agent.control.controller import RecedingHorizonController, check_can_run_live
from peakmesh_agent.devices.mqtt.topics import Topics
from peakmesh_agent.devices.wiring import check_signals, cycler_for
from peakmesh_protocol.errors import InputError


def check_meters(members: dict[str, Member], place: str) -> None:
    """The site has one meter at most, and so has each circuit."""
    meters: dict[str | None, str] = {}
    for name, member in members.items():
        if member.load.kind != "meter":
            continue
        circuit = member.placement.circuit
        first = meters.setdefault(circuit, name)
        if first != name:
            metered = "the site" if circuit is None else f"the circuit {circuit!r}"
            raise InputError(
                f"{place}: load {name!r}: kind is 'meter', and so is that of {first!r}, but "
                f"{metered} has one meter: give the other its own circuit, or kind = 'fixed'"
            )


def check_live(fleet: Fleet, live: Live, place: str) -> None:
    """What each agent would refuse at its start, when it is already on its host."""
    live.lead(fleet.shared.horizon, f"{place}: [live]")
    for name, member in fleet.members.items():
        here = f"{place}: load {name!r}"
        check_can_run_live(member.load, here)
        device = member.placement.device
        if fleet.mqtt and device:
            signals = RecedingHorizonController(member.load, fleet.shared, live).estimator.signals
            check_signals(device, signals, Topics(name, fleet.mqtt, device), f"{here}: device")
            cycler_for(device, member.load, member.model, f"{here}: device")
