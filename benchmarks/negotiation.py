"""Rounds and bytes, which are the same on any machine."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from statistics import median

import networkx as nx
import numpy as np

import peakmesh
from benchmarks.fleets import Table, generate, variety
from benchmarks.peers import EXAMPLES
from peakmesh.results.central import central_total_kw
from peakmesh.results.replay_record import Replay
from peakmesh.simulation.network import Network
from peakmesh.simulation.replay import replay_fleet
from peakmesh.simulation.simulator import Simulator
from peakmesh_agent.negotiation.planner import Planner
from peakmesh_coordinator.graphs import Topology
from peakmesh_protocol.messages import encode

_FRAMING = 33 + 9 + 52  # Bytes per message: CURVE, ZMTP, and TCP/IP.


def _plan(table: Table) -> tuple[int, str]:
    plan = peakmesh.simulate(table)
    return plan.rounds, plan.status


def rounds() -> Iterator[str]:
    tables = variety(0, (12, 40)) | variety(100, (8, 20, 30))
    counts = []
    with ProcessPoolExecutor() as pool:
        for title, (count, status) in zip(tables, pool.map(_plan, tables.values()), strict=True):
            counts.append(count)
            yield f"{count:>5}  {status}  {title}"
    yield f"{len(counts)} fleets: median {median(counts):g} rounds, worst {max(counts)}"


def _replay(source: object, warm: bool) -> Replay:
    return replay_fleet(peakmesh.load_fleet(source), warm=warm)


def _peaks(source: object, replay: Replay) -> str:
    plan = replay.plan
    hindsight_kw = central_total_kw(peakmesh.load_fleet(source))
    short = sum(bool(load.shortfall) for load in plan.loads.values())
    return (
        f"{len(plan.loads)} loads: peak {plan.uncontrolled_peak_kw:.1f} kW uncontrolled, "
        f"{plan.peak_kw:.1f} live, {hindsight_kw.max():.1f} in hindsight; "
        f"{short} short; {len(replay.rounds)} replans"
    )


def warm() -> Iterator[str]:
    street = generate(14, seed=1, slots=48, slot_minutes=30) | {"live": {"window_slots": 24}}
    with ProcessPoolExecutor(2) as pool:
        warm, cold = pool.map(_replay, [street] * 2, [True, False])
    yield _peaks(street, warm)
    for name, average in [("median", median), ("mean", np.mean)]:
        ours, theirs = average(warm.rounds), average(cold.rounds)
        yield f"{name} rounds: {ours:.0f} warm, {theirs:.0f} cold, ratio {ours / theirs:.2f}"


def week() -> Iterator[str]:
    source = EXAMPLES / "garage-week.toml"
    yield _peaks(source, _replay(source, warm=True))


def _height(count: int) -> int:
    neighbours = Topology().connect([f"{at:06}" for at in range(count)])
    return nx.eccentricity(nx.Graph(neighbours), min(neighbours))


def _traffic(count: int) -> tuple[int, float, float]:
    """Rounds, link delays until the last agent's plan is final, and bytes sent per agent."""
    fleet = peakmesh.load_fleet(generate(count))
    sizes = []
    record = Simulator(
        lambda name: Planner(name, fleet.members[name].model, fleet.shared),
        fleet.neighbours,
        Network(delay_s=0.001),
        tap=lambda _sender, _receiver, message: sizes.append(len(encode(message)) + _FRAMING),
    ).run()
    return record.fleet_plans(fleet)[0].rounds, record.seconds / 0.001, sum(sizes) / count


def network() -> Iterator[str]:
    """Beyond what is simulated, only the tree grows: stopping crosses it about seven times."""
    with ProcessPoolExecutor(2) as pool:
        measured = dict(zip((100, 1000), pool.map(_traffic, (100, 1000)), strict=True))
    yield "loads, tree height, rounds, seconds at 1, 20 and 100 ms, MB sent per agent"
    for count in (100, 1000, 10_000, 100_000):
        rounds_run, delays, sent = measured.get(count, measured[1000])
        higher = 0 if count in measured else _height(count) - _height(1000)
        times = ", ".join(f"{(delays + 7 * higher) * s:.2f}" for s in (0.001, 0.02, 0.1))
        more = rounds_run + 4 * higher
        yield (
            f"{count}, {_height(count)}, {more}, {times}, {sent * more / rounds_run / 1e6:.2f}"
            f"{'' if count in measured else '  (extrapolated)'}"
        )
