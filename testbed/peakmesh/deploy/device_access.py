"""What each agent's folder needs to reach its device and the MQTT broker."""

from collections import defaultdict
from pathlib import Path, PurePath
from typing import Any

from peakmesh.deploy.broker import BROKER_PORT
from peakmesh.deploy.layout import Layout, is_loopback
from peakmesh.deploy.names import BROKER, service_of
from peakmesh.fleet.definition import Fleet
from peakmesh_agent.config.device import Device
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.transport.peers import split_address
from peakmesh_protocol.types import Strict

_MAX_BYTES = 400_000  # Swarm takes a secret of up to 500 kB.


class DeviceAccess:
    """A file that lies beside the fleet file is copied: to every load if `[mqtt]` names it, and to
    one load alone if its device does."""

    def __init__(self, fleet: Fleet, layout: Layout, base: Path) -> None:
        self.files: dict[PurePath, str] = {}  # Text, by path within the provisioned folder.
        self.warnings: list[str] = []
        self._base = base
        self._demo = layout.demo
        self._mqtt_copies: dict[str, str] = {}  # The name of each copy, by its key.
        self._device_copies: dict[str, dict[str, str]] = {}
        if not fleet.live or layout.demo:
            return
        if fleet.mqtt:
            self._mqtt_copies = self._copy(fleet.mqtt, "mqtt", "[mqtt]", fleet.names)
        for name, device in own_protocol_devices(fleet).items():
            place = f"load {name!r}: device"
            self._device_copies[name] = self._copy(device, "device", place, [name])
        if layout.in_containers:
            self._check_containers(fleet)

    def mqtt_table(self, given: dict[str, Any]) -> dict[str, Any]:
        if not self._demo:
            return given | self._mqtt_copies
        logins = ("tls", "username", *(key for key in given if key.endswith("_file")))
        plain = {key: value for key, value in given.items() if key not in logins}
        return plain | {"host": service_of(BROKER), "port": BROKER_PORT}

    def device_table(self, name: str, given: dict[str, Any]) -> dict[str, Any]:
        if self._demo and given.get("driver", "mqtt") != "mqtt":  # The simulated ones speak MQTT.
            common = Device.model_fields.keys() - {"driver"}
            return {key: value for key, value in given.items() if key in common}
        return given | self._device_copies.get(name, {})

    def _copy(self, settings: Strict, prefix: str, place: str, loads: list[str]) -> dict[str, str]:
        copies = {}
        for key, path in settings:
            if not (key.endswith("_file") and isinstance(path, str)) or Path(path).is_absolute():
                continue
            if (self._base / path).is_file():
                copies[key] = f"{prefix}-{key.removesuffix('_file')}"
                text = _read(self._base / path, f"{place}: cannot copy {key}")
                self.files |= {PurePath(name, copies[key]): text for name in loads}
            else:
                self.warnings.append(
                    f"{place}: {key} {path!r} is not beside the fleet file: put it there, or give "
                    "each load's folder its own"
                )
        return copies

    def _check_containers(self, fleet: Fleet) -> None:
        if fleet.mqtt and is_loopback(fleet.mqtt.host):
            self.warnings.append(
                f"[mqtt]: host is {fleet.mqtt.host!r}, which in a container is the container "
                "itself: give the broker's address on your network, or add --demo"
            )
        for name, device in own_protocol_devices(fleet).items():
            if device.dials and is_loopback(device.dials):
                self.warnings.append(
                    f"load {name!r}: device: {device.dials!r} is, in a container, the container "
                    "itself: give the device's address on your network"
                )
            if device.listens_at and split_address(device.listens_at)[0] != "0.0.0.0":
                self.warnings.append(
                    f"load {name!r}: device: listen is {device.listens_at!r}, where no device can "
                    "reach a container: listen on 0.0.0.0"
                )
        for first, second, *_ in gateways(fleet):
            raise InputError(
                f"the devices of {first!r} and {second!r} dial the same port, and each agent has a "
                "container of its own: give each a port under listen, or run them as one process "
                "with --loopback PORT"
            )


def own_protocol_devices(fleet: Fleet) -> dict[str, Device]:
    """Those that their agents reach directly, with no broker."""
    devices = {name: member.placement.device for name, member in fleet.members.items()}
    return {
        name: each
        for name, each in devices.items()
        if fleet.live and each and each.driver != "mqtt"
    }


def gateways(fleet: Fleet) -> list[list[str]]:
    """Groups of loads whose devices dial one port of one host, so that they need one process."""
    groups: dict[tuple[str | None, int], list[str]] = defaultdict(list)
    for name, device in own_protocol_devices(fleet).items():
        if device.listens_at:
            address = fleet.members[name].placement.address
            host = split_address(address)[0] if address else None
            groups[host, split_address(device.listens_at)[1]].append(name)
    return [names for names in groups.values() if len(names) > 1]


def _read(path: Path, about: str) -> str:
    try:
        if path.stat().st_size <= _MAX_BYTES:
            return path.read_text(encoding="utf-8")
        problem = f"it is over {_MAX_BYTES} bytes"
    except OSError as error:
        problem = str(error.strerror)
    except UnicodeError:
        problem = "it is not UTF-8"
    raise InputError(f"{about} {path} ({problem}): name a small text file")
