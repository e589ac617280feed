"""The driver for a device behind an MQTT broker."""

import asyncio
import json
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from zoneinfo import ZoneInfo

import aiomqtt

from peakmesh_agent.config.device import Device, Mqtt
from peakmesh_agent.devices.link import DeviceLink
from peakmesh_agent.devices.mqtt.broker import Broker, stop_if_cancelled
from peakmesh_agent.devices.mqtt.commands import CommandWriter
from peakmesh_agent.devices.mqtt.discovery import discovery_message
from peakmesh_agent.devices.mqtt.topics import Topics, check_signals
from peakmesh_agent.devices.readings import Ignored, Reader

_STATUSES_PER_SLOT = 20  # At most, and at most one in a real second.
_FAREWELL_S = 2


class MqttDriver:
    """Reads the device's topics, and publishes its commands, the agent's status and discovery."""

    def __init__(
        self, link: DeviceLink, mqtt: Mqtt, device: Device, zone: ZoneInfo, config: Path
    ) -> None:
        self._link = link
        self._mqtt = mqtt
        self._broker = Broker(mqtt, config, link.log)
        self._topics = Topics(link.load.name, mqtt, device)
        check_signals(device, link.signals, self._topics, f"{config}: [device]")
        self._reader = Reader(link.signals, device, self._topics, zone)
        self._writer = CommandWriter(device.command, link.slot_s)
        link.set_reachable(False)

    async def run(self) -> None:
        await self._broker.stay_connected(self._session)

    async def _session(self) -> None:
        link, topics = self._link, self._topics
        will = aiomqtt.Will(topics.availability, "offline", qos=1, retain=True)
        async with self._broker.client(
            topics.identifier, will, lambda: link.ignored.update(["overflow"])
        ) as client:
            try:
                await self._introduce(client)
                link.log.info("connected to the MQTT broker")
                link.set_reachable(True)
                stop_if_cancelled()
                async with asyncio.TaskGroup() as group:
                    group.create_task(self._listen(client))
                    group.create_task(self._report(client))
                    if link.controllable:
                        group.create_task(self._command(client))
            finally:
                link.set_reachable(False)
                await _farewell(client, will)  # Leaving in good order cancels the will.

    async def _introduce(self, client: aiomqtt.Client) -> None:
        link, topics = self._link, self._topics
        wanted = list(self._reader.by_topic)
        if link.controllable:
            wanted.append(topics.opt_out)
        for topic in wanted:
            if (await client.subscribe(topic))[0] != 0:
                link.log.warning("the broker refuses to let us read %r", topic)
        if self._mqtt.discovery:
            message = discovery_message(link.load, topics, controllable=link.controllable)
            await client.publish(topics.discovery, json.dumps(message), qos=1, retain=True)
        await client.publish(topics.availability, "online", qos=1, retain=True)

    async def _listen(self, client: aiomqtt.Client) -> None:
        link = self._link
        async for message in client.messages:
            topic, payload = message.topic.value, message.payload
            if topic == self._topics.opt_out:
                self._switch(payload, retained=message.retain)
            for read in self._reader.read(
                topic, payload, link.clock.now(), retained=message.retain
            ):
                if isinstance(read, Ignored):
                    self._ignore(read, topic, payload)
                elif not link.observe(read.signal, read.number, read.measured_s):
                    self._ignore(Ignored(read.signal, "absurd"), topic, payload)

    def _ignore(self, read: Ignored, topic: str, payload: bytes) -> None:
        text = f"ignored {read.signal} on {topic} ({read.reason}): {payload[:120]!r}"
        self._link.ignore(read.signal, read.reason, text)

    def _switch(self, payload: bytes, *, retained: bool) -> None:
        """A retained order is an old one: the owner may have changed their mind since."""
        word = payload.strip().upper()
        if word in (b"ON", b"OFF") and not retained:
            self._link.opt_out(word == b"ON")
        else:
            text = f"ignored {payload[:60]!r} on {self._topics.opt_out}: send ON or OFF, unretained"
            self._link.warn("opt_out", text)

    async def _report(self, client: aiomqtt.Client) -> None:
        link = self._link
        pause_s = min(max(link.slot_s / link.clock.speed / _STATUSES_PER_SLOT, 0.1), 1)
        published = None
        while True:
            status = link.status()
            if status != published:
                await client.publish(self._topics.status, json.dumps(status), qos=1, retain=True)
                published = status
            stop_if_cancelled()
            await asyncio.sleep(pause_s)

    async def _command(self, client: aiomqtt.Client) -> None:
        """A command that cannot expire goes over a second connection, whose will replaces it."""
        link, writer, topic = self._link, self._writer, self._topics.command
        writer.reconnected()
        sender, will = client, None
        async with AsyncExitStack() as guard:
            try:
                while True:
                    command = link.command
                    parting = writer.parting(command)
                    if parting and (will is None or will.payload != parting):
                        await guard.aclose()  # A will is fixed when its connection is made.
                        will = aiomqtt.Will(topic, parting, qos=1)
                        second = self._broker.client(f"{self._topics.identifier}g", will)
                        sender = await guard.enter_async_context(second)
                    now_s = link.clock.now()
                    payload = writer.due(command, now_s)
                    if payload:
                        await sender.publish(topic, payload, qos=1)
                        writer.sent(command, now_s)
                    if will and not parting:
                        sender, will = client, None
                        await guard.aclose()
                    stop_if_cancelled()
                    await link.wait_for_command(writer.repeat_s / link.clock.speed / 4)
            finally:
                if will:
                    await _farewell(sender, will)


async def _farewell(client: aiomqtt.Client, will: aiomqtt.Will) -> None:
    with suppress(aiomqtt.MqttError):
        await client.publish(will.topic, will.payload, will.qos, will.retain, timeout=_FAREWELL_S)
