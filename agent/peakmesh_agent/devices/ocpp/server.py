"""The port that chargers dial: who is let in, and which agents each one reaches."""

import asyncio
import base64
import hmac
import logging
import ssl
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from http import HTTPStatus
from urllib.parse import unquote

from websockets import Request, Response, Subprotocol
from websockets.asyncio.server import Server, ServerConnection, serve

from peakmesh_agent.devices.base import DriverContext
from peakmesh_agent.devices.ocpp.charge_point import ChargePoint, Outlet
from peakmesh_agent.devices.ocpp.settings import OcppDevice
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.transport.peers import split_address

_OCPP = Subprotocol("ocpp1.6")
_MAX_FRAME_BYTES = 2**18

# It would log a traceback for each stranger's broken handshake.
_QUIET = logging.Logger("websockets", logging.CRITICAL)


class CentralSystem:
    """One port, for all the agents of this process that name it. They share only the socket."""

    def __init__(self, address: str, tls: ssl.SSLContext | None) -> None:
        self.tls = tls
        self.charge_points: dict[str, ChargePoint] = {}
        self._address = address
        self._server: Server | None = None
        self._opening = asyncio.Lock()

    async def listen(self) -> None:
        """Raises OSError."""
        host, port = split_address(self._address)
        async with self._opening:
            self._server = self._server or await serve(
                self._serve,
                host,
                port,
                ssl=self.tls,
                process_request=self._admit,
                select_subprotocol=_select_subprotocol,
                compression=None,
                max_size=_MAX_FRAME_BYTES,
                max_queue=4,
                close_timeout=1,
                server_header=None,
                logger=_QUIET,
            )

    async def close(self) -> None:
        if self._server:
            self._server.close()
            with suppress(TimeoutError):  # A stranger may be sitting in a handshake.
                await asyncio.wait_for(self._server.wait_closed(), 2)

    def _admit(self, socket: ServerConnection, request: Request) -> Response | None:
        name = _name_in(request)
        peer = socket.remote_address[0]
        charge_point = self.charge_points.get(name)
        if charge_point is None:
            for known in self.charge_points.values():
                text = f"refused {peer}: no charger here has the id {name!r:.60}"
                known.refuse("unknown_charger", text)
            return socket.respond(HTTPStatus.NOT_FOUND, "Unknown charger\n")
        if not charge_point.outlets:  # Its agent or its probe has ended, and the others' have not.
            return socket.respond(HTTPStatus.SERVICE_UNAVAILABLE, "Try again later\n")
        problem = _login_problem(charge_point, request)
        if problem:
            charge_point.refuse("bad_password", f"refused {peer} as {name!r}: {problem}")
            response = socket.respond(HTTPStatus.UNAUTHORIZED, "Wrong user or password\n")
            response.headers["WWW-Authenticate"] = 'Basic realm="ocpp"'
            return response
        offered = ",".join(request.headers.get_all("Sec-WebSocket-Protocol"))
        if offered and _OCPP not in map(str.strip, offered.split(",")):
            text = f"refused {name!r}, which offers {offered!r:.60}: set it to OCPP 1.6J"
            charge_point.refuse("wrong_version", text)
            return socket.respond(HTTPStatus.BAD_REQUEST, "Only ocpp1.6 is spoken here\n")
        return None

    async def _serve(self, socket: ServerConnection) -> None:
        assert socket.request is not None
        charge_point = self.charge_points[_name_in(socket.request)]
        try:
            await charge_point.serve(socket)
        except Exception:
            logging.getLogger("peakmesh").exception("failed while serving %r", charge_point.name)
            charge_point.hang_up()


_systems: dict[str, CentralSystem] = {}  # By address.


@asynccontextmanager
async def joined(
    settings: OcppDevice, context: DriverContext, outlet: Outlet
) -> AsyncIterator[tuple[CentralSystem, ChargePoint]]:
    """Raises InputError if the settings clash with those of another agent in this process."""
    tls = tls_context(settings, context)
    system = _systems.setdefault(settings.listen, CentralSystem(settings.listen, tls))
    if bool(system.tls) != bool(tls):
        raise InputError(
            f"{context.place}: only some of the chargers at {settings.listen} have a "
            "certificate_file: give it to all, or use two ports"
        )
    charge_point = system.charge_points.setdefault(settings.id, ChargePoint(settings.id))
    if charge_point.outlets.setdefault(settings.connector, outlet) is not outlet:
        raise InputError(
            f"{context.place}: another load has connector {settings.connector} of "
            f"{settings.id!r}: give each its own id or connector"
        )
    try:
        yield system, charge_point
    finally:
        del charge_point.outlets[settings.connector]
        if not charge_point.outlets:
            charge_point.hang_up()
        if not any(each.outlets for each in system.charge_points.values()):
            del _systems[settings.listen]
            await system.close()


def tls_context(settings: OcppDevice, context: DriverContext) -> ssl.SSLContext | None:
    if not settings.certificate_file:
        return None
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    # The last two are off by default in Python, and some chargers have no others.
    tls.set_ciphers("ECDHE+AESGCM:ECDHE+CHACHA20:AES128-GCM-SHA256:AES256-GCM-SHA384")
    context.load_certificate(tls, settings.certificate_file, settings.key_file)
    return tls


def _name_in(request: Request) -> str:
    return unquote(request.path.partition("?")[0].rstrip("/").rpartition("/")[2])


def _select_subprotocol(_: ServerConnection, offered: Sequence[Subprotocol]) -> Subprotocol | None:
    """Some chargers offer none."""
    return _OCPP if _OCPP in offered else None


def _login_problem(charge_point: ChargePoint, request: Request) -> str | None:
    try:
        passwords = [outlet.password() for outlet in charge_point.outlets.values()]
    except (InputError, OSError) as error:
        return str(error)
    header = next(iter(request.headers.get_all("Authorization")), "")
    for password in filter(None, passwords):
        if not header:
            return "it sent no password: turn on Basic auth (security profile 1 or 2) in it"
        if not _logs_in(header, charge_point.name, password):
            return "the user must be its id, and the password that in password_file"
    return None


def _logs_in(header: str, name: str, password: str) -> bool:
    scheme, _, encoded = header.partition(" ")
    try:
        given = base64.b64decode(encoded.strip())
    except ValueError:
        return False
    secrets = [password.encode()]
    if 32 <= len(password) <= 40:  # A key in hex should travel as bytes, but often comes as text.
        with suppress(ValueError):
            secrets.append(bytes.fromhex(password))
    logins = [name.encode() + b":" + secret for secret in secrets]
    return scheme.lower() == "basic" and any(hmac.compare_digest(given, each) for each in logins)
