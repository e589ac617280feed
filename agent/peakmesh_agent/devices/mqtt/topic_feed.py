"""The latest payload of each MQTT topic that a series is read from."""

import asyncio
import logging
import secrets
import threading
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from peakmesh_agent.config.device import Mqtt
from peakmesh_agent.devices.mqtt.broker import Broker
from peakmesh_agent.timeseries.feeds.download import MAX_BYTES, in_background
from peakmesh_protocol.errors import InputError

_PATIENCE_S = 5.0  # For a connection and a retained message.


class TopicListener:
    """`run` stays subscribed on the event loop, and `read` is called from other threads."""

    def __init__(
        self, topics: Iterable[str], settings: Mqtt, config: Path, log: logging.Logger
    ) -> None:
        self._broker = Broker(settings, config, log)
        self._address = f"{settings.host}:{settings.port}"
        self._has_payload = {topic: threading.Event() for topic in topics}
        self._payloads: dict[str, bytes] = {}
        self._connected = False

    async def run(self) -> None:
        await self._broker.stay_connected(self._session)

    def read(self, topic: str) -> bytes:
        self._has_payload[topic].wait(_PATIENCE_S)
        if not self._connected:
            raise InputError(
                f"there is no connection to the broker at {self._address}: check [mqtt]"
            )
        if topic not in self._payloads:
            raise InputError(
                "nothing has been published there: check topic, and publish with retain"
            )
        if len(self._payloads[topic]) > MAX_BYTES:
            raise InputError(f"the payload has more than {MAX_BYTES:,} bytes: publish less")
        return self._payloads[topic]

    async def _session(self) -> None:
        try:
            async with self._broker.client(f"peakmesh-feed-{secrets.token_hex(4)}") as client:
                await client.subscribe([(topic, 1) for topic in self._has_payload])
                self._connected = True
                async for message in client.messages:
                    topic = message.topic.value
                    if topic in self._has_payload and isinstance(message.payload, bytes):
                        self._payloads[topic] = message.payload[: MAX_BYTES + 1]
                        self._has_payload[topic].set()
        finally:
            self._connected = False


def read_once(topic: str, settings: Mqtt, config: Path) -> bytes:
    """On a loop of its own, as the caller may be inside one."""
    silent = logging.Logger("peakmesh", logging.CRITICAL)  # `read` says what is wrong.
    listener = TopicListener([topic], settings, config, silent)

    async def listen() -> bytes:
        task = asyncio.create_task(listener.run())
        try:
            return await asyncio.to_thread(listener.read, topic)
        finally:
            task.cancel()
            with suppress(asyncio.CancelledError):
                await task

    return in_background(lambda: asyncio.run(listen())).result()
