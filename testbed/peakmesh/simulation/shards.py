"""A large simulation, spread over the machine's cores.

No message arrives sooner than the network's delay, so each process can run that far ahead alone.
"""

import gc
import math
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing.connection import Connection
from typing import TypeAlias

from peakmesh.fleet.definition import Fleet
from peakmesh.results.record import RunRecord
from peakmesh.simulation.network import Network
from peakmesh.simulation.simulator import Delivery, Simulator
from peakmesh_agent.negotiation.convergence import Progress
from peakmesh_agent.negotiation.planner import Planner
from peakmesh_protocol.errors import RunError
from peakmesh_protocol.messages import Message, decode, encode

_LOADS_PER_PROCESS = 100


# A message on its way to another process, encoded once for all its receivers there: the time of
# its arrival, the receivers and the data. A plain tuple pickles several times faster than a class.
_Frame: TypeAlias = tuple[float, list[str], bytes]


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Rounds leave no cycles behind, and looking for them takes a sixth of a large fleet's time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_collector_paused()
def simulate_fleet(
    fleet: Fleet,
    network: Network,
    *,
    trace: bool = False,
    on_progress: Callable[[Progress], None] | None = None,
    processes: int | None = None,
) -> RunRecord:
    network.check(fleet.neighbours)
    count = processes or _worthwhile_processes(fleet, network)
    names = sorted(fleet.members)  # The first is the root, so progress shows in this process.
    size = math.ceil(len(names) / count)

    def make_planner(name: str) -> Planner:
        member = fleet.members[name]
        return Planner(name, member.model, fleet.shared, supply=member.placement)

    if count == 1:
        return Simulator(
            make_planner, fleet.neighbours, network, trace=trace, on_progress=on_progress
        ).run()
    # Processes take turns at short runs of names, as names sort by kind and kinds differ in cost.
    run_length = max(1, min(size, 5))
    owner = {name: at // run_length % count for at, name in enumerate(names)}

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
        return _run_shards(make_shard, count, owner, network.delay_s)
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


def _run_shards(
    make_shard: Callable[[int], Simulator], count: int, owner: dict[str, int], delay_s: float
) -> RunRecord:
    with ExitStack() as stack:
        pipes: list[Connection] = []
        for index in range(1, count):
            ours, theirs = multiprocessing.Pipe()
            pipes.append(stack.enter_context(ours))
            process = multiprocessing.get_context("fork").Process(
                target=_serve_shard, args=(make_shard, index, owner, theirs, pipes), daemon=True
            )
            process.start()
            theirs.close()
            stack.callback(process.join)
            stack.callback(process.kill)
        shard = make_shard(0)
        next_s = 0.0
        inboxes: list[list[_Frame]] = [[] for _ in range(count)]
        while next_s < math.inf:
            for pipe, inbox in zip(pipes, inboxes[1:], strict=True):
                pipe.send((next_s + delay_s, inbox))
            answers = [_advance(shard, next_s + delay_s, inboxes[0], owner)]
            answers += [pipe.recv() for pipe in pipes]
            next_s = min(soonest for soonest, _ in answers)
            inboxes = [[] for _ in range(count)]
            for _, frames in answers:
                for frame in frames:
                    _, receivers, _ = frame
                    inboxes[owner[receivers[0]]].append(frame)
        for pipe in pipes:
            pipe.send(None)
            shard.record.merge(pipe.recv())
        return shard.record


def _serve_shard(
    make_shard: Callable[[int], Simulator],
    index: int,
    owner: dict[str, int],
    pipe: Connection,
    inherited: list[Connection],
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for other in inherited:  # Or the first process's death would go unnoticed.
        other.close()
    shard = make_shard(index)
    try:
        for until_s, inbox in iter(pipe.recv, None):
            pipe.send(_advance(shard, until_s, inbox, owner))
        pipe.send(shard.record)
    except (EOFError, ConnectionError):
        pass


def _advance(
    shard: Simulator, until_s: float, inbox: list[_Frame], owner: dict[str, int]
) -> tuple[float, list[_Frame]]:
    """Runs a shard up to `until_s`. Returns its next event's time, and what it sent out."""
    for arrival_s, receivers, data in inbox:
        message = decode(data, Message)
        for receiver in receivers:
            shard.post(arrival_s, Delivery(message.sender, receiver, message))
    shard.run(until_s)
    frames: dict[tuple[float, int, int], _Frame] = {}
    for time_s, (_, receiver, message) in shard.outgoing:
        key = (time_s, id(message), owner[receiver])
        if key not in frames:
            frames[key] = (time_s, [], encode(message))
        _, receivers, _ = frames[key]
        receivers.append(receiver)
    shard.outgoing.clear()
    arrivals_s = [arrival_s for arrival_s, _, _ in frames.values()]
    return min([shard.next_s, *arrivals_s]), list(frames.values())
