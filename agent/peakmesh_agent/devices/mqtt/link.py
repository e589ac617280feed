"""The asyncio shell between a live agent and the broker. It keeps time and decides nothing."""

import asyncio
import json
import math
from contextlib import AsyncExitStack, suppress

import aiomqtt

from peakmesh_agent.devices.commands import Commander
from peakmesh_agent.devices.mqtt import discovery
from peakmesh_agent.devices.mqtt.broker import Broker, stop_if_cancelled
from peakmesh_agent.devices.mqtt.topics import Topics
from peakmesh_agent.devices.readings import Ignored, Reader
from peakmesh_agent.devices.wiring import check_signals, cycler_for
from peakmesh_agent.runtime.agent import AgentRuntime
from peakmesh_agent.runtime.live import LiveAgent
from peakmesh_protocol.system.rate_limited_log import RateLimitedLog

_STEPS_PER_SLOT = 100
_FAREWELL_S = 2
_SILENCE = 4  # Times max_age_s, after which the agent's health says that it has no readings.


async def serve_device(runtime: AgentRuntime, live: LiveAgent) -> None:
    link = _Link(runtime, live)
    await link.broker.stay_connected(link.session)


class _Link:
    def __init__(self, runtime: AgentRuntime, live: LiveAgent) -> None:
        config, controller = runtime.config, live.controller
        assert config.mqtt is not None
        device, place, signals = (
            config.device,
            f"{config.path}: [device]",
            controller.estimator.signals,
        )
        self.broker = Broker(config.mqtt, config.path, runtime.log)
        self._runtime, self._live, self._mqtt = runtime, live, config.mqtt
        self._topics = topics = Topics(config.name, config.mqtt, device)
        check_signals(device, signals, topics, place)
        self._reader = Reader(signals, device, topics, config.shared.horizon.zone)
        cycler = cycler_for(device, config.load, config.model, place)
        self._commander = Commander(config.name, device.command, controller.slot_s, cycler)
        self._refusals = RateLimitedLog(runtime.log)
        self._heard_s = -math.inf
        self._step_s = min(max(controller.slot_s / live.clock.speed / _STEPS_PER_SLOT, 0.02), 1)

    async def session(self) -> None:
        topics, controllable = self._topics, self._live.controller.controllable
        will = aiomqtt.Will(topics.availability, "offline", qos=1, retain=True)
        async with self.broker.client(
            topics.identifier, will, lambda: self._live.ignored.update(["overflow"])
        ) as client:
            try:
                for topic in [*self._reader.by_topic, *[topics.opt_out] * controllable]:
                    if (await client.subscribe(topic))[0] != 0:
                        self._runtime.log.warning("the broker refuses to let us read %r", topic)
                if self._mqtt.discovery:
                    load = self._runtime.config.load
                    message = discovery.discovery(load, topics, controllable=controllable)
                    await client.publish(topics.discovery, json.dumps(message), qos=1, retain=True)
                await client.publish(topics.availability, "online", qos=1, retain=True)
                self._runtime.log.info("connected to the MQTT broker")
                stop_if_cancelled()
                async with asyncio.TaskGroup() as group:
                    group.create_task(self._listen(client))
                    group.create_task(self._report(client))
                    if controllable:
                        group.create_task(self._command(client))
            finally:  # Leaving in good order cancels the will.
                await _farewell(client, will)

    async def _listen(self, client: aiomqtt.Client) -> None:
        live = self._live
        async for message in client.messages:
            topic, payload, now_s = message.topic.value, message.payload, live.clock.now()
            if topic == self._topics.opt_out:
                self._switch(payload, retained=message.retain)
            for read in self._reader.read(topic, payload, now_s, retained=message.retain):
                if isinstance(read, Ignored):
                    self._ignore(read, topic, payload)
                elif live.controller.observe(read.signal, read.number, now_s):
                    self._heard_s = now_s
                else:
                    self._ignore(Ignored(read.signal, "absurd"), topic, payload)

    def _ignore(self, read: Ignored, topic: str, payload: bytes) -> None:
        self._live.ignored[read.reason] += 1
        text = f"ignored {read.signal} on {topic} ({read.reason}): {payload[:120]!r}"
        self._refusals.add(read.reason, read.signal, text)

    def _switch(self, payload: bytes, *, retained: bool) -> None:
        """A retained order is an old one: the owner may have changed their mind since."""
        if (word := payload.strip().upper()) in (b"ON", b"OFF") and not retained:
            self._live.opt_out(word == b"ON")
        else:
            text = f"ignored {payload[:60]!r} on {self._topics.opt_out}: send ON or OFF, unretained"
            self._refusals.add("opt_out", "", text)

    async def _report(self, client: aiomqtt.Client) -> None:
        controller, silence_s = (
            self._live.controller,
            _SILENCE * self._runtime.config.device.max_age_s,
        )
        last = None
        while True:
            now_s = self._live.clock.now()
            hearing = not controller.estimator.signals or now_s - self._heard_s < silence_s
            if (status := discovery.status(controller, now_s, hearing=hearing)) != last:
                await client.publish(self._topics.status, json.dumps(status), qos=1, retain=True)
                last = status
            stop_if_cancelled()
            await asyncio.sleep(min(5 * self._step_s, 1))

    async def _command(self, client: aiomqtt.Client) -> None:
        """A command that cannot expire goes over a second connection, whose will releases it."""
        controller, commander, topic = self._live.controller, self._commander, self._topics.command
        commander.reconnected()
        sender, will = client, None
        async with AsyncExitStack() as guard:
            try:
                while True:
                    now_s = self._live.clock.now()
                    payload = commander.due(
                        controller.setpoint(now_s),
                        now_s,
                        opted_out=controller.state.opted_out,
                        roster=self._runtime.roster,
                    )
                    if commander.parting and not will:
                        will = aiomqtt.Will(topic, commander.parting, qos=1)
                        second = self.broker.client(f"{self._topics.identifier}g", will)
                        sender = await guard.enter_async_context(second)
                    if payload:
                        await sender.publish(topic, payload, qos=1)
                        commander.sent(now_s)
                    if will and not commander.parting:
                        sender, will = client, None
                        await guard.aclose()
                    stop_if_cancelled()
                    await asyncio.sleep(self._step_s)
            finally:
                if will:
                    await _farewell(sender, will)


async def _farewell(client: aiomqtt.Client, will: aiomqtt.Will) -> None:
    with suppress(aiomqtt.MqttError):
        await client.publish(will.topic, will.payload, will.qos, will.retain, timeout=_FAREWELL_S)
