"""Where each process listens: under a service name, on loopback, or on the fleet file's hosts."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from peakmesh.deploy.names import COMPOSE_FILE, COORDINATOR, OBSERVER, STACK_FILE, service_of
from peakmesh.fleet.definition import Fleet
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.transport.peers import split_address

AGENT_PORT = 5555
OBSERVER_PORT = 5556
COORDINATOR_PORT = 5557
HEALTH_PORT = 9555
_LOOPBACK = "127.0.0.1"
_LAST_PORT = 65535


@dataclass(frozen=True)
class ProvisionOptions:
    """The options of `peakmesh provision`."""

    loopback: int | None = None
    coordinator: str | None = None
    observer: str | None = None
    metrics: int | None = None
    demo: bool = False


@dataclass(frozen=True)
class Layout:
    """The address of every process. `lay_out` makes it; configs and Compose files follow it."""

    addresses: dict[str, str]  # By folder: the loads, and any coordinator and observer.
    http: dict[str, str]  # Where a load serves its health and metrics.
    in_containers: bool  # Or else on the hosts' own network.
    demo: bool

    def bind(self, folder: str) -> str:
        address = self.addresses[folder]
        host, port = split_address(address)
        if is_loopback(host):
            return address
        return f"[::]:{port}" if ":" in host else f"0.0.0.0:{port}"


def is_loopback(host: str) -> bool:
    return host.lower() in ("localhost", "::1") or host.startswith("127.")


def lay_out(fleet: Fleet, choices: ProvisionOptions) -> Layout:
    for name in fleet.names:
        if name.lower() in (COMPOSE_FILE, STACK_FILE):
            raise InputError(f"load {name!r}: its folder would replace that file: rename the load")
    if choices.observer and not fleet.live:
        raise InputError("--observer: the fleet has no [live] table, so there is nothing to watch")
    if choices.loopback is not None:
        first = _check_ports("--loopback", choices.loopback, len(fleet.names) + bool(fleet.live))
        addresses = {name: f"{_LOOPBACK}:{port}" for port, name in enumerate(fleet.names, first)}
        observer = f"{_LOOPBACK}:{first + len(addresses)}"
    else:
        addresses = _given_addresses(fleet)
        if not addresses:
            return _in_containers(fleet, choices)
        taken = set(addresses.values())
        host = addresses[fleet.names[0]].rpartition(":")[0]
        candidates = (f"{host}:{port}" for port in range(OBSERVER_PORT, _LAST_PORT))
        observer = next(a for a in candidates if a not in taken and a != choices.coordinator)
    if choices.demo:
        raise InputError(
            "--demo is for containers: leave out --loopback and the loads' addresses, or run "
            "`peakmesh demo --live`"
        )
    http = {} if choices.metrics is None else _metrics_addresses(addresses, choices.metrics)
    if choices.coordinator:
        addresses[COORDINATOR] = _check_address("--coordinator", choices.coordinator)
    if fleet.live:
        addresses[OBSERVER] = _check_address("--observer", choices.observer or observer)
    _check_distinct(addresses, http)
    return Layout(addresses, http, in_containers=False, demo=False)


def port_warnings(layout: Layout) -> list[str]:
    """Linux may lend a port in its ephemeral range to an outgoing connection at any time."""
    with suppress(OSError, ValueError):
        low, high = map(int, Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split())
        for host, port in map(split_address, layout.addresses.values()):
            if is_loopback(host) and low <= port <= high:
                return [
                    f"port {port} may be in use by chance when its agent starts, as this system "
                    f"lends {low} to {high} to outgoing connections: prefer ports under {low}"
                ]
    return []


def _in_containers(fleet: Fleet, choices: ProvisionOptions) -> Layout:
    if choices.coordinator or choices.observer:
        raise InputError(
            "--coordinator and --observer need --loopback, or an address for each load: "
            "containers find both by their service names"
        )
    if choices.demo and not (fleet.live and fleet.mqtt):
        raise InputError("--demo simulates the devices of a live fleet: add [live] and [mqtt]")
    ports = dict.fromkeys(fleet.names, AGENT_PORT) | {COORDINATOR: COORDINATOR_PORT}
    if fleet.live:
        ports[OBSERVER] = OBSERVER_PORT
    http = f"{_LOOPBACK}:{HEALTH_PORT}"  # Metrics tell a load's power, so sharing them is a choice.
    if choices.metrics == AGENT_PORT:
        raise InputError(f"--metrics {AGENT_PORT}: agents talk on that port: choose another")
    if choices.metrics is not None:
        http = f"0.0.0.0:{_check_ports('--metrics', choices.metrics, 1)}"
    addresses = {folder: f"{service_of(folder)}:{port}" for folder, port in ports.items()}
    return Layout(
        addresses, dict.fromkeys(fleet.names, http), in_containers=True, demo=choices.demo
    )


def _given_addresses(fleet: Fleet) -> dict[str, str]:
    given = {
        name: _check_address(f"load {name!r}: address", member.placement.address)
        for name, member in fleet.members.items()
        if member.placement.address
    }
    lacking = [name for name in fleet.names if name not in given]
    if given and lacking:
        raise InputError(
            f"load {lacking[0]!r} has no address, and {next(iter(given))!r} has one: give every "
            "load an address for bare hosts, or none for containers"
        )
    return given


def _metrics_addresses(addresses: dict[str, str], first: int) -> dict[str, str]:
    """Loads that share a host take the ports from `first` up."""
    http = {}
    sharing = Counter[str]()
    for name, address in addresses.items():
        host = address.rpartition(":")[0]
        port = first + sharing[host]
        sharing[host] += 1
        _check_ports("--metrics", first, sharing[host])
        http[name] = f"{_LOOPBACK if is_loopback(host.strip('[]')) else '0.0.0.0'}:{port}"
    return http


def _check_ports(option: str, first: int, count: int) -> int:
    last = _LAST_PORT + 1 - count
    if not 1 <= first <= last:
        ports = "ports" if count > 1 else "port"
        raise InputError(
            f"{option} {first}: this needs {count} {ports} from there up: "
            f"give a number from 1024 to {last}"
        )
    return first


def _check_address(place: str, address: str) -> str:
    try:
        host, port = split_address(address)
    except ValueError as error:
        raise InputError(f"{place}: {error}") from None
    if not port or host in ("0.0.0.0", "::"):
        raise InputError(f"{place} is {address!r}: give the host and port that others can reach")
    return address


def _check_distinct(addresses: dict[str, str], http: dict[str, str]) -> None:
    claims = [(service_of(f) if f[0] == "_" else f"load {f!r}", a) for f, a in addresses.items()]
    claims += [
        (f"--metrics for {name!r}", f"{addresses[name].rpartition(':')[0]}:{split_address(a)[1]}")
        for name, a in http.items()
    ]
    holders: dict[tuple[str, int], str] = {}
    for who, address in claims:
        other = holders.setdefault(split_address(address.lower()), who)
        if other != who:
            raise InputError(f"{other} and {who} both have {address}: give each its own port")
