"""OCPP drivers and simulated chargers on loopback, with every frame checked against its schema."""

import asyncio
import json
import logging
import time
from contextlib import asynccontextmanager
from decimal import Decimal
from functools import cache
from importlib.resources import files

from jsonschema import Draft4Validator

from peakmesh import load_fleet
from peakmesh.demo.chargers.car_park import CarPark
from peakmesh.demo.chargers.outlet import Car
from peakmesh.fleet.live_checks import controller_of
from peakmesh_agent.control.regulation.bidder import Command
from peakmesh_agent.devices.base import DriverContext
from peakmesh_agent.devices.link import DeviceLink
from peakmesh_agent.devices.ocpp.driver import OcppDriver
from support.fleets import fleet
from support.provisioned_site import free_ports

PASSWORD = "0123456789abcdef0123456789abcdef"
SPEED = 4
KW_PER_AMP = 0.69


def ocpp_charger(name, port, **device):
    login = {"listen": f"127.0.0.1:{port}", "id": name, "password_file": "password"}
    device = {"driver": "ocpp"} | login | device
    return {"name": name, "kind": "charger", "power_max_kw": 11, "device": device}


@cache
def _validator(name):
    text = (files("ocpp") / f"v16/schemas/{name}.json").read_text("utf-8-sig")
    return Draft4Validator(json.loads(text, parse_float=Decimal))


class Frames(list):
    """Give its `append` to a client."""

    def calls(self, action):
        return [frame[3] for frame in self if frame[0] == 2 and frame[2] == action]

    def check(self):
        actions = {frame[1]: frame[2] for frame in self if frame[0] == 2}
        for frame in self:
            if frame[0] != 4:
                schema = frame[2] if frame[0] == 2 else f"{actions[frame[1]]}Response"
                _validator(schema).validate(json.loads(json.dumps(frame[-1]), parse_float=Decimal))


class FastClock:
    speed = SPEED

    def now(self):
        return SPEED * time.monotonic()


class Bench:
    """Each load has its driver. The test stands in for the rest of its agent, with `order`."""

    def __init__(self, folder, models, devices=None, keys=None):
        self.port = free_ports(1)
        (folder / "password").write_text(f"{PASSWORD}\n")
        devices = devices or {name: {} for name in models}
        loads = [
            ocpp_charger(name, self.port, **device) | (keys or {})
            for name, device in devices.items()
        ]
        self.fleet = load_fleet(fleet(*loads, live={"speed": SPEED}))
        self.park = CarPark(self.fleet, folder / "fleet.toml", list(models.values()))
        self.clients = {client.name: client for client in self.park.clients.values()}
        self.frames = Frames()
        self.links, self.bidders, self.drivers, self.orders, self.tasks = {}, {}, {}, {}, {}
        self.readings = {name: {} for name in devices}
        self._context = DriverContext(config=folder / "agent.toml", place="agent.toml")
        for client in self.clients.values():
            client.on_frame, client.redial_s = self.frames.append, 0.2
        for name, outlet in self.park.outlets.items():
            outlet.car = Car(starts_after_s=2, follows_after_s=1)
            self.make_driver(name)

    def make_driver(self, name):
        controller = controller_of(self.fleet, self.fleet.live, name)
        link = DeviceLink(controller, FastClock(), logging.getLogger(name), 900, lambda: None)
        link.observe = lambda key, value: self.readings[name].update({key: value}) or True
        self.links[name], self.bidders[name] = link, controller.bidder
        device = self.fleet.members[name].placement.device
        self.drivers[name] = OcppDriver(link, device, self._context)

    def start(self, name):
        self.tasks[name] = self._group.create_task(self.drivers[name].run())

    async def kill(self, name):
        self.tasks[name].cancel()
        await asyncio.wait([self.tasks[name]])

    def order(self, name, amps, fallback_amps=6):
        """It is renewed until the next."""
        self.orders[name] = amps, fallback_amps

    def offered(self, name):
        return round(self.park.outlets[name].offered_amps, 1)

    @asynccontextmanager
    async def running(self, *, drivers=True, chargers=True):
        async with asyncio.TaskGroup() as self._group:
            others = [self._group.create_task(self._renew())]
            for name in self.drivers if drivers else ():
                self.start(name)
            if chargers:
                others.append(self._group.create_task(self.park.run()))
            yield self
            for task in (*others, *self.tasks.values()):
                task.cancel()
        self.frames.check()

    async def _renew(self):
        while True:
            for name, (amps, fallback_amps) in self.orders.items():
                link, bidder = self.links[name], self.bidders[name]
                power_kw, fallback_kw = (a and a * link.kw_per_amp for a in (amps, fallback_amps))
                bidder.share_kw = fallback_kw
                bidder.command = Command(power_kw, link.clock.now() + 20, fallback_kw)
                link.announce()
            await asyncio.sleep(0.2)
