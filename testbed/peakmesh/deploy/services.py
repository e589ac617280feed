"""The containers of a fleet, described as far as Compose and Swarm agree."""

from dataclasses import dataclass, field
from textwrap import indent
from typing import Any

import yaml

from peakmesh.deploy.broker import BROKER_PORT
from peakmesh.deploy.device_access import own_protocol_devices
from peakmesh.deploy.feeds import live_sources
from peakmesh.deploy.layout import Layout
from peakmesh.deploy.names import BROKER, COORDINATOR, DEVICES, OBSERVER, service_of
from peakmesh.fleet.definition import Fleet
from peakmesh_agent.config.device import Device
from peakmesh_protocol.transport.peers import split_address

IMAGE = "${PEAKMESH_IMAGE:-peakmesh}"
IMAGE_USER = 65532  # As in the Dockerfile.
HOME = "/peakmesh"
PAGE_PORT = 8080
_LOAD_SLOTS_PER_MIB = 500


@dataclass(frozen=True)
class Service:
    """One container, named after the folder that holds its config."""

    folder: str
    command: list[str]
    probe: str | None  # For bash. Starting Python for each check would cost more than the agent.
    memory_mib: int = 256
    image: str = IMAGE
    outside: bool = False  # Whether it needs more than the fleet's own network.
    device_port: int | None = None  # Published, for a device that dials its agent.
    needs: list[str] = field(default_factory=list)
    variables: list[str] = field(default_factory=list)  # Passed on, where they are set.

    @property
    def name(self) -> str:
        return service_of(self.folder)

    @property
    def is_load(self) -> bool:
        return not self.folder.startswith("_")

    def common(self) -> dict[str, Any]:
        table: dict[str, Any] = {"command": self.command}
        if self.image != IMAGE:
            table["image"] = self.image
        if self.variables:
            table["environment"] = self.variables
        if self.probe:
            shell = "bash" if self.image == IMAGE else "sh"
            table["healthcheck"] = {
                "test": ["CMD", shell, "-c", self.probe],
                "interval": "10s",
                "timeout": "10s",
                "start_period": "120s",
            }
        return table


def hardening() -> dict[str, Any]:
    return {
        "image": IMAGE,
        "init": True,
        "read_only": True,
        "cap_drop": ["ALL"],
        "logging": {"driver": "json-file", "options": {"max-size": "5m", "max-file": "2"}},
    }


def services(fleet: Fleet, layout: Layout) -> list[Service]:
    slots = max(fleet.shared.horizon.slots, (fleet.live and fleet.live.window_slots) or 0)
    uses_own_broker = bool(fleet.live and fleet.mqtt and not layout.demo)
    devices = {} if layout.demo else own_protocol_devices(fleet)
    found = [
        Service(
            name,
            ["peakmesh-agent", "agent.toml"],
            _agent_probe(layout, name),
            memory_mib=256 if slots <= 1000 else 1024,
            outside=uses_own_broker or name in devices or bool(live_sources(fleet)),
            device_port=_device_port(devices.get(name)),
            variables=["PEAKMESH_MQTT_USERNAME", "PEAKMESH_MQTT_PASSWORD"]
            if uses_own_broker
            else [],
            needs=[BROKER] if layout.demo else [],
        )
        for name in fleet.names
    ]
    fleet_mib = fleet_memory_mib(fleet)
    if COORDINATOR in layout.addresses:
        beat = "/dev/shm/heartbeat"
        command = ["peakmesh-coordinator", "coordinator.toml", "--heartbeat", beat]
        probe = f"find {beat} -newermt '-20 seconds' | grep -q ."
        found.append(Service(COORDINATOR, command, probe, fleet_mib))
    if OBSERVER in layout.addresses:
        host = "0.0.0.0" if layout.in_containers else "127.0.0.1"
        command = ["peakmesh", "watch", "observer.toml", "--bind", f"{host}:{PAGE_PORT}"]
        probe = _http_probe(PAGE_PORT, "/", "[24]0")  # Without the token, a refusal is an answer.
        found.append(
            Service(
                OBSERVER,
                command,
                probe,
                fleet_mib,
                outside=True,
                variables=["PEAKMESH_WATCH_TOKEN"],
            )
        )
    if layout.demo:
        broker = f"{service_of(BROKER)}:{BROKER_PORT}"
        simulate = ["python", "-m", "peakmesh.live_demo.devices", "fleet.toml", "--broker", broker]
        found += [
            Service(
                BROKER,
                ["mosquitto", "-c", f"{HOME}/mosquitto.conf"],
                "mosquitto_pub -h 127.0.0.1 -q 1 -t health -n",
                memory_mib=128,
                image="${PEAKMESH_BROKER_IMAGE:-eclipse-mosquitto:2}",
            ),
            Service(DEVICES, simulate, None, fleet_mib, needs=[BROKER]),
        ]
    return found


def fleet_memory_mib(fleet: Fleet) -> int:
    """For a process that holds something of every load."""
    return 256 * (1 + len(fleet.names) * fleet.shared.horizon.slots // (256 * _LOAD_SLOTS_PER_MIB))


def _device_port(device: Device | None) -> int | None:
    return split_address(device.listens_at)[1] if device and device.listens_at else None


def _agent_probe(layout: Layout, name: str) -> str:
    if name in layout.http:
        return _http_probe(split_address(layout.http[name])[1], "/health", "200")
    host, port = split_address(layout.bind(name))
    return f": </dev/tcp/{host}/{port}"


def _http_probe(port: int, path: str, status: str) -> str:
    request = rf"printf 'GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n' >&3"
    return f"exec 3<>/dev/tcp/127.0.0.1/{port}; {request}; grep -q '^HTTP/1.. {status}' <&3"


def to_yaml(header: str, defaults: dict[str, Any], document: dict[str, Any]) -> str:
    """Each service takes `defaults` through a merge key, and leaves out what it would repeat."""

    def dump(value: object) -> str:
        return yaml.dump(value, Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=200)

    text = header + "x-defaults: &defaults\n" + indent(dump(defaults), "  ") + "\nservices:\n"
    for name, service in document["services"].items():
        own = {key: value for key, value in service.items() if defaults.get(key) != value}
        head, _, body = dump({name: own}).partition("\n")
        text += indent(f"{head}\n  <<: *defaults\n{body}", "  ")
    rest = {key: value for key, value in document.items() if key != "services" and value}
    return text + "".join("\n" + dump({key: value}) for key, value in rest.items())


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True
