"""An agent's links to its neighbours: one listener, and a dialer for each."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import zmq

from peakmesh_protocol.errors import PeerError
from peakmesh_protocol.messages import FEED_PREFIX, WAVE_PREFIX, Message, decode, encode
from peakmesh_protocol.system.rate_limited_log import RateLimitedLog
from peakmesh_protocol.transport.peers import Peer
from peakmesh_protocol.transport.sockets import Context, Dialer, Listener

if TYPE_CHECKING:
    from peakmesh_protocol.feed_messages import FeedMessage
    from peakmesh_protocol.wave_messages import WaveMessage

_INBOX = 16  # Per neighbour, so that none can crowd out another. The oldest give way.
_GATHER_S = 0.05


class Mesh:
    def __init__(self, bind: str, secret: str, log: logging.Logger, patience_s: float) -> None:
        self.refusals = RateLimitedLog(log)
        self.context: Context = zmq.Context()
        self.context.max_sockets = 10_000
        self.dialers: dict[str, Dialer] = {}
        self.bytes_sent = 0
        # The fast loop's messages skip the inboxes, so that they never wait for a negotiation.
        self.on_wave: Callable[[str, bytes], None] | None = None  # Either may raise PeerError.
        self.on_feed: Callable[[str, bytes], None] | None = None
        self._secret = secret
        self._patience_s = patience_s
        self._inboxes: dict[str, deque[bytes]] = {}
        self._stirred = asyncio.Event()
        self._awaited: set[str] = set()
        self._listener = Listener(self.context, bind, secret, self.refusals, self._on_frame)
        self.port = self._listener.port

    def admit(self, names: dict[str, str]) -> None:
        """Lets these public keys complete a handshake. `connect` must follow before they send."""
        self._listener.names = names

    def connect(self, peers: Iterable[Peer]) -> None:
        """Makes these the neighbours, in place of any earlier ones."""
        wanted = {peer.name: peer for peer in peers}
        self.admit({peer.public_key: name for name, peer in wanted.items()})
        for name, dialer in list(self.dialers.items()):
            if wanted.get(name) != dialer.endpoint:
                self.dialers.pop(name).close()
                del self._inboxes[name]
        for name in wanted.keys() - self.dialers.keys():
            self._inboxes[name] = deque(maxlen=_INBOX)
            self.dialers[name] = Dialer(
                self.context,
                name,
                wanted[name],
                self._secret,
                self.refusals,
                patience_s=self._patience_s,
            )
        self.stir()

    def send(self, messages: Iterable[tuple[str, "Message | WaveMessage | FeedMessage"]]) -> None:
        encoded, frame = None, b""
        for name, message in messages:
            if message is not encoded:
                encoded, frame = message, encode(message)
            if name in self.dialers and self.dialers[name].send(frame):
                self.bytes_sent += len(frame)

    def is_connected(self, name: str) -> bool:
        return name in self.dialers and self.dialers[name].connected

    def take(self) -> list[tuple[str, Message]]:
        messages = []
        for name, inbox in self._inboxes.items():
            while inbox:
                try:
                    messages.append((name, decode(inbox.popleft(), Message)))
                except PeerError as error:
                    self.refuse(name, error)
        return messages

    def refuse(self, name: str, error: PeerError) -> None:
        self.refusals.add(error.reason, name, f"refused a message from {name}: {error}")

    def stir(self) -> None:
        """Ends a `wait`."""
        self._stirred.set()

    async def wait(self, until_s: float, awaited: Iterable[str] = ()) -> None:
        """Until a frame comes, at the latest until this time on the loop's clock.

        Frames are cheaper to read together, so they lie for a moment until all `awaited` are in.
        """
        loop, self._awaited = asyncio.get_running_loop(), set(awaited)
        if len(self._awaited) > 1:
            until_s = min(until_s, loop.time() + _GATHER_S)
        else:
            self._awaited.clear()
        timer = loop.call_at(max(until_s, 0), self.stir)
        try:
            await self._stirred.wait()
        finally:
            timer.cancel()
            self._stirred.clear()
            self._awaited.clear()

    def close(self) -> None:
        """Afterwards `context.term()` gives the last messages time to leave."""
        self.connect([])
        self._listener.close()

    def _on_frame(self, name: str, frame: bytes, _: bytes) -> None:
        if self.on_wave and frame.startswith(WAVE_PREFIX):
            try:
                self.on_wave(name, frame)
            except PeerError as error:
                self.refuse(name, error)
            return
        if frame.startswith(FEED_PREFIX):
            try:
                if self.on_feed:
                    self.on_feed(name, frame)
            except PeerError as error:
                self.refuse(name, error)
            return
        inbox = self._inboxes[name]
        if len(inbox) == _INBOX:
            self.refusals.counts["overflow"] += 1
        inbox.append(frame)
        self._awaited.discard(name)
        if not self._awaited:
            self._stirred.set()
