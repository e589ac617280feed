"""agent.toml: one load, its neighbours, and the settings that the fleet shares."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from pydantic import Field, model_validator

from peakmesh_agent.config.device import Device, Mqtt
from peakmesh_agent.config.live import Live
from peakmesh_agent.config.solver import Solver
from peakmesh_agent.config.tables import check_format, check_keys, read_toml, validate
from peakmesh_agent.config.tariff_table import read_tariff
from peakmesh_agent.config.wiring import Supply, read_circuits
from peakmesh_agent.devices.drivers import read_device
from peakmesh_agent.loads.base import Load, Model
from peakmesh_agent.loads.kinds import read_load
from peakmesh_agent.negotiation.shared_settings import SharedSettings
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.series import Context, Series, SeriesOf
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.transport.peers import Address, Endpoint, Peer
from peakmesh_protocol.types import Name, Strict

if TYPE_CHECKING:
    from peakmesh_agent.timeseries.changing import ChangingSeries

# What a fleet file hands on to every agent's config.
SHARED_TABLES = ("format", "horizon", "solver", "tariff", "circuit", "live", "mqtt")


class Host(Strict):
    """`[agent]`. Paths are relative to the config."""

    bind: Address = "0.0.0.0:5555"
    secret_key_file: str = "secret.key"
    state_dir: str = "state"
    plan_file: str = "plan.json"
    http: Address | None = Field(None, description="Where to serve /metrics and /health")
    relays_feeds: bool = Field(
        False, description="Pass on others' feeds, even with none of its own"
    )


class Connections(Strict):
    """The top-level keys and tables that say whom the agent talks to."""

    agent: Host = Field(default_factory=Host)
    roster: list[Name] = Field(default_factory=list, description="To name the missing by")
    neighbour: list[Peer] = Field(default_factory=list)
    coordinator: Endpoint | None = None
    observer: Endpoint | None = None

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        for key in ("name", "public_key"):
            values = [getattr(peer, key) for peer in self.neighbour]
            repeated = [value for value in values if values.count(value) > 1]
            if repeated:
                raise ValueError(
                    f"two neighbours have the {key} {repeated[0]!r}: give each its own"
                )
        return self


@dataclass(frozen=True)
class Config:
    path: Path
    network: Connections
    shared: SharedSettings
    load: Load
    model: Model
    live: Live | None
    mqtt: Mqtt | None
    device: Device
    warnings: list[str]
    supply: Supply
    changing: list[tuple[str, "ChangingSeries"]]  # Feeds and files of prices, by their places.

    @property
    def name(self) -> str:
        return self.load.name

    def resolve(self, path: str) -> Path:
        return self.path.parent / path


def read_shared_settings(
    table: dict[str, Any], place: str, base: Path, *, is_agent: bool = False
) -> tuple[SharedSettings, Context]:
    """The tables that a fleet file and an agent's config have in common."""
    horizon = validate(Horizon, table.get("horizon"), f"{place}: [horizon]")
    live = "live" in table
    context = Context(horizon, base, live=live, is_live_agent=live and is_agent)
    context.read_feed = partial(_read_feed, table.get("mqtt"), place)
    context.in_shared_tables = True
    solver = validate(Solver, table.get("solver", {}), f"{place}: [solver]")
    tariff = None
    if "tariff" in table:
        with context.labelled("[tariff]"):
            tariff = read_tariff(table, place, context)
    circuits = read_circuits(table.get("circuit", []), place, context)
    context.in_shared_tables = False
    shared = SharedSettings(horizon, solver, tariff, circuits=circuits)
    if circuits or (tariff and tariff.demand):
        shared.check_size(place)
    return shared, context


def _read_feed(
    mqtt: object, place: str, table: dict[str, Any], of: SeriesOf, context: Context, key: str
) -> Series:
    """Only a config that names a feed imports the code for it."""
    from peakmesh_agent.timeseries.feeds.reading import read_feed

    def read_topic(topic: str) -> bytes:
        from peakmesh_agent.devices.mqtt.topic_feed import read_once

        settings = validate(Mqtt, mqtt, f"{place}: [mqtt]")
        return read_once(topic, settings, context.base / Path(place).name)

    return read_feed(table, of, context, key, None if mqtt is None else read_topic)


def read_config(path: Path) -> Config:
    table, place = read_toml(path), str(path)
    check_format(table, place)
    if not isinstance(table.get("load"), dict):
        raise InputError(
            f"{place}: an agent's config has one [load] table. If this is a fleet file, make "
            "the configs with `peakmesh provision`"
        )
    own = (*SHARED_TABLES, "load", "supply", "device")
    check_keys(table, [*own, *Connections.model_fields], place)
    network = validate(Connections, {k: v for k, v in table.items() if k not in own}, place)
    shared, context = read_shared_settings(table, place, path.parent, is_agent=True)
    load, model = read_load(table["load"], f"{place}: [load]", context)
    if any(peer.name == load.name for peer in network.neighbour):
        raise InputError(f"{place}: {load.name!r} is its own neighbour: remove that entry")
    supply = validate(Supply, table.get("supply", {}), f"{place}: [supply]")
    shared.wiring.check(supply, f"{place}: [supply]")
    device = Device.model_construct()  # An agent that plans once drives none.
    if "live" in table or "device" in table:
        device = read_device(table.get("device", {}), f"{place}: [device]")
    return Config(
        path,
        network,
        replace(shared, roster=tuple(network.roster)),
        load,
        model,
        validate(Live, table["live"], f"{place}: [live]") if "live" in table else None,
        validate(Mqtt, table["mqtt"], f"{place}: [mqtt]") if "mqtt" in table else None,
        device,
        context.warnings,
        supply,
        context.changing,
    )
