"""`peakmesh probe FLEET`"""

import asyncio
from argparse import ArgumentParser, Namespace
from pathlib import Path

from peakmesh.fleet.definition import Fleet
from peakmesh.fleet.file import load_fleet
from peakmesh.fleet.probing import DeviceReport, probe_device
from peakmesh.ui.console.probe_summary import device_lines, section
from peakmesh.ui.phrases import count
from peakmesh_agent.config.tables import suggest
from peakmesh_agent.timeseries.feeds.probe import probe_feed
from peakmesh_protocol.errors import InputError

_TRIAL_S = 60  # More time for a device that is also commanded.


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("fleet", type=Path, help="the fleet file")
    parser.add_argument(
        "--load", action="append", metavar="NAME", help="only this load's device; may be repeated"
    )
    parser.add_argument(
        "--wait", type=float, default=30, metavar="SECONDS", help="for a silent device (30)"
    )
    parser.add_argument(
        "--command",
        action="store_true",
        help="also send each device a short trial command; stop its agent first",
    )


def execute(options: Namespace) -> int:
    if not 0 < options.wait <= 3600:
        raise InputError(f"--wait is {options.wait:g}: give more than 0 seconds, and at most 3600")
    fleet = load_fleet(options.fleet)
    if not fleet.live:
        raise InputError(f"{options.fleet}: only a live fleet has devices to probe: add [live]")
    for name in options.load or []:
        if name not in fleet.members:
            raise InputError(f"--load is {name!r:.60}: {suggest(name, fleet.names, 'loads')}")
    reports = asyncio.run(_probe_devices(fleet, options))
    for report in reports:
        print(*device_lines(report, fleet.shared.horizon.zone), sep="\n")
    faults = sum(bool(report.problems) for report in reports)
    feeds = [] if options.load else [each for each in fleet.changing if each[1].is_fed]
    for place, series in feeds:
        feed = probe_feed(series)
        print(*section(f"{place} (feed)", [feed.text], usable=feed.usable), sep="\n")
        faults += not feed.usable
    tried = f"{count(len(reports), 'device')} and {count(len(feeds), 'feed')}"
    commanded = "" if options.command else "; nothing was commanded"
    print(f"probed {tried}: {f'{faults} to mend' if faults else 'all is well'}{commanded}")
    return 1 if faults else 0


async def _probe_devices(fleet: Fleet, options: Namespace) -> list[DeviceReport]:
    """All at once, as chargers that share a port dial in when they please."""
    wait_s = options.wait + (_TRIAL_S if options.command else 0)
    reports = await asyncio.gather(
        *(
            probe_device(fleet, name, options.fleet, wait_s, may_command=options.command)
            for name in dict.fromkeys(options.load or fleet.names)
        )
    )
    return [report for report in reports if report]
