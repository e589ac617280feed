"""`peakmesh replay FLEET --out DIR`"""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from functools import partial
from typing import get_args

from peakmesh.api import publish_replay
from peakmesh.commands import planning
from peakmesh.fleet.car_park import Told
from peakmesh.fleet.definition import Fleet
from peakmesh.results.charging import trial_of
from peakmesh.results.replay_record import Replay
from peakmesh.simulation.replay import replay_fleet
from peakmesh.simulation.sizing import USUAL_SHARES, usual_limits_kw, with_site_limit
from peakmesh.ui.console.plan_summary import plan_summary
from peakmesh.ui.console.progress_line import ProgressLine
from peakmesh.ui.console.replay_summary import replay_rows


def configure(parser: ArgumentParser) -> None:
    planning.configure(parser, trace=False)
    parser.add_argument(
        "--told",
        choices=get_args(Told),
        default="truth",
        help="what agents hear of each car's need and departure: the truth (default), what its "
        "driver claimed, or nothing",
    )
    parser.add_argument(
        "--limits",
        type=_limit_kw,
        nargs="*",
        metavar="KW",
        help="replay again under each of these site limits, to see how small a connection would "
        "do; with no numbers, from 100 %% down to 70 %% of the live peak",
    )
    parser.add_argument("--cold", action="store_true", help="start no replan from the one before")


def execute(options: Namespace) -> int:
    fleet = planning.prepare(options)
    limits_kw = sorted({*(options.limits or [])}, reverse=True)
    chooses_limits = options.limits == []
    runs = 1 + len(USUAL_SHARES if chooses_limits else limits_kw)
    slots = fleet.shared.horizon.slots
    with ProgressLine() as line:

        def show(run: int, done: int, peak_kw: float) -> None:
            which = f"replay {run + 1} of {runs}   " if runs > 1 else ""
            text = f"{which}slot {done:>4} of {slots}   peak so far {peak_kw:9.3f} kW"
            line.show(text, done=(run + done / slots) / runs)

        def play(ready: Fleet, run: int) -> Replay:
            on_slot = partial(show, run)
            return replay_fleet(ready, told=options.told, warm=not options.cold, on_slot=on_slot)

        replay = play(fleet, 0)
        if chooses_limits:
            limits_kw = usual_limits_kw(replay.plan.peak_kw or 0)
            runs = 1 + len(limits_kw)
        for run, limit_kw in enumerate(limits_kw, 1):
            limited = play(with_site_limit(fleet, limit_kw), run)
            replay.trials.append(trial_of(fleet, limit_kw, limited.plan, replay.plan))
        line.say("working out hindsight, and writing the files")
        hindsight_kw, files = publish_replay(fleet, replay, options.out, not options.no_report)
    print(plan_summary(fleet, replay.plan, files, replay_rows(fleet, replay, hindsight_kw)))
    return 0


def _limit_kw(text: str) -> float:
    try:
        if 0 < float(text) <= 1e6:
            return float(text)
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is no limit: give kW above 0, as in --limits 120 100 80")
