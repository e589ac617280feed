"""A large simulation, spread over the machine's cores.

No message arrives sooner than the network's delay, so each process can run that far ahead alone.
"""

import math
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from contextlib import ExitStack
from multiprocessing.connection import Connection

from peakmesh.fleet.definition import Fleet
from peakmesh.results.record import Record
from peakmesh.simulation.network import Network
from peakmesh.simulation.simulator import Simulator
from peakmesh_agent.negotiation.convergence import Progress
from peakmesh_agent.negotiation.planner import Planner
from peakmesh_protocol.errors import RunError
from peakmesh_protocol.messages import Message, decode, encode

_LOADS_PER_PROCESS = 100
Parcel = tuple[float, str, list[str], bytes]  # Arrival, sender, receivers, frame.


def simulate_fleet(
    fleet: Fleet,
    network: Network,
    *,
    trace: bool = False,
    on_progress: Callable[[Progress], None] | None = None,
    processes: int | None = None,
) -> Record:
    network.check(fleet.neighbours)
    count = processes or _worthwhile_processes(fleet, network)
    names = sorted(fleet.members)  # The first is the root, so progress shows in this process.
    size = math.ceil(len(names) / count)

    def make_planner(name: str) -> Planner:
        return Planner(name, fleet.members[name].model, fleet.shared)

    if count == 1:
        return Simulator(
            make_planner, fleet.neighbours, network, trace=trace, on_progress=on_progress
        ).run()
    # Dealt in small hands, as names sort by kind and kinds differ in cost.
    hand = max(1, min(size, 5))
    owner = {name: at // hand % count for at, name in enumerate(names)}

    def make_shard(index: int) -> Simulator:
        return Simulator(
            make_planner,
            fleet.neighbours,
            network,
            names=[name for name in names if owner[name] == index],
            trace=trace,
            on_progress=None if index else on_progress,
        )

    try:
        return _lead(make_shard, count, owner, network.delay_s)
    except (EOFError, ConnectionError):
        raise RunError("a simulator process died: was the machine out of memory?") from None


def _worthwhile_processes(fleet: Fleet, network: Network) -> int:
    """Faults stay in one process, so that a seed means the same on every machine."""
    faulty = network.faults or network.loss or network.repeat or network.jitter_s
    if faulty or not hasattr(os, "sched_getaffinity") or threading.active_count() > 1:
        return 1  # Forking is only safe on Linux, and without threads.
    if multiprocessing.current_process().daemon:
        return 1
    return max(1, min(len(os.sched_getaffinity(0)), len(fleet.members) // _LOADS_PER_PROCESS, 8))


def _lead(
    make_shard: Callable[[int], Simulator], count: int, owner: dict[str, int], delay_s: float
) -> Record:
    with ExitStack() as stack:
        pipes: list[Connection] = []
        for index in range(1, count):
            ours, theirs = multiprocessing.Pipe()
            pipes.append(stack.enter_context(ours))
            process = multiprocessing.get_context("fork").Process(
                target=_follow, args=(make_shard, index, owner, theirs, pipes), daemon=True
            )
            process.start()
            theirs.close()
            stack.callback(process.join)
            stack.callback(process.kill)
        shard, next_s = make_shard(0), 0.0
        inboxes: list[list[Parcel]] = [[] for _ in range(count)]
        while next_s < math.inf:
            for pipe, inbox in zip(pipes, inboxes[1:], strict=True):
                pipe.send((next_s + delay_s, inbox))
            answers = [_advance(shard, next_s + delay_s, inboxes[0], owner)]
            answers += [pipe.recv() for pipe in pipes]
            next_s, inboxes = min(soonest for soonest, _ in answers), [[] for _ in range(count)]
            for _, parcels in answers:
                for parcel in parcels:
                    inboxes[owner[parcel[2][0]]].append(parcel)
        for pipe in pipes:
            pipe.send(None)
            shard.record.absorb(pipe.recv())
        return shard.record


def _follow(
    make_shard: Callable[[int], Simulator],
    index: int,
    owner: dict[str, int],
    pipe: Connection,
    inherited: list[Connection],
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for other in inherited:  # Or the leader's death would go unnoticed.
        other.close()
    shard = make_shard(index)
    try:
        while (order := pipe.recv()) is not None:
            pipe.send(_advance(shard, order[0], order[1], owner))
        pipe.send(shard.record)
    except (EOFError, ConnectionError):
        pass


def _advance(
    shard: Simulator, until_s: float, inbox: list[Parcel], owner: dict[str, int]
) -> tuple[float, list[Parcel]]:
    for time_s, sender, receivers, frame in inbox:
        message = decode(frame, Message)
        for receiver in receivers:
            shard.post(time_s, (sender, receiver, message))
    shard.run(until_s)
    parcels: dict[tuple[float, int, int], Parcel] = {}
    for time_s, (sender, receiver, message) in shard.exports:
        if (key := (time_s, id(message), owner[receiver])) not in parcels:
            parcels[key] = (time_s, sender, [], encode(message))
        parcels[key][2].append(receiver)
    shard.exports.clear()
    return min([shard.next_s, *(key[0] for key in parcels)]), list(parcels.values())
