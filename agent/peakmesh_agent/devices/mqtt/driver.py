"""The driver for a device behind an MQTT broker."""

import asyncio
from contextlib import AsyncExitStack

import aiomqtt

from peakmesh_agent.devices.base import Driver, DriverContext
from peakmesh_agent.devices.link import DeviceLink
from peakmesh_agent.devices.mqtt.broker import stop_if_cancelled
from peakmesh_agent.devices.mqtt.commands import CommandWriter
from peakmesh_agent.devices.mqtt.owner import OwnerTopics, farewell
from peakmesh_agent.devices.mqtt.settings import MqttDevice
from peakmesh_agent.devices.mqtt.topics import Topics, check_signals
from peakmesh_agent.devices.readings import Ignored, Reader


class MqttDriver(Driver[MqttDevice]):
    """Reads the device's topics and publishes its commands, beside the owner's topics."""

    settings_model = MqttDevice

    def __init__(self, link: DeviceLink, settings: MqttDevice, context: DriverContext) -> None:
        super().__init__(link, settings, context)
        assert context.mqtt is not None
        self._owner = OwnerTopics(link, context.mqtt, context.config)
        self._broker = self._owner.broker
        self._topics = Topics(link.load.name, context.mqtt, settings)
        check_signals(settings, link.signals, self._topics, context.place)
        self._reader = Reader(link.signals, settings, self._topics, context.zone)
        self._writer = CommandWriter(settings.command, link.slot_s)

    async def run(self) -> None:
        await self._broker.stay_connected(self._session)

    async def _session(self) -> None:
        link = self.link
        async with self._owner.connection(list(self._reader.by_topic)) as client:
            link.set_reachable(True)
            try:
                async with asyncio.TaskGroup() as group:
                    group.create_task(self._listen(client))
                    group.create_task(self._owner.report(client))
                    if link.controllable:
                        group.create_task(self._command(client))
            finally:
                link.set_reachable(False)

    async def _listen(self, client: aiomqtt.Client) -> None:
        link = self.link
        async for message in client.messages:
            topic, payload = message.topic.value, message.payload
            self._owner.receive(message)
            for read in self._reader.read(
                topic, payload, link.clock.now(), retained=message.retain
            ):
                if isinstance(read, Ignored):
                    self._ignore(read, topic, payload)
                elif not link.observe(read.signal, read.number, read.measured_s):
                    self._ignore(Ignored(read.signal, "absurd"), topic, payload)

    def _ignore(self, read: Ignored, topic: str, payload: bytes) -> None:
        text = f"ignored {read.signal} on {topic} ({read.reason}): {payload[:120]!r}"
        self.link.ignore(read.signal, read.reason, text)

    async def _command(self, client: aiomqtt.Client) -> None:
        """A command that cannot expire goes over a second connection, whose will replaces it."""
        link, writer, topic = self.link, self._writer, self._topics.command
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
                    await farewell(sender, will)
