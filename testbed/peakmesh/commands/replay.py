"""`peakmesh replay FLEET --out DIR`"""

from argparse import ArgumentParser, Namespace
from statistics import median

from peakmesh.api import publish_replay
from peakmesh.commands import planning
from peakmesh.simulation.replay import replay_fleet
from peakmesh.ui.console.plan_summary import hindsight, plan_summary
from peakmesh.ui.console.progress_line import ProgressLine


def configure(parser: ArgumentParser) -> None:
    planning.configure(parser, trace=False)
    parser.add_argument("--cold", action="store_true", help="start no replan from the one before")


def execute(options: Namespace) -> int:
    fleet = planning.prepare(options)
    slots = fleet.shared.horizon.slots
    with ProgressLine() as line:
        replay = replay_fleet(
            fleet,
            warm=not options.cold,
            on_slot=lambda done, peak_kw: line.show(
                f"slot {done:>4} of {slots}   peak so far {peak_kw:9.3f} kW"
            ),
        )
    hindsight_kw, files = publish_replay(fleet, replay, options.out, not options.no_report)
    rows = [
        ("replans", f"{len(replay.rounds)}, of a median of {median(replay.rounds or [0]):g} rounds")
    ]
    if hindsight_kw is not None:
        rows.append(("hindsight", hindsight(fleet, hindsight_kw)))
    print(plan_summary(fleet, replay.plan, files, rows))
    return 0
