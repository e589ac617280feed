"""How soon the fast loop answers a reading, and what it costs between plans."""

import asyncio
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from statistics import median

import aiomqtt

import peakmesh
from peakmesh.demo.broker import demo_broker
from peakmesh.demo.live import free_ports
from peakmesh.deploy.device_access import DeviceAccess
from peakmesh.deploy.folders import provision
from peakmesh.deploy.layout import ProvisionOptions, lay_out
from peakmesh.fleet.live_checks import controller_of
from peakmesh.simulation.live_simulator import LiveSimulator

_READING_S = 2
_READINGS = 30
_SHARE_KW = 5  # Of the limit, for each car. The oven takes 2 kW from each.


def _car_park(cars: int, port: int = 1883) -> peakmesh.Fleet:
    """Its slots are a day long, so no plan is made while it is measured."""
    start = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
    car = {"kind": "ev", "power_max_kw": 11, "energy_kwh": 1000, "arrival": start}
    car["departure"] = start + timedelta(days=2)
    return peakmesh.load_fleet(
        {
            "horizon": {"start": start, "slot_minutes": 1440, "slots": 2},
            "tariff": {"site_limit_kw": _SHARE_KW * cars},
            "live": {},
            "mqtt": {"host": "127.0.0.1", "port": port, "discovery": False},
            "load": [
                {"name": "meter", "kind": "meter", "max_kw": 1e5},
                *({"name": f"car-{number}"} | car for number in range(cars)),
            ],
        }
    )


def _simulated_s(cars: int, link_s: float) -> float:
    fleet = _car_park(cars)
    assert fleet.live is not None
    agents = LiveSimulator(fleet.neighbours, fleet.shared.horizon.start_utc.timestamp(), link_s)
    for name in fleet.names:
        agents.start(name, controller_of(fleet, fleet.live, name))
    bidders = {name: each.bidder for name, each in agents.controllers.items() if each.bidder}

    def read(rest_kw: float) -> None:
        drawn_kw = sum(bidder.draw_kw(agents.now_s) for bidder in bidders.values())
        agents.observe("meter", "power_kw", rest_kw + drawn_kw)
        agents.run(agents.now_s + _READING_S)

    for number in range(9):
        read(0.01 * number)
    read_s, cut_s = agents.now_s, {}

    def note_cut(name: str) -> None:
        if name in bidders and bidders[name].draw_kw(agents.now_s) < _SHARE_KW - 1:
            cut_s.setdefault(name, agents.now_s)

    agents.on_turn = note_cut
    read(2 * cars)
    assert len(cut_s) == cars
    return max(cut_s.values()) - read_s


def _cpu_s(process: subprocess.Popen[bytes]) -> float:
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


async def _play(port: int, agents: dict[str, subprocess.Popen[bytes]]) -> list[str]:
    cars = [name for name in agents if name != "meter"]
    told_kw: dict[str, float] = {}
    cut_s: dict[str, float] = {}

    async def listen() -> None:
        async for message in client.messages:
            name, power_kw = (
                message.topic.value.split("/")[1],
                json.loads(message.payload)["power_kw"],
            )
            if power_kw < told_kw.get(name, 0) - 1:
                cut_s[name] = time.monotonic()
            told_kw[name] = power_kw

    async def read(rest_kw: float) -> float:
        """Returns when the meter's reading was sent."""
        for name, power_kw in list(told_kw.items()):
            await client.publish(f"peakmesh/{name}/state", json.dumps({"power_kw": power_kw}))
        await asyncio.sleep(_READING_S / 2)
        sent_s = time.monotonic()
        await client.publish("peakmesh/meter/state", rest_kw + sum(told_kw.values()))
        await asyncio.sleep(_READING_S / 2)
        return sent_s

    async with aiomqtt.Client("127.0.0.1", port) as client, asyncio.TaskGroup() as group:
        await client.subscribe([(f"peakmesh/{name}/set", 0) for name in cars])
        listening = group.create_task(listen())
        async with asyncio.timeout(300):
            while len(told_kw) < len(cars) or min(told_kw.values()) < _SHARE_KW - 0.5:
                await read(time.monotonic() % 0.1)
        started_s, before_s = time.monotonic(), {n: _cpu_s(each) for n, each in agents.items()}
        waits_s = []
        for number in range(_READINGS):
            baking = number % 10 == 9
            cut_s.clear()
            sent_s = await read(0.01 * number + 2 * len(cars) * baking)
            if baking:
                assert len(cut_s) == len(cars)
                waits_s.append(max(cut_s.values()) - sent_s)
        lasted_s = time.monotonic() - started_s
        shares = {n: 100 * (_cpu_s(each) - before_s[n]) / lasted_s for n, each in agents.items()}
        listening.cancel()
    return [
        f"{len(agents)} real processes, from a reading to the last command: median "
        f"{median(waits_s):.3f} s, longest {max(waits_s):.3f} s, of {len(waits_s)} ovens",
        f"with a reading every {_READING_S} s, in % of a core: the median agent "
        f"{median(shares.values()):.2f}, the busiest {max(shares.values()):.2f}",
    ]


async def _real(cars: int, folder: Path) -> list[str]:
    async with demo_broker() as port:
        fleet = _car_park(cars, port)
        layout = lay_out(fleet, ProvisionOptions(loopback=free_ports(cars + 2)))
        provision(fleet, layout, DeviceAccess(fleet, layout, folder), folder)
        command = [sys.executable, "-m", "peakmesh_agent.cli"]
        agents = {
            name: subprocess.Popen(
                [*command, folder / name / "agent.toml"], stderr=subprocess.DEVNULL
            )
            for name in fleet.names
        }
        try:
            return await _play(port, agents)
        finally:
            for agent in agents.values():
                agent.kill()
                agent.wait()


def holding() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        yield from asyncio.run(_real(23, Path(folder)))
    yield f"1,000 simulated loads at 20 ms a link: {_simulated_s(999, 0.02):.2f} s"
