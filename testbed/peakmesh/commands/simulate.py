"""`peakmesh simulate FLEET --out DIR`"""

from argparse import ArgumentParser, Namespace

from peakmesh.commands import planning
from peakmesh.simulation.network import Fault, FaultKind, Network
from peakmesh.simulation.shards import simulate_fleet
from peakmesh.ui.console.progress_line import ProgressLine
from peakmesh_protocol.node import UNCONFIRMED

_FAULTS: dict[FaultKind, str] = {
    "kill": "these agents die, then restart; killed at 0, they start late or never",
    "freeze": "these agents stand still, then go on",
    "cut": "the link between these two is down",
    "partition": "all links between these and the rest are down",
}


def configure(parser: ArgumentParser) -> None:
    planning.configure(parser)
    group = parser.add_argument_group("network")
    group.add_argument("--seed", type=int, default=0, help="of loss, repeats and jitter")
    for flag, default, text in [
        ("--delay-s", Network.delay_s, "the time that a message takes (default %(default)s)"),
        ("--jitter-s", 0, "a further random delay of up to this, which reorders messages"),
        ("--loss", 0, "the fraction of messages that is lost"),
        ("--repeat", 0, "the fraction of messages that comes twice"),
    ]:
        group.add_argument(flag, type=float, default=default, metavar="X", help=text)
    group = parser.add_argument_group(
        "faults",
        "Each may be repeated. NAMES has commas between names. AT and FOR are virtual seconds, "
        "and with no FOR the fault lasts. Example: --kill car-01@0.5+10",
    )
    for kind, text in _FAULTS.items():
        group.add_argument(
            f"--{kind}", action="append", default=[], metavar="NAMES@AT[+FOR]", help=text
        )


def execute(options: Namespace) -> int:
    network = Network(
        delay_s=options.delay_s,
        jitter_s=options.jitter_s,
        loss=options.loss,
        repeat=options.repeat,
        faults=[Fault.parse(kind, text) for kind in _FAULTS for text in getattr(options, kind)],
        seed=options.seed,
    )
    fleet = planning.prepare(options)
    with ProgressLine() as line:
        record = simulate_fleet(fleet, network, trace=options.trace, on_progress=line.show_round)
    print(f"the agents finished at {record.seconds:.2f} s on the virtual clock")
    if record.warnings and len(record.fleet_plans(fleet)) == 1:  # We see that nobody split off.
        record.warnings = [text for text in record.warnings if UNCONFIRMED not in text]
    return planning.finish(fleet, record, options)
