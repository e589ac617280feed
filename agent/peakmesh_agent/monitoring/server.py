"""A read-only HTTP server: one GET per connection, with bounds on size, time and number."""

import asyncio
import contextlib
import re
from collections.abc import AsyncIterator, Callable, Mapping
from dataclasses import dataclass, field
from http import HTTPStatus
from urllib.parse import parse_qsl

from peakmesh_protocol.errors import RunError
from peakmesh_protocol.transport.peers import split_address

_HEAD_BYTES = 32 * 1024  # Browsers send us the cookies of every other port of the host.
_PATIENCE_S = 20
_CONNECTIONS = 64
_REQUEST_LINE = re.compile(r"([A-Z]+) (/[^ ?]*)(?:\?([^ ]*))? HTTP/1\.[01]")


@dataclass(frozen=True)
class Request:
    path: str
    query: Mapping[str, str]
    headers: Mapping[str, str]  # By name in lower case.


@dataclass(frozen=True)
class Response:
    status: int
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    headers: Mapping[str, str] = field(default_factory=dict)

    def head(self) -> bytes:
        headers = {
            "Content-Type": self.content_type,
            "Content-Length": len(self.body),
            "Cache-Control": "no-store",
            "X-Content-Type-Options": "nosniff",
            "Connection": "close",
            **self.headers,
        }
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        return f"HTTP/1.1 {self.status} {HTTPStatus(self.status).phrase}\r\n{lines}\r\n".encode()


Handler = Callable[[Request], Response]


@contextlib.asynccontextmanager
async def serving(address: str, handler: Handler) -> AsyncIterator[int]:
    """Gives the port. Raises RunError if the address cannot be had."""
    writers: dict[asyncio.StreamWriter, None] = {}  # Oldest first.

    async def attend(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(writers) >= _CONNECTIONS:  # Idle connections must not keep a health check out.
            oldest = next(iter(writers))
            del writers[oldest]
            oldest.transport.abort()
        writers[writer] = None
        try:
            # Before Python 3.12, asyncio logs a traceback for a handler that ends cancelled.
            with contextlib.suppress(OSError, EOFError, asyncio.CancelledError):
                async with asyncio.timeout(_PATIENCE_S):
                    writer.write(await _answer(reader, handler))
                    writer.close()
                    await writer.wait_closed()
        finally:
            writers.pop(writer, None)
            writer.transport.abort()

    try:
        server = await asyncio.start_server(attend, *split_address(address), limit=_HEAD_BYTES)
    except (OSError, UnicodeError) as error:
        raise RunError(
            f"cannot serve HTTP on {address} ({error}): stop what uses it, or choose another"
        ) from None
    try:
        yield server.sockets[0].getsockname()[1]
    finally:
        server.close()
        for writer in writers:
            writer.transport.abort()


async def _answer(reader: asyncio.StreamReader, handler: Handler) -> bytes:
    try:
        first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode("latin-1").split("\r\n")
    except asyncio.LimitOverrunError:
        return Response(431, b"").head()
    match = _REQUEST_LINE.fullmatch(first)
    if not match:
        return Response(400, b"").head()
    method, path, query = match.groups("")
    if method not in ("GET", "HEAD"):
        return Response(405, b"", headers={"Allow": "GET, HEAD"}).head()
    fields = (line.partition(":") for line in lines)
    headers = {name.lower(): value.strip() for name, _, value in fields}
    response = handler(Request(path, dict(parse_qsl(query)), headers))
    return response.head() + (response.body if method == "GET" else b"")
