"""Checks a `[device]` against its load, and builds the cycler that it calls for."""

from collections.abc import Collection

from peakmesh_agent.config.device import Device
from peakmesh_agent.config.tables import suggest
from peakmesh_agent.devices.mqtt.topics import Topics
from peakmesh_agent.devices.switching import Cycler
from peakmesh_agent.loads.base import Load, Model
from peakmesh_agent.loads.ev import Ev
from peakmesh_protocol.errors import InputError


def check_signals(device: Device, signals: Collection[str], topics: Topics, place: str) -> None:
    for unknown in device.read.keys() - {*signals}:
        fix = suggest(unknown, signals, "signals") if signals else "it reads nothing, so remove it"
        raise InputError(f"{place}: read: this load has no signal {unknown!r:.60}: {fix}")
    for signal in signals:
        if topics.of(signal) in (topics.command, topics.status, topics.opt_out):
            raise InputError(
                f"{place}: {signal} would be read from the agent's own topic "
                f"{topics.of(signal)!r}: give the topic on which the device reports"
            )


def cycler_for(device: Device, load: Load, model: Model, place: str) -> Cycler | None:
    if not (device.relay or device.min_power_kw):
        return None
    # A car's model knows only the stay in its config, which may be long past.
    max_kw = load.power_max_kw if isinstance(load, Ev) else model.largest_kw()
    if (model.program.draw_kw < 0).any():
        raise InputError(
            f"{place}: this load can also give power back, so it cannot be run as on-time: "
            "remove relay and min_power_kw"
        )
    if device.min_power_kw > max_kw or not max_kw:
        raise InputError(
            f"{place}: the load draws at most {max_kw:g} kW, and cannot be switched at "
            f"{device.min_power_kw or max_kw:g} kW: check that both are in kW"
        )
    return Cycler(
        min_kw=device.min_power_kw or max_kw,
        max_kw=max_kw,
        min_run_s=device.min_run_s,
        min_rest_s=device.min_rest_s,
    )
