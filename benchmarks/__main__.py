"""`python -m benchmarks [ROW ...]`"""

import argparse
import os
import platform
from importlib import import_module

from peakmesh_protocol.system.cli import use_one_thread

ROWS = {
    "agent": "processes",
    "rounds": "negotiation",
    "warm": "negotiation",
    "week": "negotiation",
    "network": "negotiation",
    "district": "scale",
    "large": "scale",
    "holding": "holding",
    "horizon": "scale",
    "cycles": "cycles",
    "cycles_large": "cycles",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(ROWS)}; default all")
    rows = parser.parse_args().rows or list(ROWS)
    unknown = set(rows) - set(ROWS)
    if unknown:
        parser.error(f"no row is called {min(unknown)!r}: choose from {', '.join(ROWS)}")
    use_one_thread()
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    for row in rows:
        print(f"\n## {row}", flush=True)
        for line in getattr(import_module(f"benchmarks.{ROWS[row]}"), row)():
            print(line, flush=True)


main()
