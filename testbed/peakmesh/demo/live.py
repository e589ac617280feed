"""`peakmesh demo --live`: the broker and the devices here, the agents and the page as children."""

import asyncio
import random
import signal
import socket
import sys
import tempfile
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from peakmesh.demo import tether
from peakmesh.demo.broker import demo_broker
from peakmesh.demo.devices import Street
from peakmesh.demo.physics import Oven
from peakmesh.deploy.device_access import DeviceAccess
from peakmesh.deploy.folders import provision
from peakmesh.deploy.layout import ProvisionOptions, lay_out
from peakmesh.deploy.names import OBSERVER
from peakmesh.fleet.definition import Fleet
from peakmesh.fleet.file import load_fleet
from peakmesh_agent.config.device import Mqtt
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_protocol.errors import InputError, RunError

_GATEWAYS = 2
_OVEN_KW = 6
_PORTS = range(20000, 32000)  # Below those that a system lends to outgoing connections.


def run_live(path: Path, bind: str) -> int:
    """Until a signal stops it."""
    fleet = load_fleet(path)
    with (
        tempfile.TemporaryDirectory(prefix="peakmesh-") as folder,
        suppress(asyncio.CancelledError),
    ):
        try:
            asyncio.run(_show(fleet, path, Path(folder), bind))
        except* BrokenPipeError:  # As with `| head`, which the command ends quietly on.
            raise BrokenPipeError from None
    print("stopped")
    return 0


async def _show(fleet: Fleet, path: Path, folder: Path, bind: str) -> None:
    task = asyncio.current_task()
    assert task is not None and fleet.live is not None
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, task.cancel)
    async with AsyncExitStack() as stack:
        mqtt = Mqtt(host="127.0.0.1", port=await stack.enter_async_context(demo_broker()))
        live = fleet.live.model_copy(update={"origin_s": time.time()})
        fleet = replace(fleet, live=live, mqtt=mqtt)
        layout = lay_out(fleet, ProvisionOptions(loopback=free_ports(len(fleet.names) + 1)))
        provision(fleet, layout, DeviceAccess(fleet, layout, path.parent), folder)
        street = Street(fleet, mqtt, path, _OVEN_KW)
        street.on_step = _SlotPrinter(fleet.shared.horizon, street.oven).add
        print(
            f"{len(fleet.names)} agents in {_GATEWAYS} gateway processes, at {live.speed:g} times "
            f"real speed. MQTT is at {mqtt.host}:{mqtt.port}. Ctrl-C stops everything.",
            flush=True,
        )
        observer = folder / OBSERVER / "observer.toml"
        commands: dict[str, list[str | Path]] = {
            "the page": ["peakmesh", "watch", observer, f"--bind={bind}"]
        }
        for index in range(_GATEWAYS):
            configs = [folder / name / "agent.toml" for name in fleet.names[index::_GATEWAYS]]
            commands[f"gateway {index + 1}"] = ["peakmesh_agent.cli", *configs]
        children = {
            name: await stack.enter_async_context(_child(command))
            for name, command in commands.items()
        }
        async with asyncio.TaskGroup() as group:
            group.create_task(street.run())
            for name, child in children.items():
                group.create_task(_attend(name, child))


@asynccontextmanager
async def _child(command: list[str | Path]) -> AsyncIterator[asyncio.subprocess.Process]:
    child = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", tether.__name__, *command),
        stdin=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
        start_new_session=True,  # Ctrl-C comes to us alone.
    )
    try:
        yield child
    finally:
        assert child.stdin is not None
        child.stdin.close()
        try:
            with suppress(TimeoutError):
                await asyncio.wait_for(child.communicate(), tether.GRACE_S)
        finally:
            with suppress(ProcessLookupError):
                child.kill()
            await child.wait()


async def _attend(name: str, child: asyncio.subprocess.Process) -> None:
    """Passes on its warnings and errors. It is not meant to end."""
    assert child.stderr is not None
    async for line in child.stderr:
        if line.split(maxsplit=2)[1:2] != [b"info"]:
            print(line.decode(errors="replace"), end="", file=sys.stderr, flush=True)
    status = await child.wait()
    how = f"by signal {-status}" if status < 0 else f"with status {status}"
    raise (InputError if status == 2 else RunError)(f"{name} ended {how}, so the demo stops")


class _SlotPrinter:
    """Prints what the street drew in each slot, and when the oven comes on."""

    def __init__(self, home: Horizon, oven: Oven) -> None:
        self._zone = home.zone
        self._slot_s = home.slot_minutes * 60
        self._oven = oven
        self._baking = False
        self._start_s = 0.0
        self._kwh = 0.0
        self._hours = 0.0

    def add(self, now_s: float, hours: float, total_kw: float) -> None:
        start_s = now_s // self._slot_s * self._slot_s
        if start_s != self._start_s:
            if self._hours:
                self._say(self._start_s, f"the street drew {self._kwh / self._hours:5.1f} kW")
            self._start_s = start_s
            self._kwh = self._hours = 0
        self._kwh += total_kw * hours
        self._hours += hours
        oven_kw = self._oven.power_kw(now_s)
        if oven_kw and not self._baking:
            self._say(now_s, f"an oven of {oven_kw:g} kW comes on, which no one planned")
        self._baking = bool(oven_kw)

    def _say(self, time_s: float, text: str) -> None:
        print(f"{datetime.fromtimestamp(time_s, self._zone):%a %H:%M}  {text}", flush=True)


def free_ports(count: int) -> int:
    """The first of so many in a row."""
    for first in random.sample(_PORTS, 20):
        with suppress(OSError), ExitStack() as held:
            for port in range(first, first + count):
                held.enter_context(socket.create_server(("127.0.0.1", port)))
            return first
    raise RunError(f"cannot find {count} free ports on 127.0.0.1")
