"""What a real agent process costs."""

import time
from collections.abc import Iterator

import peakmesh
from benchmarks.bare import bare_round_s
from benchmarks.peers import EXAMPLES, disropt
from peakmesh.deploy.launcher import run_fleet


def _round_s(fleet: peakmesh.Fleet, method: str) -> float:
    """A long run less a short one, as DISROPT's figure leaves out its start too."""
    short, long = (
        run_fleet(fleet.with_solver(method=method, max_rounds=rounds, tolerance=1e-9))
        for rounds in (20, 420)
    )
    return (long.cpu_s - short.cpu_s) / (long.agent_rounds - short.agent_rounds)


def agent() -> Iterator[str]:
    fleet = peakmesh.load_fleet(EXAMPLES / "paper-20.toml")
    peer = disropt(fleet, rounds=15)
    if peer is None:
        yield "DISROPT was left out, as it needs MPI: install mpich"
    else:
        yield (
            f"DISROPT on paper-20: {1e3 * peer['local_s']:.1f} ms of CPU per local problem, "
            f"{1e3 * peer['solver_s']:.1f} of them in the call to its LP solver; "
            f"{peer['resident_mib']:.0f} MiB resident"
        )
    started_s = time.process_time()
    simulated = peakmesh.simulate(fleet, max_rounds=400, tolerance=1e-9).rounds * len(fleet.names)
    simulated_s = (time.process_time() - started_s) / simulated
    for what, each_s in {
        "admm": _round_s(fleet, "admm"),
        "ddpm": _round_s(fleet, "ddpm"),
        "admm in the simulator": simulated_s,
        "bare encrypted frames": bare_round_s(fleet.neighbours, 8 * fleet.shared.horizon.slots),
    }.items():
        ratio = f", {peer['local_s'] / each_s:.1f} times less" if peer else ""
        yield f"{what}: {1e3 * each_s:.2f} ms of CPU per agent and round{ratio}"
    record = run_fleet(peakmesh.load_fleet(EXAMPLES / "street-24.toml"))
    yield f"the largest agent of street-24 (96 slots): {record.resident_mib:.1f} MiB resident"
