"""A simulated charger for each one that a fleet file drives over OCPP."""

import asyncio
import ssl
from itertools import cycle
from pathlib import Path

from peakmesh.demo.chargers.charger import Charger
from peakmesh.demo.chargers.client import Client
from peakmesh.demo.chargers.outlet import Car, Outlet
from peakmesh.demo.chargers.quirks import MODELS, Quirks
from peakmesh.fleet.definition import Fleet
from peakmesh_agent.devices.base import DriverContext
from peakmesh_agent.devices.ocpp.settings import OcppDevice
from peakmesh_agent.loads.charger import Charger as ChargerLoad
from peakmesh_agent.loads.ev import Ev
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.transport.peers import split_address

_THIS_HOST = {"0.0.0.0": "127.0.0.1", "::": "[::1]"}


class CarPark:
    """Each outlet starts with a car. A simulated meter adds `power_kw` to the rest of its site."""

    def __init__(self, fleet: Fleet, path: Path, models: list[Quirks] | None = None) -> None:
        self.outlets: dict[str, Outlet] = {}  # By load.
        self.clients: dict[str, Client] = {}  # By the URL that each dials.
        boxes: dict[str, dict[int, Outlet]] = {}
        settings: dict[str, tuple[OcppDevice, DriverContext]] = {}
        for name, member in fleet.members.items():
            device, load = member.placement.device, member.load
            if not (isinstance(device, OcppDevice) and isinstance(load, ChargerLoad | Ev)):
                continue
            phases = len(member.placement.phases)
            volts = fleet.shared.wiring.volts(member.placement)
            amps = round(1000 * load.power_max_kw / volts / phases)
            outlet = self.outlets[name] = Outlet(
                max_amps=amps, phases=phases, volts=volts, car=Car()
            )
            url = _url(device)
            boxes.setdefault(url, {})[device.connector] = outlet
            settings[url] = device, DriverContext(config=path, place=f"{path}: load {name!r}")
        if not boxes:
            raise InputError(f"{path}: no load has a device with driver = 'ocpp': add one")
        speed = fleet.live.speed if fleet.live else 1
        for url, quirks in zip(boxes, cycle(models or MODELS.values())):
            device, context = settings[url]
            file = device.password_file
            self.clients[url] = Client(
                charger=Charger(boxes[url], quirks, speed),
                name=device.id,
                url=url,
                password=context.secret("password_file", file) if file else None,
                tls=_trusting(device, context),
            )

    @property
    def power_kw(self) -> float:
        return sum(outlet.power_kw for outlet in self.outlets.values())

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            for client in self.clients.values():
                group.create_task(client.run())


def _url(device: OcppDevice) -> str:
    host, port = split_address(device.listen)
    if host not in _THIS_HOST:
        return device.url
    return device.model_copy(update={"listen": f"{_THIS_HOST[host]}:{port}"}).url


def _trusting(device: OcppDevice, context: DriverContext) -> ssl.SSLContext | None:
    """The agent's own certificate, under whatever name it is dialled."""
    if not device.certificate_file:
        return None
    path = context.file("certificate_file", device.certificate_file)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        tls.load_verify_locations(path)
    except ssl.SSLError:
        raise InputError(f"{context.place}: {path} holds no certificate: give one as PEM") from None
    tls.check_hostname = False
    tls.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return tls
