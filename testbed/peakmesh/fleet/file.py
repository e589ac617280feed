"""A fleet file, read and checked in full before anything runs."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field

from peakmesh_agent.config.device import Device, Mqtt
from peakmesh_agent.config.live import Live
from peakmesh_agent.config.solver import Solver
from peakmesh_agent.config.tables import check_format, check_keys, read_toml, validate
from peakmesh_agent.config.tariff import Tariff
from peakmesh_agent.control.controller import RecedingHorizonController, check_can_run_live
from peakmesh_agent.devices.mqtt.topics import Topics
from peakmesh_agent.devices.wiring import check_signals, cycler_for
from peakmesh_agent.loads.base import Load, Model
from peakmesh_agent.loads.kinds import find_kind, read_load
from peakmesh_agent.loads.plausible import doubt_units
from peakmesh_agent.negotiation.shared_settings import SharedSettings
from peakmesh_agent.runtime.config import read_shared_settings
from peakmesh_agent.timeseries.files.spec import SessionTable
from peakmesh_agent.timeseries.series import Context
from peakmesh_coordinator.graphs import Neighbours, Topology
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.transport.peers import Address
from peakmesh_protocol.types import MAX_LOADS, Name, Strict

MAX_LOAD_SLOTS = 20_000_000
_MAX_FLEET_KW = 1e8  # Fleet-wide sums are exact up to 300 times this.
_IMPLAUSIBLE = 300  # Times the size of a usual load. Watts for kilowatts make 1000.
_TABLES = ("format", "horizon", "topology", "solver", "tariff", "load", "live", "mqtt")
_SHARED: dict[str, type[Strict]] = {"tariff": Tariff, "solver": Solver, "live": Live}


class EvSessions(SessionTable):
    """Makes an `ev` load, called `<name>-<row>`, of each row of a table of charging sessions."""

    name: Name
    kind: Literal["ev_sessions"]


class Placement(Strict):
    """The keys of a `[[load]]` that concern its deployment, whatever its kind."""

    address: Address | None = Field(None, description="Where its agent is reached, as host:port")
    device: Device | None = None
    observe: bool = Field(True, description="Whether its agent reports to `peakmesh watch`")


@dataclass(frozen=True)
class Member:
    load: Load
    model: Model
    placement: Placement


@dataclass(frozen=True, repr=False)
class Fleet:
    """Made by `load_fleet`. Only `names`, `neighbours` and `warnings` are public."""

    title: str
    shared: SharedSettings
    members: dict[str, Member]
    neighbours: Neighbours
    topology: Topology
    live: Live | None = None
    mqtt: Mqtt | None = None
    understood: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return list(self.members)

    def with_solver(self, **changes: Any) -> "Fleet":
        """A change to None keeps the file's value."""
        table = self.shared.solver.model_dump() | {
            k: v for k, v in changes.items() if v is not None
        }
        return replace(self, shared=replace(self.shared, solver=validate(Solver, table, "options")))


def load_fleet(source: str | os.PathLike[str] | Mapping[str, Any]) -> Fleet:
    """Reads a fleet file, or a dict of the same shape. Raises InputError."""
    if isinstance(source, Mapping):
        table, place, title, base = dict(source), "fleet", "fleet", Path()
    else:
        path = Path(source)
        table, place, title, base = read_toml(path), str(path), path.stem, path.parent
    check_format(table, place)
    check_keys(table, _TABLES, place)
    shared, context = read_shared_settings(table, place, base)
    _label_remarks(context, "[tariff]", (0, 0))
    topology = validate(Topology, table.get("topology", {}), f"{place}: [topology]")
    members = _read_members(table.get("load"), place, context)
    _check_meters(members, place)
    try:
        neighbours = topology.connect(list(members))
    except ValueError as error:
        raise InputError(f"{place}: [topology]: {error}") from None
    fleet = Fleet(
        title,
        replace(shared, roster=tuple(members)),
        members,
        neighbours,
        topology,
        validate(Live, table["live"], f"{place}: [live]") if "live" in table else None,
        validate(Mqtt, table["mqtt"], f"{place}: [mqtt]") if "mqtt" in table else None,
        context.understood,
        context.warnings + _check_sizes(members, shared.tariff, place),
    )
    if fleet.live:
        _check_live(fleet, fleet.live, place)
    return fleet


def _read_members(entries: object, place: str, context: Context) -> dict[str, Member]:
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"{place}: no loads: begin each with [[load]], in double brackets")
    _check_count(len(entries), place, context)
    members: dict[str, Member] = {}
    folded = {"slot_start": "the first column of schedule.csv"}
    for number, entry in enumerate(entries, 1):
        name = entry.get("name")
        label = f"load {name!r:.70}" if isinstance(name, str) else f"load number {number}"
        here, before = f"{place}: {label}", (len(context.understood), len(context.warnings))
        placement, keys = _split(entry, here)
        for table in _expand(keys, here, context, len(members)):
            load, model = read_load(table, here, context)
            if (twin := folded.get(load.name.lower())) is not None:
                raise InputError(
                    f"{here}: the name {load.name!r} is already taken by {twin}: "
                    "give each load its own, differing in more than letter case"
                )
            folded[load.name.lower()] = f"the earlier load {load.name!r}"
            members[load.name] = Member(load, model, placement)
        _label_remarks(context, label, before)
    _check_count(len(members), place, context)
    return members


