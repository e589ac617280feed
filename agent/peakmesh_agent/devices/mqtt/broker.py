"""Connections to the broker: secrets, TLS, bounds, and trying again."""

import asyncio
import logging
import os
import random
import socket
import ssl
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Self

import aiomqtt

from peakmesh_agent.config.device import Mqtt
from peakmesh_agent.devices.base import DriverContext
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.system.rate_limited_log import RateLimitedLog

_KEEPALIVE_S = 30  # The broker sends a will after one and a half of these.
_TIMEOUT_S = 10
_QUEUED = 1000
_RETRY_S = (0.25, 15)

# Paho logs every failed attempt, and `stay_connected` says the same more sparingly.
_QUIET = logging.Logger("aiomqtt", logging.CRITICAL)


class _Client(aiomqtt.Client):
    # A broker that does not answer blocks a thread per attempt, and a gateway's agents need those.
    _connecting = asyncio.Semaphore(2)

    async def __aenter__(self) -> Self:
        async with self._connecting:
            return await super().__aenter__()


class Broker:
    """Files are read for each connection, so that renewed secrets need no restart."""

    def __init__(self, settings: Mqtt, config: Path, log: logging.Logger) -> None:
        self._settings, self._log = settings, log
        self._place = f"{config}: [mqtt]"
        self._context = DriverContext(config=config, place=self._place)
        self._login()  # A mistake is an error now, and only a warning later.
        self._tls()

    def client(
        self,
        identifier: str,
        will: aiomqtt.Will | None = None,
        on_overflow: Callable[[], None] = lambda: None,
    ) -> aiomqtt.Client:
        class Newest(asyncio.Queue[aiomqtt.Message]):
            def put_nowait(self, item: aiomqtt.Message) -> None:
                if self.full():
                    self.get_nowait()
                    on_overflow()
                super().put_nowait(item)

        username, password = self._login()
        return _Client(
            self._settings.host,
            self._settings.port,
            username=username,
            password=password,
            tls_context=self._tls(),
            identifier=identifier,
            will=will,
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
        settings, key = self._settings, "ca_file"
        if not settings.tls:
            return None
        try:
            context = ssl.create_default_context(
                cafile=self._file(key) if settings.ca_file else None
            )
            if settings.certificate_file:
                key = "certificate_file"
                secret = self._file("key_file") if settings.key_file else None
                context.load_cert_chain(self._file(key), secret, password="")  # Never prompt.
        except ssl.SSLError:
            wanted = (
                "" if key == "ca_file" else ", and its own unencrypted key there or in key_file"
            )
            raise InputError(
                f"{self._place}: {key} {self._file(key)} cannot be used: give a certificate "
                f"in PEM form{wanted}"
            ) from None
        return context

    def _file(self, key: str) -> Path:
        return self._context.file(key, getattr(self._settings, key))


def stop_if_cancelled() -> None:
    """aiomqtt can swallow a cancellation: in `wait_for` on Python 3.11, and while it closes."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError
