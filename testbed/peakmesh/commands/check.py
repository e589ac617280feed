"""`peakmesh check FLEET`"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from peakmesh.fleet.doubts import deployment_doubts, export_doubts
from peakmesh.fleet.fail_safety import fail_safety_doubts
from peakmesh.fleet.file import load_fleet
from peakmesh.simulation.fallbacks import first_fallbacks_kw
from peakmesh.ui.console.fleet_summary import check_summary
from peakmesh.ui.console.warnings import warn


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("fleet", type=Path, help="the fleet file")


def execute(options: Namespace) -> int:
    fleet = load_fleet(options.fleet)
    warnings = [*fleet.warnings, *export_doubts(fleet), *deployment_doubts(fleet)]
    fallbacks_kw = first_fallbacks_kw(fleet)
    warnings += fail_safety_doubts(fleet, fallbacks_kw)
    warn(warnings)
    print(check_summary(fleet, fallbacks_kw, len(warnings)))
    return 0
