"""Requests to one device: secrets, TLS, and bounds in time and size. No other host is contacted."""

import asyncio
import ssl
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

import httpx

from peakmesh_agent.devices.base import DeviceError, DriverContext
from peakmesh_agent.devices.settings import WebDevice
from peakmesh_protocol.errors import InputError

_MAX_BYTES = 2**16
_REFUSED_RETRY_S = 15  # Some devices lock out a client that keeps failing to log in.


@dataclass(frozen=True)
class Reply:
    status: int
    body: bytes


class WebClient:
    """Secrets are read again after a refusal, so that renewing one needs no restart."""

    def __init__(
        self,
        settings: WebDevice,
        context: DriverContext,
        username: str = "",
        password_file: str | None = None,
    ) -> None:
        self.host = urlsplit(settings.url).netloc  # For messages: the rest may hold a key.
        self._settings = settings
        self._context = context
        self._username = username
        self._password_file = password_file
        self._wants_basic = False
        self._client = self._new_client()  # A mistake is an error now, and only a warning later.
        self._login_refused = False

    async def get(self, url: str) -> bytes:
        return self.body_of(await self.request("GET", url))

    async def request(
        self, method: str, url: str, json: Any = None, timeout_s: float | None = None
    ) -> Reply:
        timeout_s = timeout_s or self._settings.timeout_s
        if self._login_refused:
            await self._renew()
        try:
            async with asyncio.timeout(timeout_s):
                return await self._exchange(method, url, json)
        except TimeoutError:
            problem = (
                f"{self.host} did not answer within {timeout_s:g} s: check url and the network"
            )
        except httpx.ConnectError as error:
            fix = "ca_file" if "CERTIFICATE" in str(error) else "url and the network"
            problem = f"cannot connect to {self.host} ({error!s:.120}): check {fix}"
        # A malformed Digest challenge raises the last three.
        except (
            httpx.HTTPError,
            httpx.InvalidURL,
            OSError,
            KeyError,
            ValueError,
            NotImplementedError,
        ):
            problem = f"{self.host} broke off, or does not speak HTTP: check url"
        raise DeviceError(problem)

    def body_of(self, reply: Reply) -> bytes:
        if reply.status in (401, 403):
            self._login_refused = True
            key = "username and password_file" if self._password_file else "token_file"
            given = self._password_file or self._settings.token_file
            fix = f"check {key}" if given else "add password_file or token_file, or enable its API"
            raise DeviceError(
                f"{self.host} refuses the login (HTTP {reply.status}): {fix}",
                retry_s=_REFUSED_RETRY_S,
            )
        if not 200 <= reply.status < 300:
            raise DeviceError(f"{self.host} answers HTTP {reply.status}: check url")
        return reply.body

    async def close(self) -> None:
        await self._client.aclose()

    async def _exchange(self, method: str, url: str, json: Any) -> Reply:
        body = bytearray()
        async with self._client.stream(method, url, json=json) as response:
            async for chunk in response.aiter_raw():
                body += chunk
                if len(body) > _MAX_BYTES:
                    raise DeviceError(f"{self.host} sends over {_MAX_BYTES} bytes: check url")
        asks_for_basic = response.headers.get("WWW-Authenticate", "").lower().startswith("basic")
        if self._password_file and asks_for_basic and not self._wants_basic:
            self._wants_basic = True
            await self._renew()
            return await self._exchange(method, url, json)
        return Reply(response.status_code, bytes(body))

    async def _renew(self) -> None:
        old = self._client
        self._client = self._new_client()
        self._login_refused = False
        await old.aclose()

    def _new_client(self) -> httpx.AsyncClient:
        settings, context = self._settings, self._context
        headers = {"User-Agent": "peakmesh", "Accept-Encoding": "identity"}
        auth: httpx.Auth | None = None
        if settings.token_file:
            token = context.secret("token_file", settings.token_file).strip()
            if not (token.isascii() and token.isprintable()):
                raise InputError(f"{context.place}: token_file holds no token: paste it in again")
            headers["Authorization"] = f"Bearer {token}"
        if self._password_file:
            scheme = httpx.BasicAuth if self._wants_basic else httpx.DigestAuth
            auth = scheme(self._username, context.secret("password_file", self._password_file))
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # Trusts nobody, and loads no list.
        if urlsplit(settings.url).scheme == "https":
            tls = context.tls(settings.ca_file)
            tls.check_hostname = settings.check_hostname
        return httpx.AsyncClient(
            headers=headers, auth=auth, verify=tls, timeout=None, trust_env=False
        )
