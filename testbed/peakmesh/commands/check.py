"""`peakmesh check FLEET`"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from peakmesh.fleet.file import load_fleet
from peakmesh.ui.console.fleet_summary import check_summary
from peakmesh.ui.console.warnings import warn


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("fleet", type=Path, help="the fleet file")


def execute(options: Namespace) -> int:
    fleet = load_fleet(options.fleet)
    warn(fleet.warnings)
    print(check_summary(fleet))
    return 0
