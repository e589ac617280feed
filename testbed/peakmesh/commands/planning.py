"""What the commands that make a plan have in common."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import get_args

from peakmesh.api import publish
from peakmesh.fleet.definition import Fleet
from peakmesh.fleet.file import load_fleet
from peakmesh.results.output import check_folder
from peakmesh.results.record import RunRecord
from peakmesh.ui.console.fleet_summary import describe_fleet
from peakmesh.ui.console.plan_summary import plan_summary
from peakmesh.ui.console.warnings import warn
from peakmesh_agent.config.solver import MethodName


def configure(parser: ArgumentParser, *, trace: bool = True) -> None:
    parser.add_argument("fleet", type=Path, help="the fleet file")
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the folder for plan and report"
    )
    parser.add_argument("--method", choices=get_args(MethodName), help="in place of the file's")
    parser.add_argument("--max-rounds", type=int, metavar="N", help="then adopt the best so far")
    parser.add_argument("--tolerance", type=float, metavar="T", help="the gap to prove, as 0.001")
    if trace:
        parser.add_argument("--trace", action="store_true", help="write each round to trace.csv")
    parser.add_argument("--no-report", action="store_true", help="leave out report.html")


def prepare(options: Namespace) -> Fleet:
    fleet = load_fleet(options.fleet).with_solver(
        method=options.method, max_rounds=options.max_rounds, tolerance=options.tolerance
    )
    check_folder(options.out)
    warn(fleet.warnings)
    print(describe_fleet(fleet), flush=True)
    return fleet


def finish(fleet: Fleet, record: RunRecord, options: Namespace) -> int:
    warn(record.warnings)
    plan, files = publish(fleet, record, options.out, options.trace, report=not options.no_report)
    print(plan_summary(fleet, plan, files))
    return 0
