"""Whole agents, a meter and simulated chargers under one limit, on a fast clock."""

import asyncio
import time

import pytest
from websockets import InvalidStatus
from websockets.asyncio.client import connect

from peakmesh import load_fleet
from peakmesh.demo.chargers.car_park import CarPark
from peakmesh_agent.devices.base import DriverContext
from peakmesh_agent.devices.ocpp.driver import OcppDriver
from peakmesh_agent.monitoring.metrics import exposition
from peakmesh_agent.runtime.live import LiveAgent
from support.fleets import fleet
from support.loopback import on_loopback, until
from support.ocpp_bench import PASSWORD, SPEED, Frames, ocpp_charger
from support.provisioned_site import free_ports

LIMIT_KW = 50


@on_loopback
async def test_six_chargers_make_room_for_an_oven_and_keep_the_limit_when_all_agents_die(net):
    port = free_ports(1)
    hungry = {"energy_kwh": 60, "stay_hours": 2}
    table = fleet(
        {"name": "meter", "kind": "meter", "power_kw": 10},
        *(ocpp_charger(f"bay-{number}", port) | hungry for number in range(6)),
        tariff={"site_limit_kw": LIMIT_KW},
        live={"speed": SPEED, "origin_s": time.time(), "window_slots": 8},
    )
    (net.folder / "password").write_text(PASSWORD)
    context = DriverContext(config=net.folder / "fleet.toml", place="fleet.toml")
    site = load_fleet(table)
    park, frames = CarPark(site, context.config), Frames()
    for client in park.clients.values():
        client.on_frame = frames.append
    runtimes = {name: net.runtime(table, name) for name in site.names}
    for name, runtime in runtimes.items():
        runtime.rewire([net.peers[other] for other in site.neighbours[name]], site.names)
    agents = {name: LiveAgent(each, site.live) for name, each in runtimes.items()}
    rest_kw = 10

    async def meter():
        while True:
            agents["meter"].link.observe("power_kw", rest_kw + park.power_kw)
            await asyncio.sleep(2 / SPEED)

    async with asyncio.TaskGroup() as group:
        chargers = group.create_task(park.run())
        work = [meter(), *(agent.run() for agent in agents.values())]
        work += [
            OcppDriver(agents[name].link, runtimes[name].config.device, context).run()
            for name in park.outlets
        ]
        tasks = [group.create_task(each) for each in work]
        await until(lambda: 35 < park.power_kw <= LIMIT_KW - rest_kw)
        rest_kw = 30
        await until(lambda: 12 < park.power_kw <= LIMIT_KW - rest_kw)
        await until(lambda: sum(each.link.fallback_kw or 0 for each in agents.values()) <= 20.01)
        rest_kw = 10
        await until(lambda: park.power_kw > 30)
        with pytest.raises(InvalidStatus):
            await connect(f"ws://127.0.0.1:{port}/bay-0", proxy=None)
        for task in tasks:
            task.cancel()
        await until(lambda: 0 < park.power_kw <= LIMIT_KW - 30)  # The oven may come back.
        chargers.cancel()
    frames.check()
    metrics = exposition(runtimes["bay-0"], agents["bay-0"], healthy=True).decode()
    assert 'peakmesh_device_faults_total{agent="bay-0",reason="bad_password"} 1.0' in metrics
