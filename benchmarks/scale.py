"""Many loads, and many slots."""

import os
import resource
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import peakmesh
from benchmarks.fleets import generate
from benchmarks.peers import EXAMPLES, highs_centrally
from peakmesh.simulation.network import Network
from peakmesh.simulation.shards import simulate_fleet


def _isolated(function: Callable[..., Any], *arguments: object) -> Any:
    """In a process of its own, so that its peak memory is its own."""
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


def _simulate(source: Any, processes: int, max_rounds: int | None = None) -> dict[str, Any]:
    fleet = peakmesh.load_fleet(source).with_solver(max_rounds=max_rounds)
    before_mib = (
        int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20
    )
    started_s = time.perf_counter()
    started_cpu_s = sum(os.times()[:4])
    record = simulate_fleet(fleet, Network(), processes=processes)
    plan = record.fleet_plans(fleet)[0]
    seconds = time.perf_counter() - started_s
    own, child = (
        resource.getrusage(who).ru_maxrss / 1024
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    return {
        "seconds": seconds,
        "each_ms": 1e3 * (sum(os.times()[:4]) - started_cpu_s) / record.agent_rounds,
        "mib": own + child * (processes - 1),  # Shared pages count more than once.
        "grown_mib": own - before_mib,
        "outcome": f"{plan.status} in {plan.rounds} rounds, {plan.peak_kw:.3f} kW",
    }


def _centrally(source: Any, method: str, limit_s: float) -> tuple[float, float | None]:
    return highs_centrally(peakmesh.load_fleet(source), method, limit_s)


def _against_highs(source: Any, methods: list[str]) -> Iterator[str]:
    ours = _isolated(_simulate, source, os.cpu_count())
    yield (
        f"simulate: {ours['seconds']:.1f} s, {ours['outcome']}, {ours['mib'] / 1024:.2f} GiB, "
        f"{ours['each_ms']:.3f} ms of CPU per agent and round"
    )
    limit_s = ours["seconds"] * 1.2
    for method in methods:
        seconds, optimum = _isolated(_centrally, source, method, limit_s)
        limit_s = min(limit_s, seconds)
        if optimum is None:
            yield f"HiGHS by {method}: stopped unfinished after {seconds:.1f} s"
        else:
            ratio = ours["seconds"] / seconds
            yield f"HiGHS by {method}: {seconds:.1f} s, {optimum:.3f} kW, ratio {ratio:.2f}"


def district() -> Iterator[str]:
    yield from _against_highs(EXAMPLES / "district-1000.toml", ["ipm", "simplex"])


def large() -> Iterator[str]:
    for count in (100, 1000):
        ours = _isolated(_simulate, generate(count), os.cpu_count())
        yield f"{count} loads: {ours['each_ms']:.3f} ms per agent and round, {ours['outcome']}"
    yield "10000 loads:"
    yield from _against_highs(generate(10_000), ["ipm"])


def _warmed_up(slots: int, rounds: int) -> dict[str, Any]:
    """Libraries are loaded first: they do not grow with the horizon."""
    peakmesh.simulate(generate(2, slots=slots), max_rounds=1)
    return _simulate(generate(14, slots=slots), 1, rounds)


def horizon() -> Iterator[str]:
    short, long = (_isolated(_warmed_up, slots, 100) for slots in (96, 960))
    for key, what in [
        ("each_ms", "ms of CPU per agent and round"),
        ("grown_mib", "MiB for 14 agents"),
    ]:
        few, many = short[key], long[key]
        yield f"{what}: {few:.2f} at 96 slots, {many:.2f} at 960, {many / few:.1f} times"
