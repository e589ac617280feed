"""`peakmesh check FLEET`"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from peakmesh.fleet.doubts import deployment_doubts, export_doubts
from peakmesh.fleet.file import load_fleet
from peakmesh.ui.console.fleet_summary import check_summary
from peakmesh.ui.console.warnings import warn


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("fleet", type=Path, help="the fleet file")


def execute(options: Namespace) -> int:
    fleet = load_fleet(options.fleet)
    warnings = [*fleet.warnings, *export_doubts(fleet), *deployment_doubts(fleet)]
    warn(warnings)
    print(check_summary(fleet, len(warnings)))
    return 0
