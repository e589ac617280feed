"""`peakmesh watch OBSERVER_TOML`"""

import asyncio
import contextlib
import signal
from argparse import ArgumentParser, Namespace
from pathlib import Path

from peakmesh.ui.live_page.access import TOKEN_VARIABLE, read_token
from peakmesh.ui.live_page.server import DEFAULT_BIND, serve
from peakmesh_protocol.system.cli import start_logging


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("config", type=Path, help="observer.toml, as `peakmesh provision` makes it")
    parser.add_argument(
        "--bind",
        default=DEFAULT_BIND,
        metavar="HOST:PORT",
        help="where to serve the page (default %(default)s); beyond loopback it needs a token",
    )
    parser.add_argument(
        "--token-file",
        type=Path,
        metavar="FILE",
        help=f"holds the token; by default ${TOKEN_VARIABLE}, or else one is made if it is needed",
    )


def execute(options: Namespace) -> int:
    start_logging()
    asyncio.run(_watch(options.config, options.bind, read_token(options.token_file)))
    return 0


async def _watch(config: Path, bind: str, token: str | None) -> None:
    task = asyncio.create_task(
        serve(config, bind, token, lambda url: print(f"watching at {url}", flush=True))
    )
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, task.cancel)
    with contextlib.suppress(asyncio.CancelledError):
        await task
