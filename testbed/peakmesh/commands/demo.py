"""`peakmesh demo`"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import peakmesh
from peakmesh.commands import run
from peakmesh_protocol.errors import InputError

STREET = Path(peakmesh.__file__).parent / "demo" / "street-24.toml"
LIVE_STREET = STREET.with_name("street-live.toml")


def configure(parser: ArgumentParser) -> None:
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument(
        "--out",
        type=Path,
        default=Path("out/demo"),
        metavar="DIR",
        help="the folder for plan and report (default %(default)s)",
    )
    kind.add_argument(
        "--live",
        action="store_true",
        help="run a street of simulated devices on a fast clock, with the live page, until Ctrl-C",
    )
    parser.add_argument(
        "--bind",
        metavar="HOST:PORT",
        help="with --live: where to serve the page (default: a free port on 127.0.0.1)",
    )
    parser.set_defaults(
        fleet=STREET, method=None, max_rounds=None, tolerance=None, trace=False, no_report=False
    )


def execute(options: Namespace) -> int:
    if options.live:
        from peakmesh.demo.live import run_live

        return run_live(LIVE_STREET, options.bind or "127.0.0.1:0")
    if options.bind:
        raise InputError("--bind says where the live page goes: add --live, or leave it out")
    status = run.execute(options)
    print(f"\nOpen {(options.out / 'report.html').resolve().as_uri()} in a browser.")
    return status
