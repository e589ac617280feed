"""The driver for a device behind an MQTT broker."""

import asyncio
import math
from contextlib import AsyncExitStack

import aiomqtt

from peakmesh_agent.control.regulation.bidder import Command
from peakmesh_agent.devices.base import Driver, DriverContext, Probe, stop_if_cancelled
from peakmesh_agent.devices.link import DeviceLink
from peakmesh_agent.devices.mqtt.broker import Client, subscribe
from peakmesh_agent.devices.mqtt.commands import CommandWriter
from peakmesh_agent.devices.mqtt.owner import OwnerTopics, farewell
from peakmesh_agent.devices.mqtt.settings import MqttDevice
from peakmesh_agent.devices.mqtt.topics import Topics, check_topics
from peakmesh_agent.devices.readings import Ignored, Reader

_TRIAL_S = 5


class MqttDriver(Driver[MqttDevice]):
    """Reads the device's topics and publishes its commands, beside the owner's topics."""

    settings_model = MqttDevice

    def __init__(self, link: DeviceLink, settings: MqttDevice, context: DriverContext) -> None:
        super().__init__(link, settings, context)
        assert context.mqtt is not None
        self._owner = OwnerTopics(link, context.mqtt, context.config)
        self._broker = self._owner.broker
        self._topics = Topics(link.load.name, context.mqtt, settings)
        check_topics(link.signals, self._topics, context.place)
        self._reader = Reader(link.signals, settings, self._topics.of, context.zone)
        self._writer = CommandWriter(settings.command, link.slot_s)
        if any(source.trust_retained for source in settings.read.values()):
            link.silence_s = math.inf  # It reports only on change.

    async def run(self) -> None:
        await self._broker.stay_connected(self._session)

    async def probe(self, probe: Probe) -> None:
        """Under a name of its own and in silence, so that a running agent is not disturbed."""
        topics = list(self._reader.by_topic)
        try:
            async with self._broker.client(f"{self._topics.identifier}p") as client:
                probe.facts.append(f"it should report on {', '.join(topics)}")
                if self.link.controllable:
                    probe.facts.append(f"commands go to {self._topics.command}")
                await subscribe(client, topics, self.link.log)
                if probe.may_command and self.link.controllable:
                    await self._try_a_command(client, probe)
                async for message in client.messages:
                    self._read(message)
                    if probe.has_read.is_set():
                        return
        except aiomqtt.MqttError as error:
            probe.problems.append(f"no connection to the broker ({error}): check [mqtt]")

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
            except asyncio.CancelledError:  # The agent is stopping, and the broker is not.
                parting = self._writer.parting(link.command)
                if parting:
                    await farewell(client, aiomqtt.Will(self._topics.command, parting, qos=1))
                raise
            finally:
                link.set_reachable(False)

    async def _listen(self, client: Client) -> None:
        async for message in client.messages:
            self._owner.receive(message)
            self._read(message)

    def _read(self, message: aiomqtt.Message) -> None:
        link, topic, payload = self.link, message.topic.value, message.payload
        for read in self._reader.read(topic, payload, link.clock.now(), retained=message.retain):
            if isinstance(read, Ignored):
                self._ignore(read, topic, payload)
            elif not link.observe(read.signal, read.number, read.measured_s):
                self._ignore(Ignored(read.signal, "absurd"), topic, payload)

    def _ignore(self, read: Ignored, topic: str, payload: bytes) -> None:
        text = f"ignored {read.signal} on {topic} ({read.reason}): {payload[:120]!r}"
        self.link.ignore(read.signal, read.reason, text)

    async def _command(self, client: Client) -> None:
        """A command that cannot expire goes over a second connection, whose will replaces it."""
        link, writer, topic = self.link, self._writer, self._topics.command
        writer.reconnected()
        sender, will = client, None
        refused = False
        async with AsyncExitStack() as guard:
            try:
                while True:
                    command = link.command
                    wanted_will = writer.will(command)
                    if will and will.payload != wanted_will:
                        sender, will = client, None
                        await guard.aclose()  # A will is fixed when its connection is made.
                    now_s = link.clock.now()
                    payload = writer.due(command, now_s)
                    if payload:
                        refusal = await sender.deliver(topic, payload)
                        writer.sent(command, now_s)
                        if refusal:
                            link.warn("command", refusal)
                        if bool(refusal) != refused:
                            refused = bool(refusal)
                            link.set_reachable(not refused)
                    if wanted_will and not will:
                        will = aiomqtt.Will(topic, wanted_will, qos=1)
                        second = self._broker.client(f"{self._topics.identifier}g", will)
                        sender = await guard.enter_async_context(second)
                    stop_if_cancelled()
                    await link.wait_for_command(writer.repeat_s / link.clock.speed / 4)
            finally:
                if will:
                    await farewell(sender, will)

    async def _try_a_command(self, client: Client, probe: Probe) -> None:
        if self.settings.command.payload_release == "":
            probe.facts.append("no command was tried, as there is no release to take it back with")
            return
        now_s, topic = self.link.clock.now(), self._topics.command
        trial = self._writer.due(Command(0, now_s + 2 * _TRIAL_S), now_s)
        release = self._writer.due(Command(), now_s)
        assert trial and release
        refusal = await client.deliver(topic, trial)
        if refusal:
            probe.problems.append(refusal)
            return
        try:
            await asyncio.sleep(_TRIAL_S)
        finally:
            await client.deliver(topic, release)
        probe.facts.append("it was sent a command of 0 kW, and then released")
