"""Planning from Python: the same as the commands, but returning the plan."""

import logging
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeAlias, get_args

from peakmesh.fleet.car_park import Told
from peakmesh.fleet.definition import Fleet
from peakmesh.fleet.file import load_fleet
from peakmesh.results.output import check_folder, write_output
from peakmesh.results.record import RunRecord
from peakmesh.results.replay_record import Replay
from peakmesh.simulation.network import Network
from peakmesh.simulation.replay import replay_fleet
from peakmesh_agent.loads.base import Model
from peakmesh_agent.negotiation.plan import Plan
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import Vector

Folder: TypeAlias = str | os.PathLike[str]
FleetSource: TypeAlias = Fleet | Folder | Mapping[str, Any]

_MOST_CENTRAL_VARIABLES = 25_000

log = logging.getLogger("peakmesh")


def simulate(
    fleet: FleetSource,
    *,
    out: Folder | None = None,
    method: str | None = None,
    max_rounds: int | None = None,
    tolerance: float | None = None,
    network: Network | None = None,
    trace: bool = False,
    report: bool = True,
) -> Plan:
    """Plans on an in-memory network. Files are written only if `out` names a folder."""
    from peakmesh.simulation.shards import simulate_fleet

    ready = as_fleet(fleet).with_solver(method=method, max_rounds=max_rounds, tolerance=tolerance)
    return _plan(
        ready, lambda: simulate_fleet(ready, network or Network(), trace=trace), out, trace, report
    )


def run(
    fleet: FleetSource,
    *,
    out: Folder | None = None,
    method: str | None = None,
    max_rounds: int | None = None,
    tolerance: float | None = None,
    trace: bool = False,
    report: bool = True,
) -> Plan:
    """Plans with a real process for each load."""
    from peakmesh.deploy.launcher import run_fleet

    ready = as_fleet(fleet).with_solver(method=method, max_rounds=max_rounds, tolerance=tolerance)
    return _plan(ready, lambda: run_fleet(ready, trace=trace), out, trace, report)


def replay(
    fleet: FleetSource, *, out: Folder | None = None, report: bool = True, told: Told = "truth"
) -> Plan:
    """Runs the horizon in closed loop, and returns what was drawn."""
    if told not in get_args(Told):
        raise InputError(f"told is {told!r}: give one of {', '.join(map(repr, get_args(Told)))}")
    ready = as_fleet(fleet)
    if out is None:
        return replay_fleet(ready, told=told).plan
    check_folder(Path(out))
    replayed = replay_fleet(ready, told=told)
    publish_replay(ready, replayed, Path(out), report)
    return replayed.plan


def as_fleet(source: FleetSource) -> Fleet:
    if isinstance(source, Fleet):
        return source
    fleet = load_fleet(source)
    for warning in fleet.warnings:
        log.warning("%s", warning)
    return fleet


def publish(
    fleet: Fleet, record: RunRecord, folder: Path, trace: bool, report: bool
) -> tuple[Plan, list[Path]]:
    """Writes a run's files. Returns the plan of the fleet's largest part, and their paths."""
    plans = record.fleet_plans(fleet)
    page = None
    if report:
        from peakmesh.ui.report import render_report

        central_kw = reference_kw(fleet, plans[0])
        page = render_report(fleet, plans[0], progress=record.progress, central_kw=central_kw)
    return plans[0], write_output(folder, plans, page, record if trace else None)


def publish_replay(
    fleet: Fleet, replayed: Replay, folder: Path, report: bool
) -> tuple[Vector | None, list[Path]]:
    """Also returns the total that hindsight would have planned."""
    central_kw = reference_kw(fleet, replayed.plan)
    page = None
    if report:
        from peakmesh.ui.report import render_report

        page = render_report(fleet, replayed.plan, replay=replayed, central_kw=central_kw)
    return central_kw, write_output(folder, [replayed.plan], page)


def reference_kw(fleet: Fleet, plan: Plan) -> Vector | None:
    """The central optimum for the plan's loads, if that takes no more than a few seconds."""
    models = [fleet.members[name].model for name in plan.loads]
    if any(fleet.members[name].load.runs_in_blocks for name in plan.loads):
        return None  # The central solve would only give the relaxation's.
    if sum(map(_central_work, models)) > _MOST_CENTRAL_VARIABLES:
        return None
    from peakmesh.results.central import central_total_kw

    return central_total_kw(fleet, plan.loads)


def _central_work(model: Model) -> float:
    """In variables of a room or a battery. A car's are about a tenth of the work."""
    return model.program.size / (10 if model.program.has_one_bound else 1)


def _plan(
    fleet: Fleet, negotiate: Callable[[], RunRecord], out: Folder | None, trace: bool, report: bool
) -> Plan:
    if out is not None:
        check_folder(Path(out))
    record = negotiate()
    for warning in record.warnings:
        log.info("%s", warning)
    if out is None:
        return record.fleet_plans(fleet)[0]
    return publish(fleet, record, Path(out), trace, report)[0]
