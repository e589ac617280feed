"""Checks of what live control needs, made before any agent is on its host."""

from dataclasses import replace

from peakmesh.fleet.definition import Fleet, Member
from peakmesh_agent.config.device import Device
from peakmesh_agent.config.live import Live
from peakmesh_agent.control.controller import LoadController
from peakmesh_agent.control.estimators.kinds import check_can_run_live
from peakmesh_agent.control.live_load import LiveLoad
from peakmesh_agent.devices.mqtt.settings import MqttDevice
from peakmesh_agent.devices.mqtt.topics import Topics, check_topics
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
    _check_devices_differ(fleet, place)
    for name, member in fleet.members.items():
        here = f"{place}: load {name!r}"
        check_can_run_live(member.load, fleet.shared.horizon, here)
        device = member.placement.device
        if not (device or member.placement.fallback_kw):
            continue
        controller = controller_of(fleet, live, name, here)
        signals = controller.signals
        if device:
            try:
                controllable = controller.bidder is not None
                device.check_load(member.load.kind, signals, controllable=controllable)
            except ValueError as error:
                raise InputError(f"{here}: device: {error}") from None
        if fleet.mqtt and isinstance(device, MqttDevice):
            check_topics(signals, Topics(name, fleet.mqtt, device), f"{here}: device")


def _check_devices_differ(fleet: Fleet, place: str) -> None:
    holders: dict[tuple[str, str], str] = {}
    for name, member in fleet.members.items():
        device = member.placement.device
        if device is None or device.identity is None:
            continue
        host = (member.placement.address or "").rpartition(":")[0]
        first = holders.setdefault((host, device.identity), name)
        if first != name:
            raise InputError(
                f"{place}: load {name!r}: device: {first!r} also has {device.identity}: "
                "give each load its own"
            )


def live_load(fleet: Fleet, name: str) -> LiveLoad:
    member = fleet.members[name]
    device = member.placement.device or Device()
    place = f"{fleet.title}: load {name!r}"
    return LiveLoad(member.load, member.model, device, member.placement, place)


def controller_of(fleet: Fleet, live: Live, name: str, place: str = "") -> LoadController:
    """As the load's agent would make it, at the start of the horizon."""
    own = replace(live_load(fleet, name), place=place)
    start_s = fleet.shared.horizon.start_utc.timestamp()
    return LoadController(own, fleet.shared, live, None, start_s)
