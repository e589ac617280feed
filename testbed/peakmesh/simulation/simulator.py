"""The agents' own planners and protocol, driven by a virtual clock over an in-memory network."""

import heapq
import math
import random
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial

from peakmesh.results.record import Record
from peakmesh.simulation.network import Network
from peakmesh_agent.negotiation.convergence import Progress
from peakmesh_agent.negotiation.planner import Planner
from peakmesh_coordinator.graphs import Neighbours
from peakmesh_protocol.errors import PeerError
from peakmesh_protocol.messages import Message
from peakmesh_protocol.node import Node

Delivery = tuple[str, str, Message]  # Sender, receiver, message.


@dataclass
class _Moment:
    actions: list[Callable[[], None]] = field(default_factory=list)
    deliveries: list[Delivery] = field(default_factory=list)
    wakes: list[str] = field(default_factory=list)


@dataclass
class _Agent:
    planner: Planner
    node: Node
    wake_s: float = math.inf
    backlog: list[Delivery] | None = None  # What piles up while it is frozen.


class Simulator:
    """Runs the agents in `names`. What they send to any others is left in `exports`."""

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
        self.record, self.now_s = Record(), 0.0
        self.exports: list[tuple[float, Delivery]] = []
        self._make_planner, self._neighbours, self._network = make_planner, neighbours, network
        self._trace, self._on_progress, self._tap = trace, on_progress, tap
        self._names = dict.fromkeys(neighbours if names is None else names)
        self._dice = random.Random(network.seed)
        self._cuts = [fault for fault in network.faults if fault.kind in ("cut", "partition")]
        self._flawless = not (network.loss or network.repeat or network.jitter_s or self._cuts)
        self._agents: dict[str, _Agent] = {}
        self._pledges: dict[str, bytes | None] = {}  # What an agent's disk would hold.
        self._exited: set[str] = set()
        self._times: list[float] = []
        self._moments: dict[float, _Moment] = {}
        for name in self._names:
            self._at(0).actions.append(partial(self._start, name))
        changes = {"kill": (self._kill, self._start), "freeze": (self._freeze, self._thaw)}
        for fault in network.faults:
            times = (fault.at_s, fault.at_s + fault.for_s)
            for change, time_s in zip(changes.get(fault.kind, ()), times, strict=False):
                if time_s < math.inf:
                    self._at(time_s).actions += [
                        partial(change, name) for name in fault.names if name in self._names
                    ]

    @property
    def next_s(self) -> float:
        return self._times[0] if self._times else math.inf

    def run(self, until_s: float = math.inf) -> Record:
        """Everything that happens before `until_s`."""
        while self.next_s < until_s:
            self.now_s = heapq.heappop(self._times)
            moment = self._moments.pop(self.now_s)
            stirred = dict.fromkeys(moment.wakes)
            for action in moment.actions:
                action()
            for delivery in moment.deliveries:
                self._deliver(delivery)
                stirred[delivery[1]] = None
            for name in stirred:
                self._poll(name)
        return self.record

    def post(self, time_s: float, delivery: Delivery) -> None:
        if delivery[1] in self._names:
            self._at(time_s).deliveries.append(delivery)
        else:
            self.exports.append((time_s, delivery))

    def _at(self, time_s: float) -> _Moment:
        if (moment := self._moments.get(time_s)) is None:
            moment = self._moments[time_s] = _Moment()
            heapq.heappush(self._times, time_s)
        return moment

    def _start(self, name: str) -> None:
        if name in self._agents or name in self._exited:
            return
        planner = self._make_planner(name)
        planner.on_progress = self._note
        if self._trace:
            planner.on_round = lambda p: self.record.add_round(p.rounds, *p.trace())
        node = planner.node(self._neighbours[name], self.now_s, adopted=self._pledges.get(name))
        node.was_final = name in self.record.finished
        self.record.finished.discard(name)
        self._agents[name] = _Agent(planner, node)
        self._at(self.now_s).wakes.append(name)

    def _kill(self, name: str) -> None:
        if agent := self._agents.pop(name, None):
            self.record.agent_rounds += agent.planner.rounds

    def _freeze(self, name: str) -> None:
        if (agent := self._agents.get(name)) and agent.backlog is None:
            agent.backlog = []

    def _thaw(self, name: str) -> None:
        if (agent := self._agents.get(name)) and agent.backlog is not None:
            self._at(self.now_s).deliveries += agent.backlog
            self._at(self.now_s).wakes.append(name)
            agent.backlog = None

    def _deliver(self, delivery: Delivery) -> None:
        sender, receiver, message = delivery
        if (agent := self._agents.get(receiver)) is None:
            return
        if agent.backlog is not None:
            agent.backlog.append(delivery)
            return
        try:
            agent.node.receive(sender, message, self.now_s)
        except PeerError as error:
            agent.node.counts[error.reason] += 1

    def _poll(self, name: str) -> None:
        if (agent := self._agents.get(name)) is None or agent.backlog is not None:
            return
        node, now_s, record = agent.node, self.now_s, self.record
        node.poll(now_s)
        while (wake_s := node.wake_s) <= now_s:
            node.poll(now_s)
        if agent.planner.plan is not None:
            record.plans[name], self._pledges[name] = agent.planner.plan, node.adopted
        for receiver, message in node.outbox:
            self._send((name, receiver, message))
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
        network, dice = self._network, self._dice
        if self._tap:
            self._tap(*delivery)
        if self._flawless:
            self.post(self.now_s + network.delay_s, delivery)
        elif not any(cut.blocks(delivery[0], delivery[1], self.now_s) for cut in self._cuts):
            for _ in range(1 + (dice.random() < network.repeat)):
                if dice.random() >= network.loss:
                    jitter_s = network.jitter_s * dice.random()
                    self.post(self.now_s + network.delay_s + jitter_s, delivery)

    def _note(self, progress: Progress) -> None:
        self.record.progress.append(progress)
        if self._on_progress:
            self._on_progress(progress)
