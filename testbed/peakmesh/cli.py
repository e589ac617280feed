"""`peakmesh COMMAND`"""

import argparse
import os
import sys
from importlib import import_module

from peakmesh_protocol.system.cli import exit_status, use_one_thread

# Each is a module of peakmesh.commands with `configure(parser)` and `execute(options)`.
COMMANDS = {
    "demo": "plan a bundled street of 24 loads with real processes",
    "init": "write a commented fleet file to start from",
    "check": "validate a fleet file and say what was understood",
    "probe": "connect to each device and feed, and show what it reads and accepts",
    "run": "plan with one process per load, over TCP on loopback",
    "simulate": "plan with the same agents on a seeded in-memory network",
    "replay": "run the day in closed loop, on a virtual clock",
    "provision": "write configs, keys and a Compose file for every load",
    "watch": "serve the live page",
}


def main(arguments: list[str] | None = None) -> int:
    use_one_thread()
    arguments = sys.argv[1:] if arguments is None else arguments
    parser = argparse.ArgumentParser(
        prog="peakmesh",
        description="Cut the joint peak of a fleet of electrical loads, with no central solver.",
        epilog="Exit status: 0 when a usable plan was written, 2 for bad input, 1 for a failure.",
    )
    parser.add_argument("--version", action="store_true", help="print the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, text in COMMANDS.items():
        command = commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")
        if arguments[:1] == [name]:  # Only this one's libraries are imported.
            module = import_module(f"peakmesh.commands.{name}")
            module.configure(command)
            command.set_defaults(execute=module.execute)
    options = parser.parse_args(arguments)
    if options.version:
        from importlib.metadata import version

        print(f"peakmesh {version('peakmesh')}")
        return 0
    if "execute" not in options:
        parser.print_help(sys.stderr)
        return 2
    try:
        return exit_status("peakmesh", lambda: options.execute(options))
    except BrokenPipeError:  # As with `| head`. Python would complain again while exiting.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
