"""The topics for a load's owner: status, availability, discovery and the owner's switches."""

import asyncio
import json
import math
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import aiomqtt

from peakmesh_agent.config.device import Mqtt
from peakmesh_agent.devices.base import stop_if_cancelled
from peakmesh_agent.devices.link import DeviceLink
from peakmesh_agent.devices.mqtt.broker import Broker, Client, subscribe
from peakmesh_agent.devices.mqtt.car_requests import HINTS, read_request
from peakmesh_agent.devices.mqtt.cycle_requests import take_finish_by
from peakmesh_agent.devices.mqtt.discovery import STATUS_REPEAT_S, discovery_message
from peakmesh_agent.devices.mqtt.topics import Topics

_STATUSES_PER_SLOT = 20  # At most, and at most one in a real second.
_FAREWELL_S = 2


class OwnerTopics:
    """Beside any driver it has a connection of its own, in `run`. The MQTT driver shares it."""

    def __init__(self, link: DeviceLink, mqtt: Mqtt, config: Path) -> None:
        self.broker = Broker(mqtt, config, link.log)
        self._link = link
        self._mqtt = mqtt
        self._topics = Topics(link.load.name, mqtt)

    async def run(self) -> None:
        await self.broker.stay_connected(self._session)

    @asynccontextmanager
    async def connection(self, device_topics: list[str]) -> AsyncIterator[Client]:
        """Whoever holds it runs `report`, and passes each message to `receive`."""
        link, topics = self._link, self._topics
        will = aiomqtt.Will(topics.availability, "offline", qos=1, retain=True)
        async with self.broker.client(
            topics.identifier, will, lambda: link.ignored.update(["overflow"])
        ) as client:
            try:
                await self._introduce(client, device_topics)
                link.log.info("connected to the MQTT broker")
                stop_if_cancelled()
                yield client
            finally:
                await farewell(client, will)  # Leaving in good order cancels the will.

    def receive(self, message: aiomqtt.Message) -> None:
        if message.topic.value == self._topics.opt_out:
            self._switch(message.payload, retained=message.retain)
        elif message.topic.value in self._topics.requests and self._link.takes_requests:
            self._request(message.topic.value, message.payload, retained=message.retain)
        elif message.topic.value == self._topics.finish_by and self._link.takes_cycles:
            topic = self._topics.finish_by
            take_finish_by(self._link, topic, message.payload, retained=message.retain)
        elif message.topic.value == self._topics.limit and "limit_kw" in self._link.signals:
            self._lower_limit(message.payload)

    async def report(self, client: Client) -> None:
        link = self._link
        pause_s = min(max(link.slot_s / link.clock.speed / _STATUSES_PER_SLOT, 0.1), 1)
        published = None
        published_s = -math.inf
        while True:
            status = link.status()
            if status != published or time.monotonic() - published_s >= STATUS_REPEAT_S:
                await self._announce(client, self._topics.status, json.dumps(status))
                published = status
                published_s = time.monotonic()
            stop_if_cancelled()
            await asyncio.sleep(pause_s)

    async def _session(self) -> None:
        async with self.connection([]) as client, asyncio.TaskGroup() as group:
            group.create_task(self.report(client))
            async for message in client.messages:
                self.receive(message)

    async def _introduce(self, client: Client, device_topics: list[str]) -> None:
        link, topics = self._link, self._topics
        wanted = list(device_topics)
        if link.controllable:
            wanted.append(topics.opt_out)
        if link.takes_requests:
            wanted += topics.requests
        if link.takes_cycles:
            wanted.append(topics.finish_by)
        if "limit_kw" in link.signals:
            wanted.append(topics.limit)
        await subscribe(client, wanted, link.log)
        if self._mqtt.discovery:
            message = discovery_message(link.load, topics, controllable=link.controllable)
            await self._announce(client, topics.discovery, json.dumps(message))
        await self._announce(client, topics.availability, "online")

    async def _announce(self, client: Client, topic: str, payload: str) -> None:
        refusal = await client.deliver(topic, payload, retain=True)
        if refusal:
            self._link.warn(topic, refusal)

    def _lower_limit(self, payload: bytes) -> None:
        """A retained limit counts, as it holds until the grid's operator lifts it."""
        link = self._link
        word = payload[:60].strip().upper()
        with suppress(ValueError):
            limit_kw = link.signals["limit_kw"].high if word == b"OFF" else float(word)
            if link.observe("limit_kw", limit_kw):
                link.log.info("the limit at run time is now %s", word.decode().lower())
                return
        link.warn("limit", f"ignored {payload[:60]!r} on {self._topics.limit}: send kW, or OFF")

    def _switch(self, payload: bytes, *, retained: bool) -> None:
        """A retained order is an old one: the owner may have changed their mind since."""
        word = payload.strip().upper()
        if word in (b"ON", b"OFF") and not retained:
            self._link.opt_out(word == b"ON")
        else:
            text = f"ignored {payload[:60]!r} on {self._topics.opt_out}: send ON or OFF, unretained"
            self._link.warn("opt_out", text)

    def _request(self, topic: str, payload: bytes, *, retained: bool) -> None:
        """A retained request is that of an earlier car's driver."""
        link, key = self._link, self._topics.requests[topic]
        value = read_request(key, payload, link.clock.now(), link.zone)
        if retained or value is None or not link.request(key, value):
            text = f"ignored {payload[:60]!r} on {topic}: send {HINTS[key]}, unretained"
            link.ignore(key, "retained" if retained else "unreadable", text)


async def farewell(client: Client, will: aiomqtt.Will) -> None:
    with suppress(aiomqtt.MqttError):
        await client.publish(will.topic, will.payload, will.qos, will.retain, timeout=_FAREWELL_S)
