"""Connections to the broker: secrets, TLS, bounds, and trying again."""

import asyncio
import logging
import os
import random
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import Any, Self

import aiomqtt

from peakmesh_agent.config.device import Mqtt
from peakmesh_agent.devices.base import DriverContext, stop_if_cancelled
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.system.rate_limited_log import RateLimitedLog

_KEEPALIVE_S = 30  # The broker sends a will after one and a half of these.
_TIMEOUT_S = 10
_QUEUED = 1000
_RETRY_S = (0.25, 15)
_OLD_VERSION = aiomqtt.ProtocolVersion.V311
_UNSUPPORTED_VERSION = 132

# Paho logs every failed attempt, and `stay_connected` says the same more sparingly.
_QUIET = logging.Logger("aiomqtt", logging.CRITICAL)


class Client(aiomqtt.Client):
    """Also hears whether the broker has passed a message on, which only MQTT 5 tells."""

    # A broker that does not answer blocks a thread per attempt, and a gateway's agents need those.
    _connecting = asyncio.Semaphore(2)

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._in_turn = asyncio.Lock()  # So that an acknowledgement is that of the last message.
        self._refusal: str | None = None

    async def __aenter__(self) -> Self:
        async with self._connecting:
            return await super().__aenter__()

    async def deliver(self, topic: str, payload: str, *, retain: bool = False) -> str | None:
        """Publishes. Returns what to tell the operator, if the broker refuses."""
        async with self._in_turn:
            await self.publish(topic, payload, qos=1, retain=retain)
            if self._refusal is None:
                return None
            return (
                f"the broker refuses our messages on {topic!r} ({self._refusal}): let this user "
                "write there in its access list"
            )

    def _on_publish(
        self, client: Any, userdata: Any, mid: int, reason_code: Any, properties: Any
    ) -> None:
        self._refusal = str(reason_code) if reason_code.is_failure else None
        super()._on_publish(client, userdata, mid, reason_code, properties)


class Broker:
    """Files are read for each connection, so that renewed secrets need no restart."""

    def __init__(self, settings: Mqtt, config: Path, log: logging.Logger) -> None:
        self._settings = settings
        self._log = log
        self._place = f"{config}: [mqtt]"
        self._context = DriverContext(config=config, place=self._place)
        self._version = aiomqtt.ProtocolVersion.V5
        self._login()  # A mistake is an error now, and only a warning later.
        self._tls()

    @asynccontextmanager
    async def client(
        self,
        identifier: str,
        will: aiomqtt.Will | None = None,
        on_overflow: Callable[[], None] = lambda: None,
    ) -> AsyncIterator[Client]:
        """Connects with MQTT 5, or with 3.1.1 to a broker that does not speak that."""
        async with AsyncExitStack() as stack:
            try:
                client = self._new_client(identifier, will, on_overflow, self._version)
                await stack.enter_async_context(client)
            except aiomqtt.MqttError as error:
                if self._version == _OLD_VERSION or not _may_be_the_version(error):
                    raise
                client = self._new_client(identifier, will, on_overflow, _OLD_VERSION)
                await stack.enter_async_context(client)
                self._version = _OLD_VERSION
            yield client

    def _new_client(
        self,
        identifier: str,
        will: aiomqtt.Will | None,
        on_overflow: Callable[[], None],
        version: aiomqtt.ProtocolVersion,
    ) -> Client:
        class Newest(asyncio.Queue[aiomqtt.Message]):
            def put_nowait(self, item: aiomqtt.Message) -> None:
                if self.full():
                    self.get_nowait()
                    on_overflow()
                super().put_nowait(item)

        username, password = self._login()
        return Client(
            self._settings.host,
            self._settings.port,
            username=username,
            password=password,
            tls_context=self._tls(),
            identifier=identifier,
            will=will,
            protocol=version,
            keepalive=_KEEPALIVE_S,
            timeout=_TIMEOUT_S,
            queue_type=Newest,
            max_queued_incoming_messages=_QUEUED,
            logger=_QUIET,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],  # A cut must not wait.
        )

    async def stay_connected(self, session: Callable[[], Coroutine[None, None, None]]) -> None:
        """Runs one session after another, until it is cancelled."""
        loop, refusals, delay_s = asyncio.get_running_loop(), RateLimitedLog(self._log), _RETRY_S[0]
        while True:
            started_s = loop.time()
            try:
                # In a task of its own: before Python 3.13, a TaskGroup whose child fails leaves
                # its parent looking cancelled.
                await asyncio.create_task(session())
            except* (aiomqtt.MqttError, InputError) as errors:
                refusals.add(
                    "broker",
                    "",
                    f"no connection to the MQTT broker at {self._settings.host}:"
                    f"{self._settings.port} ({errors.exceptions[0]}); trying again",
                )
            stop_if_cancelled()
            lasted = loop.time() - started_s > 2 * _TIMEOUT_S
            delay_s = _RETRY_S[0] if lasted else min(2 * delay_s, _RETRY_S[1])
            await asyncio.sleep(delay_s * random.uniform(0.5, 1))  # Not the whole fleet at once.

    def _login(self) -> tuple[str | None, str | None]:
        settings = self._settings
        username = settings.username or os.environ.get("PEAKMESH_MQTT_USERNAME") or None
        password = os.environ.get("PEAKMESH_MQTT_PASSWORD") or None
        if settings.password_file:
            password = self._context.secret("password_file", settings.password_file)
        if password and not username:
            raise InputError(
                f"{self._place}: there is a password but no user: add username, or set "
                "PEAKMESH_MQTT_USERNAME"
            )
        return username, password

    def _tls(self) -> ssl.SSLContext | None:
        settings = self._settings
        if not settings.tls:
            return None
        context = self._context.tls(settings.ca_file)
        if settings.certificate_file:
            self._context.load_certificate(context, settings.certificate_file, settings.key_file)
        return context


async def subscribe(client: Client, topics: list[str], log: logging.Logger) -> None:
    for topic in topics:
        if (await client.subscribe(topic))[0] != 0:
            log.warning("the broker refuses to let us read %r: check its access list", topic)


def _may_be_the_version(error: aiomqtt.MqttError) -> bool:
    """An old broker says so, or hangs up, which aiomqtt reports as a timeout."""
    if isinstance(error, aiomqtt.MqttCodeError):
        return bool(error.rc == _UNSUPPORTED_VERSION)
    return "Operation timed out" in str(error)
