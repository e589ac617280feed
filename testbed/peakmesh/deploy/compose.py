"""Compose files, in the keys that both Compose v2 and 1.29 read."""

from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

from peakmesh.deploy.configs import GENERATED_HEADER, Table
from peakmesh.deploy.device_access import gateways
from peakmesh.deploy.layout import Layout
from peakmesh.deploy.names import COORDINATOR, OBSERVER, PLAN, SETUP, service_of
from peakmesh.deploy.services import (
    HOME,
    IMAGE_USER,
    PAGE_PORT,
    Service,
    fleet_memory_mib,
    hardening,
    services,
    to_yaml,
)
from peakmesh.fleet.definition import Fleet

_MIB_PER_GUEST = 16  # For each further agent in a process.
_LAST_TIMEOUTS = 6  # Agents give up within this many peer timeouts of their deadline.


@dataclass(frozen=True)
class FleetFileMount:
    """For a Compose file that provisions its own volumes at each start."""

    fleet_file: PurePath  # Relative to the Compose file.
    options: list[str]  # Of `peakmesh provision`.
    builds: bool  # Whether the Dockerfile is beside the Compose file.


def plan_folder_of(fleet_file: PurePath) -> PurePath:
    return fleet_file.with_name(f"{fleet_file.stem}-plan")


def compose_for_folders(fleet: Fleet, layout: Layout, user: str) -> str:
    """Each container runs as the owner of the keys, as a bind mount keeps their mode of 600."""
    containers = services(fleet, layout)
    folders = {service.folder: f"./{service.folder}" for service in containers}
    document = _document(fleet, layout, containers, folders, f"./{PLAN}")
    return to_yaml(GENERATED_HEADER, _defaults(fleet, layout, user), document)


def compose_for_source(fleet: Fleet, layout: Layout, source: FleetFileMount, header: str) -> str:
    containers = services(fleet, layout)
    volumes = {service.folder: f"{service.name}-config" for service in containers}
    plan_folder = f"./{plan_folder_of(source.fleet_file)}"
    document = _document(fleet, layout, containers, volumes, plan_folder)
    for service in document["services"].values():
        service.setdefault("depends_on", {})[service_of(SETUP)] = {
            "condition": "service_completed_successfully"
        }
    mounts: list[Any] = [_bind(f"./{source.fleet_file.parent}", "/source") | {"read_only": True}]
    mounts += [f"{volume}:/fleet/{folder}" for folder, volume in volumes.items()]
    if not fleet.live:
        mounts.append(_bind(plan_folder, f"/fleet/{PLAN}"))
    fleet_file = _literal(f"/source/{source.fleet_file.name}")
    setup = {
        "command": [
            "peakmesh",
            "provision",
            fleet_file,
            "--out",
            "/fleet",
            "--quiet",
            *source.options,
        ],
        # Root, to hand each new volume to the user that the others run as. It has no network.
        "user": "0:0",
        "cap_add": ["CHOWN", "DAC_OVERRIDE", "FOWNER"],
        "network_mode": "none",
        "read_only": False,
        "restart": "no",
        "mem_limit": f"{2 * fleet_memory_mib(fleet)}m",
        "volumes": mounts,
    }
    if source.builds:
        setup["build"] = {"context": ".", "args": {"BASE": "${PEAKMESH_BASE:-python:3.11-slim}"}}
    document["services"] = {service_of(SETUP): setup} | document["services"]
    document["volumes"] |= {volume: {} for volume in volumes.values()}
    return to_yaml(header, _defaults(fleet, layout, f"{IMAGE_USER}:{IMAGE_USER}"), document)


def _defaults(fleet: Fleet, layout: Layout, user: str) -> Table:
    table = hardening() | {
        "user": user,
        "security_opt": ["no-new-privileges:true"],
        "mem_limit": "256m",
        "restart": "unless-stopped" if fleet.live else "on-failure:5",
    }
    return table if layout.in_containers else table | {"network_mode": "host"}


def _document(
    fleet: Fleet,
    layout: Layout,
    containers: list[Service],
    config_mounts: dict[str, str],
    plan_folder: str,
) -> Table:
    tables = {each.name: _service(each, layout, config_mounts[each.folder]) for each in containers}
    if not layout.in_containers:
        for names in gateways(fleet):
            _join_as_gateway(tables, names, config_mounts)
        return {"services": tables}
    loads = [service for service in containers if service.is_load]
    if not fleet.live:
        tables[service_of(PLAN)] = _collector(fleet, loads, plan_folder)
        for load in loads:  # It takes only plans that were written after it started.
            tables[load.name]["depends_on"] = _started([COORDINATOR, PLAN])
    networks: Table = {"fleet": {"internal": True}}
    if any(service.outside for service in containers):
        networks["outside"] = {}
    volumes: Table = {f"{load.name}-state": {} for load in loads}
    return {"services": tables, "networks": networks, "volumes": volumes}


def _service(service: Service, layout: Layout, config_mount: str) -> Table:
    table: Table = service.common() | {"mem_limit": f"{service.memory_mib}m"}
    if not layout.in_containers:  # The folder is used just as it is without Docker.
        return table | {"volumes": [f"{config_mount}:{HOME}"]}
    table["networks"] = ["fleet", "outside"] if service.outside else ["fleet"]
    table["volumes"] = [f"{config_mount}:{HOME}:ro"]
    if service.is_load:
        table["volumes"].append(f"{service.name}-state:{HOME}/state")
    if service.folder == OBSERVER:
        table["ports"] = [f"127.0.0.1:${{PEAKMESH_PORT:-{PAGE_PORT}}}:{PAGE_PORT}"]
    if service.device_port:
        table["ports"] = [f"{service.device_port}:{service.device_port}"]
    if service.needs:
        table["depends_on"] = _started(service.needs)
    return table


def _join_as_gateway(tables: Table, names: list[str], config_mounts: dict[str, str]) -> None:
    """Agents whose devices dial one port run in the container of the first."""
    gateway = tables[service_of(names[0])]
    gateway["command"] = ["peakmesh-agent", *(f"./{name}/agent.toml" for name in names)]
    gateway["volumes"] = [f"{config_mounts[name]}:{HOME}/{name}" for name in names]
    gateway["mem_limit"] = f"{int(gateway['mem_limit'][:-1]) + _MIB_PER_GUEST * len(names[1:])}m"
    for name in names[1:]:
        del tables[service_of(name)]


def _collector(fleet: Fleet, loads: list[Service], plan_folder: str) -> Table:
    solver = fleet.shared.solver
    wait_s = solver.deadline_s + _LAST_TIMEOUTS * solver.peer_timeout_s
    return {
        "command": ["python", "-m", "peakmesh.deploy.collect", "/loads", "/out", f"{wait_s:.0f}"],
        "network_mode": "none",
        "restart": "no",
        "mem_limit": f"{fleet_memory_mib(fleet)}m",
        "volumes": [
            _bind(plan_folder, "/out"),
            *(f"{load.name}-state:/loads/{load.folder}:ro" for load in loads),
        ],
    }


def _started(folders: list[str]) -> Table:
    return {service_of(folder): {"condition": "service_started"} for folder in folders}


def _bind(source: str, target: str) -> Table:
    """In the long form, which takes a colon in a path."""
    return {"type": "bind", "source": _literal(source), "target": target}


def _literal(text: str) -> str:
    return text.replace("$", "$$")
