"""A fleet file, read and checked in full before anything runs."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from peakmesh.fleet.definition import Fleet, Member, Placement
from peakmesh.fleet.doubts import billing_doubts
from peakmesh.fleet.live_checks import check_live, check_meters
from peakmesh.fleet.session_files import EvSessions, SessionFile
from peakmesh.fleet.size_checks import check_count, check_powers, check_text
from peakmesh_agent.config.device import Mqtt
from peakmesh_agent.config.live import Live
from peakmesh_agent.config.solver import Solver
from peakmesh_agent.config.suggestions import closest
from peakmesh_agent.config.tables import (
    MAX_TOML_BYTES,
    check_format,
    check_keys,
    parse_toml,
    validate,
)
from peakmesh_agent.config.tariff import Tariff
from peakmesh_agent.config.wiring import Supply, Wiring
from peakmesh_agent.devices.drivers import read_device
from peakmesh_agent.loads.kinds import find_kind, read_load, with_kind_as_known
from peakmesh_agent.runtime.config import SHARED_TABLES, read_shared_settings
from peakmesh_agent.timeseries.files.text import read_text
from peakmesh_agent.timeseries.series import Context
from peakmesh_coordinator.graphs import Topology
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import Strict

_TABLES = (*SHARED_TABLES, "topology", "load")
_FLEET_WIDE_TABLES: dict[str, type[Strict]] = {"tariff": Tariff, "solver": Solver, "live": Live}


def load_fleet(source: str | os.PathLike[str] | Mapping[str, Any]) -> Fleet:
    """Reads a fleet file, or a dict of the same shape. Raises InputError."""
    if isinstance(source, Mapping):
        return _read_fleet(dict(source), place="fleet", title="fleet", base=Path())
    path = Path(source)
    text = read_text(path, max_bytes=MAX_TOML_BYTES)
    check_text(text, str(path))
    return _read_fleet(parse_toml(text, path), place=str(path), title=path.stem, base=path.parent)


def _read_fleet(table: dict[str, Any], *, place: str, title: str, base: Path) -> Fleet:
    """Errors begin with `place`, and data files are found from the folder `base`."""
    check_format(table, place)
    check_keys(table, _TABLES, place)
    shared, context = read_shared_settings(table, place, base)
    topology = validate(Topology, table.get("topology", {}), f"{place}: [topology]")
    files: list[SessionFile] = []
    members = _read_members(table.get("load"), shared.wiring, place, context, files)
    check_meters(members, place)
    try:
        neighbours = topology.connect(list(members))
    except ValueError as error:
        raise InputError(f"{place}: [topology]: {error}") from None
    live = validate(Live, table["live"], f"{place}: [live]") if "live" in table else None
    mqtt = validate(Mqtt, table["mqtt"], f"{place}: [mqtt]") if "mqtt" in table else None
    context.warnings += billing_doubts(shared.tariff, shared.horizon)
    fleet = Fleet(
        title=title,
        shared=replace(shared, roster=tuple(members)),
        members=members,
        neighbours=neighbours,
        topology=topology,
        live=live,
        mqtt=mqtt,
        understood=context.understood,
        changing=context.changing,
        session_files=files,
        warnings=context.warnings + check_powers(members, shared.tariff, place),
    )
    if fleet.live:
        check_live(fleet, fleet.live, place)
    return fleet


def _read_members(
    entries: object, wiring: Wiring, place: str, context: Context, files: list[SessionFile]
) -> dict[str, Member]:
    """Adds the tables of charging sessions to `files`."""
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"{place}: no loads: begin each with [[load]], in double brackets")
    check_count(len(entries), place, context)
    members: dict[str, Member] = {}
    name_holders = {"slot_start": "the first column of schedule.csv"}
    for number, entry in enumerate(entries, 1):
        name = entry.get("name")
        label = f"load {name!r:.70}" if isinstance(name, str) else f"load number {number}"
        here = f"{place}: {label}"
        placement, keys = _split_placement(with_kind_as_known(entry), here)
        wiring.check(placement, here)
        with context.labelled(label):
            tables = _load_tables(keys, here, context, len(members), files)
            loads = [read_load(table, here, context) for table in tables]
        for load, model in loads:
            holder = name_holders.get(load.name.lower())
            if holder is not None:
                raise InputError(
                    f"{here}: the name {load.name!r} is already taken by {holder}: "
                    "give each load its own, differing in more than letter case"
                )
            name_holders[load.name.lower()] = f"the earlier load {load.name!r}"
            members[load.name] = Member(load, model, placement)
    check_count(len(members), place, context)
    return members


def _split_placement(entry: dict[str, Any], place: str) -> tuple[Placement, dict[str, Any]]:
    """The keys that every kind has for its deployment, and the rest."""
    kind = entry.get("kind")
    own = (EvSessions if kind == "ev_sessions" else find_kind(kind, place)).model_fields
    # A plug-in's own key keeps its meaning, even if it is called `circuit` or `phases`.
    common = Placement.model_fields.keys() - (Supply.model_fields.keys() & own.keys())
    unknown = [key for key in entry if key not in own and key not in common]
    for table, model in _FLEET_WIDE_TABLES.items():
        misplaced = [key for key in unknown if key in model.model_fields]
        if misplaced:
            raise InputError(
                f"{place}: {misplaced[0]} is no key of a load: move it under [{table}]"
            )
    # The kind reports any other unknown key, but it does not know these to suggest them.
    near = {key: None for key in unknown if {*closest(key, [*own, *common])} & {*common}}
    check_keys(near, [*own, *common], place)
    given = {key: value for key, value in entry.items() if key in common}
    if "device" in given:
        given["device"] = read_device(given["device"], f"{place}: device")
    placement = validate(Placement, given, place)
    if kind == "ev_sessions" and placement.address:
        raise InputError(
            f"{place}: address is for one agent, and each of its cars is one: remove the key"
        )
    return placement, {key: value for key, value in entry.items() if key not in common}


def _load_tables(
    entry: dict[str, Any], place: str, context: Context, earlier: int, files: list[SessionFile]
) -> Iterator[dict[str, Any]]:
    """The entry itself, or for `ev_sessions` an `ev` for each row. `earlier` loads precede it."""
    if entry.get("kind") != "ev_sessions":
        yield entry
        return
    from peakmesh_agent.timeseries.files.sessions import read_sessions

    spec = validate(EvSessions, entry, place)
    try:
        sessions = read_sessions(spec, context.base, context.horizon)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    if sessions.stays:
        check_count(earlier + len(sessions.stays), place, context)
    context.understood.append(sessions.understood)
    context.warnings += sessions.warnings
    file = SessionFile(spec, context.base, place, [stay.row for stay in sessions.stays])
    files.append(file)
    for stay in sessions.stays:
        yield {
            "name": file.car_name(stay.row),
            "kind": "ev",
            "arrival": stay.arrival,
            "departure": stay.departure,
            "energy_kwh": stay.energy_kwh,
            "power_max_kw": stay.power_max_kw,
        }