def _split(entry: dict[str, Any], place: str) -> tuple[Placement, dict[str, Any]]:
    """The keys that every kind has for its deployment, and the rest."""
    common, kind = Placement.model_fields, entry.get("kind")
    own = (EvSessions if kind == "ev_sessions" else find_kind(kind, place)).model_fields
    strange = [key for key in entry if key not in own and key not in common]
    for table, model in _SHARED.items():
        if astray := [key for key in strange if key in model.model_fields]:
            raise InputError(f"{place}: {astray[0]} is no key of a load: move it under [{table}]")
    # The kind reports any other strange key, but it does not know these to suggest them.
    near = {key: None for key in strange if get_close_matches(str(key), common, 1, 0.75)}
    check_keys(near, [*own, *common], place)
    placement = validate(Placement, {k: v for k, v in entry.items() if k in common}, place)
    if kind == "ev_sessions" and placement.address:
        raise InputError(
            f"{place}: address is for one agent, and each of its cars is one: remove the key"
        )
    return placement, {key: value for key, value in entry.items() if key not in common}


def _expand(
    entry: dict[str, Any], place: str, context: Context, earlier: int
) -> Iterator[dict[str, Any]]:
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
        _check_count(earlier + len(sessions.stays), place, context)
    context.understood.append(sessions.understood)
    context.warnings += sessions.warnings
    for stay in sessions.stays:
        keys = ("arrival", "departure", "energy_kwh", "power_max_kw")
        yield {"name": f"{spec.name}-{stay.row}", "kind": "ev"} | {
            k: getattr(stay, k) for k in keys
        }


def _label_remarks(context: Context, label: str, before: tuple[int, int]) -> None:
    for remarks, old in zip((context.understood, context.warnings), before, strict=True):
        remarks[old:] = [f"{label}: {remark}" for remark in remarks[old:]]


def _check_count(count: int, place: str, context: Context) -> None:
    most = min(MAX_LOADS, MAX_LOAD_SLOTS // context.horizon.slots)
    if not count:
        raise InputError(f"{place}: no loads in the horizon: add a [[load]], or check the dates")
    if count > most:
        raise InputError(
            f"{place}: {count} loads, and the limit at {context.horizon.slots} slots is {most}: "
            "split the fleet, or use fewer slots"
        )


def _check_meters(members: dict[str, Member], place: str) -> None:
    meters = [name for name, member in members.items() if member.load.kind == "meter"]
    if len(meters) > 1:
        raise InputError(
            f"{place}: load {meters[1]!r}: kind is 'meter', and so is that of {meters[0]!r}, but a "
            "fleet has one connection to meter: give the other kind = 'fixed'"
        )


def _check_live(fleet: Fleet, live: Live, place: str) -> None:
    """What each agent would refuse at its start, when it is already on its host."""
    live.lead(fleet.shared.horizon, f"{place}: [live]")
    for name, member in fleet.members.items():
        check_can_run_live(member.load, here := f"{place}: load {name!r}")
        if fleet.mqtt and (device := member.placement.device):
            signals = RecedingHorizonController(member.load, fleet.shared, live).estimator.signals
            check_signals(device, signals, Topics(name, fleet.mqtt, device), f"{here}: device")
            cycler_for(device, member.load, member.model, f"{here}: device")


def _check_sizes(members: dict[str, Member], tariff: Tariff | None, place: str) -> list[str]:
    """Returns the warnings about units."""
    sizes = np.array([member.model.largest_kw() for member in members.values()])
    if sizes.sum() > _MAX_FLEET_KW:
        raise InputError(
            f"{place}: the loads add up to {sizes.sum():g} kW, and the limit is "
            f"{_MAX_FLEET_KW:g}: check that powers are in kW"
        )
    usual_kw = float(np.quantile(sizes[sizes > 0], 0.5, method="lower")) if sizes.any() else 0
    fix, warnings = "check the units, and divide by 1000 if it is in W", []
    for (name, member), size in zip(members.items(), sizes.tolist(), strict=True):
        doubts = doubt_units(member.load)
        if not doubts and size > max(_IMPLAUSIBLE * usual_kw, 100):
            doubts = [
                f"its power reaches {size:g} kW, among loads of about {usual_kw:.3g} kW: {fix}"
            ]
        warnings += [f"load {name!r}: {doubt}" for doubt in doubts]
    if tariff is not None:
        limit_kw = tariff.site_limit_kw.values.min() if tariff.site_limit_kw else 0
        warnings += [
            f"[tariff]: {key} is {value:g}, and all loads together reach {sizes.sum():g} kW: {fix}"
            for key, value in [
                ("site_limit_kw", limit_kw),
                ("billed_peak_kw", tariff.billed_peak_kw),
            ]
            if value > max(100 * sizes.sum(), 1000)
        ]
    return warnings
