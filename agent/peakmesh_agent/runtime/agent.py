"""One agent's sockets and clock. It drives a `Node`, and decides nothing."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Iterable

from peakmesh_agent.negotiation.convergence import Progress
from peakmesh_agent.negotiation.plan import Plan
from peakmesh_agent.negotiation.planner import Planner
from peakmesh_agent.runtime.config import Config
from peakmesh_protocol.errors import PeerError
from peakmesh_protocol.messages import Message
from peakmesh_protocol.node import Node
from peakmesh_protocol.transport.keys import read_secret
from peakmesh_protocol.transport.mesh import Mesh
from peakmesh_protocol.transport.peers import Peer

_SLOW_ROUND_S = 0.1  # Longer rounds go to a thread, so that handshakes and devices are served.


class AgentRuntime:
    """The links to an agent's neighbours, and the loop that runs a negotiation over them.

    The daemon makes one for each config. `plan_once` or a `LiveAgent` then calls `negotiate`, and
    `linger` once the plan is final. Monitoring reads its public attributes.
    """

    def __init__(self, config: Config) -> None:
        network = config.network
        self.config = config
        self.log = logging.getLogger(f"peakmesh.{config.name}")
        self.secret = read_secret(config.resolve(network.agent.secret_key_file))
        self.mesh = Mesh(
            network.agent.bind, self.secret, self.log, config.shared.solver.peer_timeout_s
        )
        self.roster: tuple[str, ...] = config.shared.roster
        self.node: Node | None = None  # Of the negotiation under way, or the last.
        self.plan: Plan | None = None  # The last that was final.
        self.plans = self.rounds = 0  # Since the process started.
        self.progress: list[Progress] = []  # Of the latest negotiation, if we are its root.
        self.on_progress: Callable[[Progress], None] | None = None
        self.on_rewire: Callable[[], None] | None = None
        self._counts: Counter[str] = Counter()
        self._call: list[tuple[str, Message]] = []  # Read by `is_called`, and not yet by a node.
        self.mesh.connect(network.neighbour)

    def rewire(self, neighbours: Iterable[Peer], roster: Iterable[str]) -> None:
        """Neighbours change at once; the roster counts from the next negotiation."""
        self.roster = tuple(roster)
        self.mesh.connect(neighbours)
        if self.on_rewire:
            self.on_rewire()

    def dropped_messages(self) -> Counter[str]:
        """By reason."""
        current = self.node.counts if self.node else Counter()
        return self._counts + current + self.mesh.refusals.counts

    async def is_called(self, run: int, until_s: float) -> bool:
        """Whether a neighbour begins this run by then. If so, `negotiate` must follow."""
        loop = asyncio.get_running_loop()
        while True:
            self._call = [each for each in self.mesh.take() if each[1].run == run]
            if self._call or loop.time() >= until_s:
                return bool(self._call)
            await self.mesh.wait(until_s)

    async def negotiate(
        self, node: Node, planner: Planner, on_adopt: Callable[[Plan], None] | None = None
    ) -> None:
        """`on_adopt` runs on adopting and on closing, before any neighbour hears of either."""
        self._counts.update(self.node.counts if self.node else {})
        self.node = node
        self.progress = []
        planner.on_progress = self._note
        loop = asyncio.get_running_loop()
        earlier_rounds = self.rounds
        adopted = None
        slow = self.config.live is not None and not self.rounds  # The first round imports a solver.
        while True:
            started_s = loop.time()
            messages = self._call + self.mesh.take()
            self._call = []
            if slow:
                await asyncio.to_thread(self._turn, node, messages, started_s)
            else:
                self._turn(node, messages, started_s)
            if earlier_rounds + planner.rounds > self.rounds:
                self.rounds = earlier_rounds + planner.rounds
                slow = loop.time() - started_s > _SLOW_ROUND_S
            if on_adopt and planner.plan and (planner.plan is not adopted or node.closed):
                adopted = planner.plan
                on_adopt(adopted)
            self._flush(node)
            if node.closed:
                self.plan = planner.plan or self.plan
                self.plans += 1
                return
            await self.mesh.wait(node.wake_s, node.lacking)

    async def linger(self, node: Node) -> None:
        """Answers neighbours until they all know that the plan is final."""
        while not node.done:
            await self.mesh.wait(node.wake_s)
            self._turn(node, self.mesh.take(), asyncio.get_running_loop().time())
            self._flush(node)

    def _turn(self, node: Node, messages: list[tuple[str, Message]], now_s: float) -> None:
        node.rewire(set(self.mesh.dialers), now_s)
        for sender, message in messages:
            try:
                node.receive(sender, message, now_s)
            except PeerError as error:
                self.mesh.refuse(sender, error)
        node.poll(now_s)

    def _flush(self, node: Node) -> None:
        self.mesh.send(node.outbox)
        for warning in node.warnings:
            self.log.warning("%s", warning)
        node.outbox.clear()
        node.warnings.clear()

    def _note(self, progress: Progress) -> None:
        self.progress = [*self.progress[-499:], progress]
        if self.on_progress:
            self.on_progress(progress)
