"""Follows the coordinator's word on who the neighbours are, and does without it when it must."""

import asyncio
import contextlib
import math

from peakmesh_agent.config.versioned import VersionedState
from peakmesh_agent.runtime.agent import AgentRuntime
from peakmesh_agent.runtime.state_files import StateFile
from peakmesh_protocol.errors import PeerError, RunError
from peakmesh_protocol.messages import decode, encode
from peakmesh_protocol.transport.directory import Ask, Directory, digest
from peakmesh_protocol.transport.peers import Peer
from peakmesh_protocol.transport.sockets import Dialer

ASK_EVERY_S = 3.0
_FIRST_ASK_EVERY_S = 0.25
_FIRST_ANSWER_S = 3.0  # If there is something to fall back on.
_HANDOVER_S = 3 * ASK_EVERY_S  # By then both ends of a new link have heard of it.


class Cache(VersionedState):
    config: bytes  # A config that was provisioned anew knows better than an old answer.
    directory: Directory


class Bootstrap:
    def __init__(self, runtime: AgentRuntime) -> None:
        config, network = runtime.config, runtime.config.network
        assert network.coordinator is not None
        self._runtime = runtime
        self._endpoint = network.coordinator
        self._timeout_s = config.shared.solver.peer_timeout_s
        path = config.resolve(network.agent.state_dir) / "topology.json"
        self._file = StateFile(path, Cache, runtime.log)
        given = network.model_dump_json(include={"neighbour", "roster", "coordinator"})
        self._config = digest(given.encode())
        self._answered = asyncio.Event()
        self._holds: bytes | None = None
        self._retire_s = math.inf
        self._directory: Directory | None = None
        cache = self._file.load()
        if cache and cache.config == self._config:
            self._directory = cache.directory
            self._settle()

    async def joined(self) -> None:
        """Prefers a fresh answer to the cache, and the cache to the config."""
        runtime = self._runtime
        known = bool(runtime.roster or runtime.mesh.dialers)
        # Neighbours that have their answer are already counting our silence.
        wait_s = min(_FIRST_ANSWER_S, self._timeout_s / 4) if known else self._timeout_s
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(wait_s):
                await self._answered.wait()
        if self._answered.is_set():
            return
        silence = f"no answer from the coordinator at {self._endpoint.address} in {wait_s:g} s"
        if not known:  # A plan made now would pass for the whole fleet's.
            raise RunError(
                f"{silence}, and no neighbours are known: start it and enrol this agent's key, "
                f"or list [[neighbour]] tables in {runtime.config.path}"
            )
        source = self._file.path if self._directory else runtime.config.path
        runtime.log.warning("%s; using the neighbours in %s", silence, source)

    async def follow(self) -> None:
        runtime, loop = self._runtime, asyncio.get_running_loop()
        dialer = Dialer(
            runtime.mesh.context,
            "the coordinator",
            self._endpoint,
            runtime.secret,
            runtime.mesh.refusals,
            on_frame=self._on_frame,
        )
        try:
            while True:
                if dialer.connected:
                    dialer.send(encode(Ask(holds=self._holds)))
                if loop.time() >= self._retire_s + (0 if self._all_joined() else self._timeout_s):
                    self._settle()
                await asyncio.sleep(ASK_EVERY_S if self._holds else _FIRST_ASK_EVERY_S)
        finally:
            dialer.close()

    def _on_frame(self, frame: bytes) -> None:
        runtime, name = self._runtime, self._runtime.config.name
        try:
            directory = decode(frame, Directory)
            if name not in directory.roster or name in (p.name for p in directory.neighbours):
                raise PeerError("impostor", f"it has enrolled our key, but not as {name}")
        except PeerError as error:
            runtime.mesh.refuse("the coordinator", error)
            return
        self._holds = digest(frame)
        self._answered.set()
        if directory != self._directory:
            self._directory = directory
            self._file.save(Cache(config=self._config, directory=directory))
            self._hand_over(directory)
            names = ", ".join(peer.name for peer in directory.neighbours) or "nobody"
            runtime.log.info("the coordinator links us to %s, of %d", names, len(directory.roster))

    def _hand_over(self, directory: Directory) -> None:
        """Old links outlast new ones' handshakes, or a negotiation could end with us alone."""
        runtime = self._runtime
        if runtime.node is None:
            self._settle()
            return
        taken = {text for peer in directory.neighbours for text in (peer.name, peer.public_key)}
        endpoints = [dialer.endpoint for dialer in runtime.mesh.dialers.values()]
        old = [
            peer
            for peer in endpoints
            if isinstance(peer, Peer) and not taken & {peer.name, peer.public_key}
        ]
        runtime.rewire([*directory.neighbours, *old], directory.roster)
        self._retire_s = asyncio.get_running_loop().time() + _HANDOVER_S

    def _all_joined(self) -> bool:
        node, peers = self._runtime.node, self._directory.neighbours if self._directory else ()
        return not node or node.closed or {p.name for p in peers} <= {*node.membership.active()}

    def _settle(self) -> None:
        assert self._directory is not None
        self._runtime.rewire(self._directory.neighbours, self._directory.roster)
        self._retire_s = math.inf
