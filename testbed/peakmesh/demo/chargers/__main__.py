"""`python -m peakmesh.demo.chargers FLEET`"""

import argparse
import asyncio
import json
import signal
import sys
from contextlib import suppress
from pathlib import Path

from peakmesh.demo.chargers.car_park import CarPark
from peakmesh.demo.chargers.quirks import MODELS
from peakmesh.fleet.file import load_fleet
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.system.cli import exit_status, start_logging

_SHOW_EVERY_S = 5


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m peakmesh.demo.chargers",
        description="Simulate a fleet's OCPP chargers, each with a car plugged in.",
    )
    parser.add_argument("fleet", type=Path, help="a fleet file")
    parser.add_argument("--model", choices=MODELS, help="for all; by default each is another")
    parser.add_argument(
        "--port", type=int, help="serve their power as JSON at http://127.0.0.1:PORT/"
    )
    options = parser.parse_args(arguments)
    start_logging()

    def run() -> int:
        models = [MODELS[options.model]] if options.model else None
        asyncio.run(_run(CarPark(load_fleet(options.fleet), options.fleet, models), options.port))
        return 0

    return exit_status("chargers", run)


async def _run(park: CarPark, port: int | None) -> None:
    task = asyncio.current_task()
    assert task is not None
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, task.cancel)
    if port is not None:
        await _serve_power(park, port)
    with suppress(asyncio.CancelledError):
        async with asyncio.TaskGroup() as group:
            group.create_task(park.run())
            while True:
                await asyncio.sleep(_SHOW_EVERY_S)
                each = (f"{name} {outlet.power_kw:.1f}" for name, outlet in park.outlets.items())
                print(f"{park.power_kw:5.1f} kW: {', '.join(each)}", flush=True)


async def _serve_power(park: CarPark, port: int) -> None:
    async def respond(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, EOFError, asyncio.LimitOverrunError):
            await asyncio.wait_for(reader.readuntil(b"\r\n\r\n"), 5)
            loads = {name: round(outlet.power_kw, 3) for name, outlet in park.outlets.items()}
            body = json.dumps({"power_kw": round(park.power_kw, 3), "loads_kw": loads})
            head = (
                f"HTTP/1.0 200 OK\r\nContent-Type: application/json\r\nContent-Length: {len(body)}"
            )
            writer.write(f"{head}\r\n\r\n{body}".encode())
        writer.close()

    try:
        await asyncio.start_server(respond, "127.0.0.1", port)
    except (OSError, OverflowError) as error:
        raise InputError(f"--port {port}: cannot listen there ({error}): choose another") from None


if __name__ == "__main__":
    sys.exit(main())
