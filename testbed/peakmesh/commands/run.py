"""`peakmesh run FLEET --out DIR`"""

from argparse import Namespace

from peakmesh.commands.planning import configure, finish, prepare
from peakmesh.deploy.launcher import run_fleet
from peakmesh.ui.console import Ticker

__all__ = ["configure", "execute"]


def execute(options: Namespace) -> int:
    fleet = prepare(options)
    with Ticker() as ticker:
        record = run_fleet(
            fleet,
            trace=options.trace,
            on_start=lambda ready: ticker.show(f"{ready} of {len(fleet.members)} agents are up"),
            on_progress=ticker.progress,
        )
    return finish(fleet, record, options)
