"""The config of each process of a provisioned fleet."""

from pathlib import PurePath
from typing import Any

import tomli_w

from peakmesh.deploy.broker import DEMO_CONFIG
from peakmesh.deploy.device_access import DeviceAccess
from peakmesh.deploy.feeds import needs_relays, price_file_texts
from peakmesh.deploy.layout import Layout
from peakmesh.deploy.names import BROKER, COORDINATOR, DEVICES, OBSERVER
from peakmesh.fleet.agent_tables import agent_table
from peakmesh.fleet.definition import Fleet

Table = dict[str, Any]

GENERATED_HEADER = "# Written by `peakmesh provision`, which overwrites it when run again.\n"


def config_texts(
    fleet: Fleet, layout: Layout, keys: dict[str, str], access: DeviceAccess
) -> dict[PurePath, str]:
    """By path within the provisioned folder. `keys` holds the public key of each folder."""
    endpoints = {
        folder: {"address": address, "public_key": keys[folder]}
        for folder, address in layout.addresses.items()
    }
    tables = {
        PurePath(name, "agent.toml"): _agent(fleet, layout, name, endpoints, access)
        for name in fleet.names
    }
    if COORDINATOR in endpoints:
        tables[PurePath(COORDINATOR, "coordinator.toml")] = _server(
            layout.bind(COORDINATOR),
            [{"name": n, **endpoints[n], "neighbours": fleet.neighbours[n]} for n in fleet.names],
        )
    if OBSERVER in endpoints:
        observed = [name for name, member in fleet.members.items() if member.placement.observe]
        tables[PurePath(OBSERVER, "observer.toml")] = _server(
            layout.bind(OBSERVER), [{"name": name, "public_key": keys[name]} for name in observed]
        )
    texts = {}
    if layout.demo:
        agents = [tables[PurePath(name, "agent.toml")] for name in fleet.names]
        tables[PurePath(DEVICES, "fleet.toml")] = _whole_fleet(agents)
        texts[PurePath(BROKER, "mosquitto.conf")] = DEMO_CONFIG
    texts |= {path: _toml(table) for path, table in tables.items()}
    return {path: GENERATED_HEADER + text for path, text in texts.items()} | price_file_texts(fleet)


def _agent(
    fleet: Fleet, layout: Layout, name: str, endpoints: dict[str, Table], access: DeviceAccess
) -> Table:
    host: Table = {"bind": layout.bind(name)}
    if needs_relays(fleet):
        host["relays_feeds"] = True
    if name in layout.http:
        host["http"] = layout.http[name]
    if layout.in_containers:  # The folder is read-only there, but for its state.
        host["plan_file"] = "state/plan.json"
    table: Table = agent_table(fleet, name) | {"roster": fleet.names, "agent": host}
    if "mqtt" in table:
        table["mqtt"] = access.mqtt_table(table["mqtt"])
    if "device" in table:
        table["device"] = access.device_table(name, table["device"])
    if COORDINATOR in endpoints:
        table["coordinator"] = endpoints[COORDINATOR]
    if OBSERVER in endpoints and fleet.members[name].placement.observe:
        table["observer"] = endpoints[OBSERVER]
    neighbours = fleet.neighbours[name]
    if neighbours:
        table["neighbour"] = [{"name": peer, **endpoints[peer]} for peer in neighbours]
    return table


def _server(listen: str, agents: list[Table]) -> Table:
    return {"format": 1, "listen": listen, "secret_key_file": "secret.key", "agent": agents}


def _whole_fleet(agents: list[Table]) -> Table:
    """A fleet file that names no other file."""
    shared = ("format", "horizon", "tariff", "circuit", "live", "mqtt")
    loads = [
        table["load"] | table.get("supply", {}) | {k: table[k] for k in ["device"] if k in table}
        for table in agents
    ]
    return {key: agents[0][key] for key in shared if key in agents[0]} | {"load": loads}


def _toml(table: Table) -> str:
    """tomli_w puts short tables in an inline array, to which nobody can append `[[agent]]`."""
    lists = {k: table[k] for k in ("agent", "neighbour") if table.get(k) and type(table[k]) is list}
    rest = tomli_w.dumps({key: value for key, value in table.items() if key not in lists})
    return rest + "".join(
        f"\n[[{key}]]\n{tomli_w.dumps(entry)}"
        for key, entries in lists.items()
        for entry in entries
    )
