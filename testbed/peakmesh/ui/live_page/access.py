"""Who may see the page: on loopback anyone who asks for loopback, elsewhere a token's bearer."""

import hmac
import os
import re
import secrets
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import quote

from peakmesh_agent.monitoring.server import Request, Response
from peakmesh_agent.timeseries.files.text import read_text
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.transport.peers import split_address

TOKEN_VARIABLE = "PEAKMESH_WATCH_TOKEN"
_TOKEN = re.compile(r"[!-~]{8,512}")


def read_token(path: Path | None) -> str | None:
    """From the file, or else the environment. Messages never quote it."""
    if path is not None:
        place = str(path)
        token = read_text(path, max_bytes=4096).strip()
    else:
        place = TOKEN_VARIABLE
        token = os.environ.get(TOKEN_VARIABLE, "").strip()
        if not token:
            return None
    if not _TOKEN.fullmatch(token):
        raise InputError(
            f"{place} holds {len(token)} characters, which are no token: give 8 to 512 of ASCII "
            "with no spaces, as from `openssl rand -hex 16`"
        )
    return token


class Access:
    def __init__(self, bind: str, token: str | None) -> None:
        try:
            self._host, _ = split_address(bind)
        except ValueError as error:
            raise InputError(f"--bind: {error}") from None
        self._token_is_generated = not token and not _is_loopback(self._host)
        self._token = secrets.token_urlsafe(24) if self._token_is_generated else token

    def url(self, port: int) -> str:
        """It holds the token only if we made it: an operator's own stays out of logs."""
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self._host, self._host)
        query = f"?token={quote(self._token)}" if self._token_is_generated and self._token else ""
        return f"http://{f'[{host}]' if ':' in host else host}:{port}/{query}"

    def refusal(self, request: Request) -> Response | None:
        if not self._token:
            # Or any web site could point a name of its own at 127.0.0.1, and read the page.
            host = re.sub(r":\d+$", "", request.headers.get("host", "")).strip("[]")
            text = b"open this page as localhost, or give peakmesh watch a token\n"
            return None if _is_loopback(host) else Response(403, text)
        bearer = request.headers.get("authorization", "").removeprefix("Bearer ")
        # A token has no spaces, so a space is a plus sign that was pasted into the address.
        for given in (bearer, request.query.get("token", "").replace(" ", "+")):
            if hmac.compare_digest(given.encode(), self._token.encode()):
                return None
        text = b"this page needs its token: add ?token=TOKEN to the address\n"
        return Response(401, text, headers={"WWW-Authenticate": "Bearer"})


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
