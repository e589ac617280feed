"""`peakmesh provision FLEET --out DIR`"""

import os
import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path

from peakmesh.deploy.compose import FleetFileMount, compose_for_source, plan_folder_of
from peakmesh.deploy.configs import GENERATED_HEADER
from peakmesh.deploy.device_access import DeviceAccess, gateways
from peakmesh.deploy.folders import check_replaceable, provision
from peakmesh.deploy.layout import Layout, ProvisionOptions, lay_out, port_warnings
from peakmesh.deploy.names import COMPOSE_FILE, COORDINATOR, OBSERVER
from peakmesh.fleet.definition import Fleet
from peakmesh.fleet.doubts import deployment_doubts
from peakmesh.fleet.fail_safety import fail_safety_doubts
from peakmesh.fleet.file import load_fleet
from peakmesh.simulation.fallbacks import first_fallbacks_kw
from peakmesh.ui.console.fleet_summary import describe_fleet
from peakmesh.ui.console.warnings import warn
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.system.atomic_files import write_atomically


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("fleet", type=Path, help="the fleet file")
    target = parser.add_mutually_exclusive_group(required=True)
    target.add_argument(
        "--out", type=Path, metavar="DIR", help="gets a folder per load; keys in it are kept"
    )
    target.add_argument(
        "--compose",
        type=Path,
        metavar="FILE",
        help="write only a Compose file, which makes configs and keys in volumes when it starts",
    )
    parser.add_argument(
        "--loopback", type=int, metavar="PORT", help="addresses on 127.0.0.1, from PORT up"
    )
    parser.add_argument(
        "--coordinator", metavar="HOST:PORT", help="outside containers: add a coordinator there"
    )
    parser.add_argument(
        "--observer", metavar="HOST:PORT", help="outside containers: where `peakmesh watch` listens"
    )
    parser.add_argument(
        "--metrics", type=int, metavar="PORT", help="agents offer /metrics and /health on this port"
    )
    parser.add_argument(
        "--demo", action="store_true", help="add containers for a broker and simulated devices"
    )
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")


def execute(options: Namespace) -> int:
    fleet = load_fleet(options.fleet)
    choices = ProvisionOptions(
        loopback=options.loopback,
        coordinator=options.coordinator,
        observer=options.observer,
        metrics=options.metrics,
        demo=options.demo,
    )
    layout = lay_out(fleet, choices)
    access = DeviceAccess(fleet, layout, options.fleet.parent)
    warn([*fleet.warnings, *deployment_doubts(fleet), *port_warnings(layout), *access.warnings])
    warn(list(fail_safety_doubts(fleet, first_fallbacks_kw(fleet))))
    if options.compose:
        _write_compose(fleet, layout, choices, options.fleet, options.compose)
        steps = [f"docker compose -f {shlex.quote(str(options.compose))} up"]
    else:
        warn(provision(fleet, layout, access, options.out))
        steps = _start_commands(fleet, layout, options.out)
    if not options.quiet:
        print(describe_fleet(fleet))
        print(f"wrote {options.compose or options.out}. To start:", *steps, sep="\n  ")
    return 0


def _write_compose(
    fleet: Fleet, layout: Layout, choices: ProvisionOptions, fleet_file: Path, path: Path
) -> None:
    if not layout.in_containers:
        raise InputError(
            "--compose is for containers that find each other by name: use --out with "
            "--loopback, or with loads that have an address"
        )
    flags = ["--demo"] if choices.demo else []
    if choices.metrics is not None:
        flags += ["--metrics", str(choices.metrics)]
    relative = Path(os.path.relpath(fleet_file.resolve(), path.parent.resolve()))
    source = FleetFileMount(relative, flags, builds=(path.parent / "Dockerfile").is_file())
    again = shlex.join(["peakmesh", "provision", str(relative), "--compose", path.name, *flags])
    header = f"{GENERATED_HEADER}#   {again.encode('unicode_escape').decode()}\n"
    try:
        check_replaceable(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        if not fleet.live:
            (path.parent / plan_folder_of(relative)).mkdir(exist_ok=True)
        write_atomically(path, compose_for_source(fleet, layout, source, header))
    except OSError as error:
        raise InputError(
            f"--compose {path}: cannot write {error.filename} ({error.strerror}): write elsewhere"
        ) from None


def _start_commands(fleet: Fleet, layout: Layout, out: Path) -> list[str]:
    def quoted(*parts: str) -> str:
        return shlex.quote(str(out.joinpath(*parts)))

    if layout.in_containers:
        return [
            "docker build -t peakmesh .    # once, in peakmesh's source folder",
            f"docker compose -f {quoted(COMPOSE_FILE)} up",
        ]
    alone = [name for name in fleet.names if not any(name in each for each in gateways(fleet))]
    others = "every load" if alone == fleet.names else "every load that is not named below"
    steps = [
        f"peakmesh-agent {quoted(name, 'agent.toml')}    # and so for {others}"
        for name in alone[:1]
    ]
    for names in gateways(fleet):
        configs = " ".join(quoted(name, "agent.toml") for name in names)
        steps.append(f"peakmesh-agent {configs}    # these share a port, so one process")
    if COORDINATOR in layout.addresses:
        config = quoted(COORDINATOR, "coordinator.toml")
        address = layout.addresses[COORDINATOR]
        steps.append(f"peakmesh-coordinator {config}    # at {address}")
    if OBSERVER in layout.addresses:
        config = quoted(OBSERVER, "observer.toml")
        address = layout.addresses[OBSERVER]
        steps.append(f"peakmesh watch {config}    # at {address}")
    return steps
