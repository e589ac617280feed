"""CURVE sockets on asyncio that fail closed. They use zmq.FD, which costs half of zmq.asyncio."""

import asyncio
import contextlib
import socket
import threading
from collections.abc import Callable, Mapping

import zmq
from zmq.utils import z85
from zmq.utils.monitor import parse_monitor_message

from peakmesh_protocol.errors import RunError
from peakmesh_protocol.messages import MAX_FRAME_BYTES
from peakmesh_protocol.system.rate_limited_log import RateLimitedLog
from peakmesh_protocol.transport.keys import public_key
from peakmesh_protocol.transport.peers import Endpoint, split_address

Socket = zmq.Socket[bytes]
Context = zmq.Context[Socket]

_QUEUE = 32  # Messages per connection. Whatever does not fit is sent again on a timer.
_BATCH = 256  # Reads before other tasks get a turn.
_CURVE_OVERHEAD = 64
_ZAP_ENFORCE_DOMAIN = 93
_LINGER_MS = 500  # For the last messages to leave a socket that is closed.
_HANDSHAKE_TIMEOUT_MS = 10_000
_CONNECT_TIMEOUT_MS = 3000
_KEEPALIVE_IDLE_S = 10
_KEEPALIVE_INTERVAL_S = 3
_KEEPALIVE_PROBES = 3
# Plain integers, because enums are slow where every message passes.
_EVENTS = int(zmq.EVENTS)
_POLLIN = int(zmq.POLLIN)
_NOBLOCK = int(zmq.NOBLOCK)
_FAILURES = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


class _Reader:
    """Calls `read` once for each waiting message. zmq.FD signals only edges, so it must drain."""

    def __init__(self, source: Socket, read: Callable[[], None]) -> None:
        self.socket = source
        self._read = read
        self._loop = asyncio.get_running_loop()
        self._descriptor = source.fileno()
        self._loop.add_reader(self._descriptor, self.drain)
        self._loop.call_soon(self.drain)

    def drain(self) -> None:
        for _ in range(_BATCH):
            if self.socket.closed or not self.socket.get(_EVENTS) & _POLLIN:  # type: ignore[operator]
                return
            self._read()
        self._loop.call_soon(self.drain)

    def close(self) -> None:
        self._loop.remove_reader(self._descriptor)
        self.socket.close()


def _new_socket(context: Context, kind: int, secret: str) -> Socket:
    made = context.socket(kind)
    made.linger = _LINGER_MS
    made.sndhwm = _QUEUE
    made.rcvhwm = _QUEUE
    made.maxmsgsize = MAX_FRAME_BYTES + _CURVE_OVERHEAD
    made.tcp_keepalive = 1
    made.tcp_keepalive_idle = _KEEPALIVE_IDLE_S
    made.tcp_keepalive_intvl = _KEEPALIVE_INTERVAL_S
    made.tcp_keepalive_cnt = _KEEPALIVE_PROBES
    made.handshake_ivl = _HANDSHAKE_TIMEOUT_MS
    made.curve_secretkey = secret.encode()
    made.curve_publickey = public_key(secret).encode()
    return made


def _monitor(watched: Socket, events: int, on_event: Callable[[int], None]) -> _Reader:
    monitor = watched.get_monitor_socket(events)
    monitor.linger = 0
    return _Reader(
        monitor, lambda: on_event(parse_monitor_message(monitor.recv_multipart())["event"])
    )


class Listener:
    """A ROUTER that hears only the keys in `names`. There can be one per context."""

    def __init__(
        self,
        context: Context,
        address: str,
        secret: str,
        refusals: RateLimitedLog,
        on_frame: Callable[[str, bytes, bytes], None],  # The sender's name, frame and route.
    ) -> None:
        self.names: Mapping[str, str] = {}  # By public key. May be replaced at any time.
        self._refusals = refusals
        self._on_frame = on_frame
        self._key = public_key(secret)
        self._zap = context.socket(zmq.REP)
        self._zap.linger = 0
        self._zap.bind("inproc://zeromq.zap.01")
        self._router = router = _new_socket(context, zmq.ROUTER, secret)
        host, port = split_address(address)
        router.curve_server = True
        router.zap_domain = b"peakmesh"
        router.ipv6 = ":" in host
        router.set(_ZAP_ENFORCE_DOMAIN, 1)  # Or, with no handler, CURVE would admit anyone.
        self._reader = _Reader(router, self._read)
        self._others = [
            _Reader(self._zap, self._authenticate),
            _monitor(router, zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL, self._on_failure),
        ]
        try:
            number = host if _is_numeric(host) else socket.gethostbyname(host)
            router.bind(_url(number, port))
        except (zmq.ZMQError, OSError, UnicodeError) as error:
            self.close()
            raise RunError(
                f"cannot listen on {address} ({error}): stop what uses it, or choose another"
            ) from None
        self.port = int(router.get_string(zmq.LAST_ENDPOINT).rpartition(":")[2])

    def reply(self, route: bytes, frame: bytes) -> None:
        self._router.send_multipart([route, frame], _NOBLOCK)
        asyncio.get_running_loop().call_soon(self._reader.drain)

    def close(self) -> None:
        self._router.disable_monitor()
        for reader in (self._reader, *self._others):
            reader.close()

    def _authenticate(self) -> None:
        version, request, _, host, _, mechanism, *credentials = self._zap.recv_multipart()
        key = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
        admitted = key.decode() in self.names
        self._zap.send_multipart([version, request, b"200" if admitted else b"400", b"", key, b""])
        if not admitted:
            self._refusals.add(
                "stranger",
                "",
                f"refused {host.decode()}: its key {key.decode()} is not among those that we "
                "admit. If it should be, put that key in our config",
            )

    def _on_failure(self, _: int) -> None:
        self._refusals.add(
            "handshake",
            "",
            "an incoming handshake failed: the caller has the wrong key for us, or uses none. "
            f"Our public key is {self._key}",
        )

    def _read(self) -> None:
        route = self._router.recv(_NOBLOCK)
        last = frame = self._router.recv(_NOBLOCK, copy=False)
        while last.more:
            last = self._router.recv(_NOBLOCK, copy=False)
        # Checked for each message, as a revoked key keeps its open connection.
        name = self.names.get(str(frame.get("User-Id")))
        if name is None:
            self._refusals.add("stranger", "", "dropped a message from a key that was removed")
        elif frame.more:
            self._refusals.add("malformed", name, f"dropped a message of many frames from {name}")
        else:
            self._on_frame(name, frame.bytes, route)


