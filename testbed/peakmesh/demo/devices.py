"""`python -m peakmesh.live_demo.devices FLEET --broker HOST:PORT`: a fleet's devices, simulated.

Each speaks as its `[load.device]` says that it does.
"""

import argparse
import asyncio
import json
import logging
import math
import re
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from string import Template
from typing import Any
from uuid import uuid4

import aiomqtt

from peakmesh.demo.physics import Oven, appliance_for
from peakmesh.fleet.definition import Fleet, Member
from peakmesh.fleet.file import load_fleet
from peakmesh_agent.config.device import Mqtt
from peakmesh_agent.devices.base import stop_if_cancelled
from peakmesh_agent.devices.mqtt.broker import Broker
from peakmesh_agent.devices.mqtt.settings import MqttDevice, SignalSource
from peakmesh_agent.devices.mqtt.topics import Topics
from peakmesh_agent.devices.readings import steps
from peakmesh_agent.loads.meter import Meter
from peakmesh_agent.runtime.clock import Clock
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.system.cli import exit_status, start_logging
from peakmesh_protocol.transport.peers import split_address

_START_S = 60
_STEPS_PER_SLOT = 60
_STEPS_PER_REPORT = 2  # The meter reports every step.


class Gadget:
    """An appliance, and its side of the conversation."""

    def __init__(self, member: Member, mqtt: Mqtt, home: Horizon, idle_until_s: float) -> None:
        device = member.placement.device
        self._device = device if isinstance(device, MqttDevice) else MqttDevice()
        self.appliance = appliance_for(member.load, home)
        self.topics = Topics(member.load.name, mqtt, self._device)
        self.is_meter = isinstance(member.load, Meter)
        self._order_kw: float | None = 0
        self._expires_s = idle_until_s
        self._fallback_kw: float | None = None

    def order_kw(self, now_s: float) -> float | None:
        return self._order_kw if now_s < self._expires_s else self._fallback_kw

    def obey(self, text: str, now_s: float) -> None:
        """Raises ValueError, KeyError or TypeError for what is no command."""
        command, order_kw = self._device.command, None
        fields: dict[str, Any] = {}
        if command.payload is None:
            fields = json.loads(text)
            order_kw = None if fields["power_kw"] is None else float(fields["power_kw"])
        elif text != command.payload_release:
            if off := _match(command.payload_off, text):
                fields, order_kw = off.groupdict(), 0
            elif on := _match(command.payload, text):
                fields = on.groupdict()
                order_kw = float(fields["value"]) / command.scale if "value" in fields else math.inf
            else:
                raise ValueError(text)
        elif self._device.relay and text in (command.payload, command.payload_off):
            order_kw = math.inf if text == command.payload else 0
        fallback_kw = fields.get("fallback_kw")
        if "fallback" in fields:
            fallback_kw = float(fields["fallback"]) / command.scale
        self._fallback_kw = None if fallback_kw is None else float(fallback_kw)
        self._expires_s = now_s + float(fields.get("expires_in_s") or math.inf)
        self._order_kw = self._fallback_kw if order_kw is None else order_kw

    def reports(self, readings: dict[str, float], now_s: float) -> dict[str, str]:
        """Payloads by topic."""
        documents: dict[str, Any] = {}
        for key, value in readings.items():
            reading, topic = self._device.read.get(key, SignalSource()), self.topics.of(key)
            raw: float | str = round((value - reading.offset) / reading.scale, 3)
            if reading.on:
                raw = (reading.on if value else reading.off)[0]
            _put(documents.setdefault(topic, {}), reading.path or [key], raw)
            _put(documents[topic], self._device.time_path, round(now_s))
        return {topic: json.dumps(document) for topic, document in documents.items()}


