"""`peakmesh run FLEET --out DIR`"""

from argparse import Namespace

from peakmesh.commands.planning import configure, finish, prepare
from peakmesh.deploy.launcher import run_fleet
from peakmesh.ui.console.progress_line import ProgressLine

__all__ = ["configure", "execute"]


def execute(options: Namespace) -> int:
    fleet = prepare(options)
    with ProgressLine() as line:
        record = run_fleet(
            fleet,
            trace=options.trace,
            on_start=lambda ready: line.show(f"{ready} of {len(fleet.members)} agents are up"),
            on_progress=line.show_round,
        )
    return finish(fleet, record, options)