class Dialer:
    """A DEALER to one peer. It looks the host up again, and redials, while it is not connected."""

    def __init__(
        self,
        context: Context,
        name: str,
        endpoint: Endpoint,
        secret: str,
        refusals: RateLimitedLog,
        *,
        patience_s: float = 30,  # How long the peer may be unreachable before that matters.
        on_frame: Callable[[bytes], None] | None = None,
    ) -> None:
        self.name = name
        self.endpoint = endpoint
        self.connected = False
        self._refusals = refusals
        self._key = public_key(secret)
        self._refused = False  # Since we last dialled.
        self._failures = 0  # Handshakes that failed since we were last connected.
        self._last_event = 0
        self._pause_s = min(patience_s / 8, 1)
        self._dealer = dealer = _new_socket(context, zmq.DEALER, secret)
        dealer.curve_serverkey = endpoint.public_key.encode()
        dealer.connect_timeout = _CONNECT_TIMEOUT_MS
        dealer.reconnect_ivl_max = int(1000 * self._pause_s)
        dealer.tcp_maxrt = int(1000 * min(max(patience_s / 3, 2), 15))
        events = _FAILURES | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
        self._monitor = _monitor(dealer, events, self._on_event)
        self._reader = on_frame and _Reader(dealer, lambda: on_frame(dealer.recv(_NOBLOCK)))
        self._url: str | None = None
        self._host, self._port = split_address(endpoint.address)
        is_numeric = _is_numeric(self._host)
        if is_numeric:
            self._dial(self._host)
        self._task = asyncio.create_task(self._tend(is_numeric))

    def send(self, frame: bytes) -> bool:
        """Never blocks. False if the frame was dropped."""
        try:
            self._dealer.send(frame, _NOBLOCK)
        except zmq.Again:
            return False
        if self._reader:
            asyncio.get_running_loop().call_soon(self._reader.drain)
        return True

    def close(self) -> None:
        self._task.cancel()
        self._dealer.disable_monitor()
        self._monitor.close()
        if self._last_event and not self.connected:  # A first connection is worth the wait.
            self._dealer.linger = 0
        (self._reader or self._dealer).close()

    def _dial(self, number: str) -> None:
        url = _url(number, self._port)
        if url == self._url and not self._refused:
            return
        if self._url:  # A refused DEALER never tries again by itself.
            with contextlib.suppress(zmq.ZMQError):
                self._dealer.disconnect(self._url)
        self._dealer.ipv6 = ":" in number
        self._dealer.connect(url)
        self._url = url
        self._refused = False

    async def _tend(self, is_numeric: bool) -> None:
        while True:
            if not self.connected:
                number = self._host if is_numeric else await _look_up(self._host)
                if number:
                    self._dial(number)
                else:
                    self._complain("unreachable", "its host name does not resolve yet")
            await asyncio.sleep(self._pause_s)

    def _on_event(self, event: int) -> None:
        self._last_event = event
        self.connected = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
        if self.connected:
            self._failures = 0
        elif event & _FAILURES:
            self._refused = True
            self._failures += 1
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            self._complain("refused", f"it refuses our key {self._key}: put that key in its config")
        elif event & _FAILURES and self._failures > 1:  # One may be a peer that was just exiting.
            theirs = self.endpoint.public_key
            self._complain("handshake", f"the handshake failed: is {theirs} the wrong key for it?")

    def _complain(self, reason: str, text: str) -> None:
        self._refusals.add(reason, self.name, f"{self.name} at {self.endpoint.address}: {text}")


def _is_numeric(host: str) -> bool:
    return ":" in host or not host.strip("0123456789.")


def _url(number: str, port: int) -> str:
    return f"tcp://[{number}]:{port}" if ":" in number else f"tcp://{number}:{port}"


async def _look_up(host: str) -> str | None:
    """In a thread of its own: libzmq would stall every link, and an executor our exit."""
    loop = asyncio.get_running_loop()
    answers: asyncio.Queue[str | None] = asyncio.Queue()

    def ask() -> None:
        try:
            found = sorted(socket.getaddrinfo(host, None), key=lambda a: a[0] != socket.AF_INET)
            number = str(found[0][4][0])
        except (OSError, UnicodeError):
            number = None
        with contextlib.suppress(RuntimeError):  # The loop has ended.
            loop.call_soon_threadsafe(answers.put_nowait, number)

    threading.Thread(target=ask, daemon=True).start()
    return await answers.get()