class Street:
    def __init__(self, fleet: Fleet, mqtt: Mqtt, path: Path, oven_kw: float = 0) -> None:
        if fleet.live is None:
            raise InputError(f"{path}: there is no [live] table, so no agent would listen: add it")
        home = fleet.shared.horizon
        self.clock, self._slot_s = Clock(fleet.live, home), home.slot_minutes * 60
        # Devices wait for their agents to start, or that rush would be the month's billed peak.
        idle_until_s = self.clock.now() + _START_S * self.clock.speed
        self.gadgets = {n: Gadget(m, mqtt, home, idle_until_s) for n, m in fleet.members.items()}
        self.on_step: Callable[[float, float, float], None] | None = None  # Time, hours, total kW.
        self.oven = Oven(oven_kw)
        self._behind = {
            meter: [
                name
                for name, member in fleet.members.items()
                if circuit in (None, *fleet.shared.wiring.path(member.placement.circuit))
            ]
            for meter, circuit in _metered_circuits(fleet).items()
        }
        self._site_meters = {m for m, circuit in _metered_circuits(fleet).items() if not circuit}
        self._broker = Broker(mqtt, path, logging.getLogger("peakmesh.devices"))

    async def run(self) -> None:
        await self._broker.stay_connected(self._session)

    async def _session(self) -> None:
        async with self._broker.client(uuid4().hex[:23]) as client, asyncio.TaskGroup() as group:
            group.create_task(self._listen(client))
            group.create_task(self._live(client))

    async def _listen(self, client: aiomqtt.Client) -> None:
        by_topic = {gadget.topics.command: gadget for gadget in self.gadgets.values()}
        await client.subscribe([(topic, 0) for topic in by_topic])
        stop_if_cancelled()
        async for message in client.messages:
            with suppress(ValueError, KeyError, TypeError):
                by_topic[message.topic.value].obey(message.payload.decode(), self.clock.now())

    async def _live(self, client: aiomqtt.Client) -> None:
        step_s, count = self._slot_s / _STEPS_PER_SLOT, 0
        last_s = self.clock.now() - step_s
        while True:
            now_s = self.clock.now()
            hours = min(max(now_s - last_s, 1e-3), self._slot_s) / 3600  # The clock may jump.
            last_s = now_s
            drawn_kw = {
                name: gadget.appliance.run(now_s, hours, gadget.order_kw(now_s))
                for name, gadget in self.gadgets.items()
            }
            for meter in self._site_meters:
                drawn_kw[meter] += self.oven.power_kw(now_s)
            if self.on_step:
                self.on_step(now_s, hours, sum(drawn_kw.values()))
            for name, gadget in self.gadgets.items():
                finish_by_s = gadget.appliance.new_finish_by_s()
                if finish_by_s:
                    await client.publish(gadget.topics.finish_by, round(finish_by_s))
                readings: dict[str, float]
                if gadget.is_meter:
                    readings = {"power_kw": sum(drawn_kw[each] for each in self._behind[name])}
                elif gadget.appliance.is_controlled and count % _STEPS_PER_REPORT == 0:
                    readings = gadget.appliance.readings() | {"power_kw": drawn_kw[name]}
                else:
                    continue
                for topic, payload in gadget.reports(readings, now_s).items():
                    await client.publish(topic, payload)
            count += 1
            stop_if_cancelled()
            await self.clock.sleep_until(now_s + step_s)


def _metered_circuits(fleet: Fleet) -> dict[str, str | None]:
    meters = {name: each for name, each in fleet.members.items() if isinstance(each.load, Meter)}
    return {name: meter.placement.circuit for name, meter in meters.items()}


def _match(template: str | None, text: str) -> re.Match[str] | None:
    if template is None:
        return None
    pattern = re.escape(Template(template).substitute(value="\0", expires_in_s="\1", fallback="\2"))
    for mark, name in [("\0", "value"), ("\1", "expires_in_s"), ("\2", "fallback")]:
        pattern = pattern.replace(mark, rf"(?P<{name}>[-\d.]+)", 1).replace(mark, r"[-\d.]+")
    return re.fullmatch(pattern, text)


def _put(document: dict[str, Any], path: str | list[str], value: object) -> None:
    *outer, last = steps(path)
    for step in outer:
        document = document.setdefault(step, {})
    document[last] = value


async def _serve(street: Street) -> None:
    task = asyncio.create_task(street.run())
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, task.cancel)
    with suppress(asyncio.CancelledError):
        await task


def _run(path: Path, broker: str | None) -> int:
    fleet = load_fleet(path)
    mqtt = fleet.mqtt or Mqtt()
    if broker is not None:
        try:
            host, port = split_address(broker)
            mqtt = Mqtt.model_validate(mqtt.model_dump() | {"host": host, "port": port})
        except ValueError:
            raise InputError(f"--broker is {broker!r:.80}: write it as 127.0.0.1:1883") from None
    asyncio.run(_serve(Street(fleet, mqtt, path)))
    return 0


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m peakmesh.live_demo.devices", description="Simulate a fleet's devices."
    )
    parser.add_argument("fleet", type=Path, help="a fleet file with a [live] table")
    parser.add_argument("--broker", metavar="HOST:PORT", help="in place of the file's [mqtt]")
    options = parser.parse_args(arguments)
    start_logging()
    return exit_status("devices", lambda: _run(options.fleet, options.broker))


if __name__ == "__main__":
    sys.exit(main())
