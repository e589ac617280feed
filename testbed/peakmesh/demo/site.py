"""`python -m peakmesh.demo.site FLEET`: simulated OCPP chargers, and the meter that sees them."""

import argparse
import asyncio
import os
import random
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

from peakmesh.demo.chargers.car_park import CarPark
from peakmesh.demo.chargers.quirks import MODELS
from peakmesh.demo.sunspec_meter import SunSpecMeter
from peakmesh.deploy.layout import is_loopback
from peakmesh.fleet.definition import Fleet
from peakmesh.fleet.file import load_fleet
from peakmesh_agent.devices.modbus.settings import ModbusDevice
from peakmesh_agent.loads.fixed import Fixed
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.system.cli import exit_status, start_logging

_UNPLANNED_KW = 20
_NOISE_KW = 0.1  # A reading that never moves looks frozen.
_SHOW_EVERY_S = 2


class Site:
    """A building that draws the most that its fleet file expects, and a car at each charger."""

    def __init__(self, fleet: Fleet, park: CarPark, path: Path) -> None:
        self.park = park
        self.unplanned_kw = 0.0
        self._fleet = fleet
        self._meter_settings = _meter_settings(fleet, path)
        loads = [member.load for member in fleet.members.values()]
        self._building_kw = sum(
            float(load.power_kw.values.max()) for load in loads if isinstance(load, Fixed)
        )

    def phases_kw(self) -> list[float]:
        rest_kw = self._building_kw + self.unplanned_kw - random.uniform(0, _NOISE_KW)
        phases_kw = [rest_kw / 3] * 3
        for name, outlet in self.park.outlets.items():
            phases = self._fleet.members[name].placement.phases
            for phase in phases:
                phases_kw[phase - 1] += outlet.power_kw / len(phases)
        return phases_kw

    def switch_unplanned(self) -> None:
        self.unplanned_kw = 0 if self.unplanned_kw else _UNPLANNED_KW
        print(
            f"{time.strftime('%X')}  an unplanned load draws {self.unplanned_kw:g} kW", flush=True
        )

    def summary(self) -> str:
        each = " ".join(f"{outlet.power_kw:4.1f}" for outlet in self.park.outlets.values())
        return f"{time.strftime('%X')}  meter {sum(self.phases_kw()):5.1f} kW  chargers {each}"

    async def run(self) -> None:
        async with SunSpecMeter(self.phases_kw).serving(self._meter_settings):
            await self.park.run()


def _meter_settings(fleet: Fleet, path: Path) -> ModbusDevice:
    for member in fleet.members.values():
        device = member.placement.device
        is_main = member.load.kind == "meter" and member.placement.circuit is None
        if not (is_main and isinstance(device, ModbusDevice)):
            continue
        if device.preset == "sunspec" and is_loopback(device.host):
            return device
    raise InputError(
        f"{path}: there is no main meter to simulate: give its device driver = 'modbus', "
        "preset = 'sunspec' and host = '127.0.0.1'"
    )


async def _run(site: Site) -> None:
    task, loop = asyncio.current_task(), asyncio.get_running_loop()
    assert task is not None
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, task.cancel)
    loop.add_signal_handler(signal.SIGUSR1, site.switch_unplanned)

    def on_typing() -> None:
        if os.read(0, 4096):
            site.switch_unplanned()
        else:
            loop.remove_reader(0)

    with suppress(OSError):  # Its input is a file, or closed.
        loop.add_reader(0, on_typing)
    print(
        f"Enter, or kill -USR1 {os.getpid()}, switches an unplanned {_UNPLANNED_KW} kW on and off"
    )
    showing = asyncio.create_task(_show(site))
    with suppress(asyncio.CancelledError):
        await site.run()
    showing.cancel()


async def _show(site: Site) -> None:
    while True:
        print(site.summary(), flush=True)
        await asyncio.sleep(_SHOW_EVERY_S)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m peakmesh.demo.site",
        description="Simulate a fleet's OCPP chargers, with cars, and its SunSpec meter.",
    )
    parser.add_argument("fleet", type=Path, help="as from `peakmesh init --site car-park`")
    parser.add_argument("--model", choices=MODELS, help="of all chargers; by default they differ")
    options = parser.parse_args(arguments)
    start_logging()

    def run() -> int:
        fleet = load_fleet(options.fleet)
        park = CarPark(fleet, options.fleet, [MODELS[options.model]] if options.model else None)
        asyncio.run(_run(Site(fleet, park, options.fleet)))
        return 0

    return exit_status("site", run)


if __name__ == "__main__":
    sys.exit(main())
