"""Just enough of an MQTT 3.1.1 broker for the demo: loopback only, no sessions, no passwords.

It keeps retained messages and wills, and delivers at QoS 0, which loopback does not lose.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field

_CONNECT, _PUBLISH, _SUBSCRIBE, _UNSUBSCRIBE, _PING, _DISCONNECT = 1, 3, 8, 10, 12, 14
_MAX_PACKET = 2**16
_MAX_BACKLOG = 2**20  # A subscriber that is further behind misses messages.
_MAX_CLIENTS = 200
_MAX_TOPICS = 1000  # Retained, and filters per client.


@dataclass(eq=False)
class _Client:
    writer: asyncio.StreamWriter
    filters: set[bytes] = field(default_factory=set)
    will: tuple[bytes, bytes, bool] | None = None
    silence_s: float = 10  # After which it is taken for dead.

    def send(self, first: int, body: bytes = b"") -> None:
        head, length = bytearray([first]), len(body)
        while length > 127:
            length, digit = divmod(length, 128)
            head.append(digit | 128)
        transport = self.writer.transport
        if not transport.is_closing() and transport.get_write_buffer_size() < _MAX_BACKLOG:
            self.writer.write(head + bytes([length]) + body)

    def deliver(self, topic: bytes, payload: bytes, *, retained: bool = False) -> None:
        self.send(0x30 | retained, len(topic).to_bytes(2) + topic + payload)


class _Broker:
    def __init__(self) -> None:
        self.clients: dict[_Client, asyncio.Task[None]] = {}
        self._retained: dict[bytes, bytes] = {}

    def accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self.clients) >= _MAX_CLIENTS:
            writer.close()
        else:
            client = _Client(writer)
            self.clients[client] = asyncio.create_task(self._serve(client, reader))

    async def _serve(self, client: _Client, reader: asyncio.StreamReader) -> None:
        try:
            with suppress(OSError, EOFError, ValueError, IndexError):
                self._connect(client, *await _read(reader, client.silence_s))
                while self._handle(client, *await _read(reader, client.silence_s)):
                    pass
        finally:
            del self.clients[client]
            client.writer.close()
            if client.will:
                self._publish(*client.will)

    def _connect(self, client: _Client, first: int, body: bytes) -> None:
        protocol, rest = _split(body)
        if first >> 4 != _CONNECT or (protocol, rest[0]) != (b"MQTT", 4):
            client.send(0x20, b"\0\1")
            raise ValueError("not MQTT 3.1.1")
        flags, client.silence_s = rest[1], 1.5 * (int.from_bytes(rest[2:4]) or 65535)
        _identifier, rest = _split(rest[4:])
        if flags & 0x04:
            topic, rest = _split(rest)
            client.will = topic, _split(rest)[0], bool(flags & 0x20)
        client.send(0x20, b"\0\0")

    def _handle(self, client: _Client, first: int, body: bytes) -> bool:
        """False ends the connection."""
        kind, qos = first >> 4, first >> 1 & 3
        if kind == _PUBLISH and qos < 2:
            topic, rest = _split(body)
            self._publish(topic, rest[2 * qos :], bool(first & 1))
            if qos:
                client.send(0x40, rest[:2])
        elif kind in (_SUBSCRIBE, _UNSUBSCRIBE):
            self._subscribe(client, body, adding=kind == _SUBSCRIBE)
        elif kind == _PING:
            client.send(0xD0)
        else:
            client.will = None if kind == _DISCONNECT else client.will
            return False
        return len(client.filters) <= _MAX_TOPICS

    def _subscribe(self, client: _Client, body: bytes, *, adding: bool) -> None:
        filters, rest = [], body[2:]
        while rest:
            wanted, rest = _split(rest)
            filters.append(wanted)
            rest = rest[adding:]  # The QoS that it asks for.
        if not adding:
            client.filters.difference_update(filters)
            client.send(0xB0, body[:2])
            return
        client.filters.update(filters)
        client.send(0x90, body[:2] + bytes(len(filters)))
        for topic, payload in self._retained.items():
            if any(_matches(wanted, topic) for wanted in filters):
                client.deliver(topic, payload, retained=True)

    def _publish(self, topic: bytes, payload: bytes, retain: bool) -> None:
        if retain:
            self._retained.pop(topic, None)
            if payload and len(self._retained) < _MAX_TOPICS:
                self._retained[topic] = payload
        for client in self.clients:
            if any(_matches(wanted, topic) for wanted in client.filters):
                client.deliver(topic, payload)


@asynccontextmanager
async def demo_broker() -> AsyncIterator[int]:
    """Yields its port on 127.0.0.1."""
    broker = _Broker()
    server = await asyncio.start_server(broker.accept, "127.0.0.1", 0)
    try:
        yield server.sockets[0].getsockname()[1]
    finally:
        server.close()
        for client in broker.clients:
            client.writer.transport.abort()
        await asyncio.gather(*broker.clients.values())


async def _read(reader: asyncio.StreamReader, timeout_s: float) -> tuple[int, bytes]:
    async with asyncio.timeout(timeout_s):
        (first,), length = await reader.readexactly(1), 0
        for shift in (0, 7, 14):
            (digit,) = await reader.readexactly(1)
            length |= (digit & 127) << shift
            if digit < 128 and length <= _MAX_PACKET:
                return first, await reader.readexactly(length)
            if digit < 128:
                break
    raise ValueError("the packet is too long")


def _split(body: bytes) -> tuple[bytes, bytes]:
    """A string that starts with its length, and the rest."""
    end = 2 + int.from_bytes(body[:2])
    if end > len(body):
        raise ValueError("the packet is cut short")
    return body[2:end], body[end:]


def _matches(wanted: bytes, topic: bytes) -> bool:
    pattern, levels = wanted.split(b"/"), topic.split(b"/")
    if pattern[-1] == b"#":
        pattern, levels = pattern[:-1], levels[: len(pattern) - 1]
    return len(pattern) == len(levels) and all(
        part in (b"+", level) for part, level in zip(pattern, levels, strict=True)
    )
