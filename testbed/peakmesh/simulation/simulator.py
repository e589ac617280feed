"""The agents' own planners and protocol, driven by a virtual clock over an in-memory network."""

import heapq
import math
import random
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from peakmesh.results.record import RunRecord
from peakmesh.simulation.network import Network
from peakmesh_agent.negotiation.convergence import Progress
from peakmesh_agent.negotiation.planner import Planner
from peakmesh_coordinator.graphs import Neighbours
from peakmesh_protocol.errors import PeerError
from peakmesh_protocol.messages import Message
from peakmesh_protocol.node import Node


class Delivery(NamedTuple):
    sender: str
    receiver: str
    message: Message


@dataclass
class _DueEvents:
    """All that happens at one instant: starts and faults, then deliveries, then timers."""

    actions: list[Callable[[], None]] = field(default_factory=list)
    deliveries: dict[str, list[Delivery]] = field(default_factory=lambda: defaultdict(list))
    wakes: list[str] = field(default_factory=list)


@dataclass
class _SimulatedAgent:
    planner: Planner
    node: Node
    wake_s: float = math.inf
    backlog: list[Delivery] | None = None  # What piles up while it is frozen.


class Simulator:
    """Runs one negotiation as a discrete-event simulation, in place of sockets and a real clock.

    Each agent is the `Planner` and `Node` that a real process has. `run` takes the earliest instant
    at which something is due, hands the nodes their messages, polls them, and schedules what they
    send as `network` dictates. What happens is gathered in `record`.

    `simulate_fleet` and `replay_fleet` make one and call `run`. To share a fleet among processes,
    give each simulator its own `names`, call `run` a step at a time, and pass what is left in
    `outgoing` to the `post` of the simulator that has the receiver.
    """

    def __init__(
        self,
        make_planner: Callable[[str], Planner],
        neighbours: Neighbours,
        network: Network,
        *,
        names: Iterable[str] | None = None,
        trace: bool = False,
        on_progress: Callable[[Progress], None] | None = None,
        tap: Callable[[str, str, Message], None] | None = None,  # Sees every message sent.
    ) -> None:
        self.record = RunRecord()
        self.now_s = 0.0
        self.outgoing: list[tuple[float, Delivery]] = []
        self._make_planner = make_planner
        self._neighbours = neighbours
        self._network = network
        self._trace = trace
        self._on_progress = on_progress
        self._tap = tap
        self._names = dict.fromkeys(neighbours if names is None else names)
        self._random = random.Random(network.seed)
        self._cuts = [fault for fault in network.faults if fault.kind in ("cut", "partition")]
        self._reliable = not (network.loss or network.repeat or network.jitter_s or self._cuts)
        self._agents: dict[str, _SimulatedAgent] = {}
        self._adopted: dict[str, bytes | None] = {}  # Kept through a kill, as on a real disk.
        self._exited: set[str] = set()
        self._times: list[float] = []  # A heap of the keys of `_due`.
        self._due: dict[float, _DueEvents] = {}
        for name in self._names:
            self._at(0).actions.append(partial(self._start, name))
        for fault in network.faults:
            if fault.kind == "kill":
                self._schedule(self._kill, fault.names, fault.at_s)
                self._schedule(self._start, fault.names, fault.at_s + fault.for_s)
            elif fault.kind == "freeze":
                self._schedule(self._freeze, fault.names, fault.at_s)
                self._schedule(self._unfreeze, fault.names, fault.at_s + fault.for_s)

    @property
    def next_s(self) -> float:
        return self._times[0] if self._times else math.inf

    def run(self, until_s: float = math.inf) -> RunRecord:
        """Everything that happens before `until_s`."""
        while self.next_s < until_s:
            self.now_s = heapq.heappop(self._times)
            due = self._due.pop(self.now_s)
            for action in due.actions:
                action()
            # One agent at a time, as a large fleet does not fit in the processor's caches.
            for name in dict.fromkeys([*due.wakes, *due.deliveries]):
                self._serve(name, due.deliveries.pop(name, []))
        return self.record

    def post(self, time_s: float, delivery: Delivery) -> None:
        if delivery.receiver in self._names:
            self._at(time_s).deliveries[delivery.receiver].append(delivery)
        else:
            self.outgoing.append((time_s, delivery))

    def _schedule(self, action: Callable[[str], None], names: Iterable[str], time_s: float) -> None:
        if time_s < math.inf:
            actions = [partial(action, name) for name in names if name in self._names]
            self._at(time_s).actions += actions

    def _at(self, time_s: float) -> _DueEvents:
        if time_s not in self._due:
            self._due[time_s] = _DueEvents()
            heapq.heappush(self._times, time_s)
        return self._due[time_s]

    def _start(self, name: str) -> None:
        if name in self._agents or name in self._exited:
            return
        planner = self._make_planner(name)
        planner.on_progress = self._record_progress
        if self._trace:
            planner.on_round = lambda p: self.record.add_round(p.rounds, *p.trace())
        node = planner.node(self._neighbours[name], self.now_s, adopted=self._adopted.get(name))
        node.was_final = name in self.record.finished
        self.record.finished.discard(name)
        self._agents[name] = _SimulatedAgent(planner, node)
        self._at(self.now_s).wakes.append(name)

    def _kill(self, name: str) -> None:
        agent = self._agents.pop(name, None)
        if agent:
            self.record.agent_rounds += agent.planner.rounds

    def _freeze(self, name: str) -> None:
        agent = self._agents.get(name)
        if agent and agent.backlog is None:
            agent.backlog = []

    def _unfreeze(self, name: str) -> None:
        agent = self._agents.get(name)
        if agent and agent.backlog is not None:
            self._at(self.now_s).deliveries[name] += agent.backlog
            self._at(self.now_s).wakes.append(name)
            agent.backlog = None

    def _serve(self, name: str, deliveries: list[Delivery]) -> None:
        agent = self._agents.get(name)
        if agent is None:
            return
        if agent.backlog is not None:
            agent.backlog += deliveries
            return
        for sender, _, message in deliveries:
            try:
                agent.node.receive(sender, message, self.now_s)
            except PeerError as error:
                agent.node.counts[error.reason] += 1
        self._poll(name, agent)

    def _poll(self, name: str, agent: _SimulatedAgent) -> None:
        node = agent.node
        now_s = self.now_s
        record = self.record
        node.poll(now_s)
        wake_s = node.wake_s
        while wake_s <= now_s:
            node.poll(now_s)
            wake_s = node.wake_s
        if agent.planner.plan is not None:
            record.plans[name] = agent.planner.plan
            self._adopted[name] = node.adopted
        for receiver, message in node.outbox:
            self._send(Delivery(name, receiver, message))
        node.outbox.clear()
        if node.warnings:
            record.warnings += [f"{now_s:.2f} s, {name}: {text}" for text in node.warnings]
            node.warnings.clear()
        if node.closed and name not in record.finished:
            record.finished.add(name)
            record.seconds = now_s
        if node.done:
            self._exited.add(name)
            self._kill(name)
        elif agent.wake_s <= now_s or wake_s < agent.wake_s:
            agent.wake_s = wake_s
            self._at(wake_s).wakes.append(name)

    def _send(self, delivery: Delivery) -> None:
        network = self._network
        if self._tap:
            self._tap(*delivery)
        if self._reliable:
            self.post(self.now_s + network.delay_s, delivery)
        elif not any(
            cut.blocks(delivery.sender, delivery.receiver, self.now_s) for cut in self._cuts
        ):
            copies = 2 if self._random.random() < network.repeat else 1
            for _ in range(copies):
                if self._random.random() >= network.loss:
                    jitter_s = network.jitter_s * self._random.random()
                    self.post(self.now_s + network.delay_s + jitter_s, delivery)

    def _record_progress(self, progress: Progress) -> None:
        self.record.progress.append(progress)
        if self._on_progress:
            self._on_progress(progress)
