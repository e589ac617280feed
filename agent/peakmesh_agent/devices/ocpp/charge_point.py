"""Our side of the conversation with one charger, which the agents of its connectors share."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from pydantic import ValidationError
from websockets.asyncio.server import ServerConnection

from peakmesh_agent.devices.link import DeviceLink
from peakmesh_agent.devices.ocpp import messages
from peakmesh_agent.devices.ocpp.charger_clock import ChargerClock
from peakmesh_agent.devices.ocpp.connector import CURRENT, ENERGY, POWER, Connector, Transaction
from peakmesh_agent.devices.ocpp.profiles import KEYS
from peakmesh_agent.devices.ocpp.rpc import NoAnswerError, Payload, Rpc

SAMPLE_S = 5  # On the fleet's clock.
_INTERVAL, _MEASURANDS = "MeterValueSampleInterval", "MeterValuesSampledData"
_HEARTBEAT_S = 300  # Each one sets the charger's clock.
_BOOT_WAIT_S = 1  # A charger that has just started hears nothing until its boot is accepted.
_ACCEPTED = {"status": "Accepted"}
_NOTIFICATIONS = ("DiagnosticsStatusNotification", "FirmwareStatusNotification")
# A transaction's id is the second at which it began, so that a restarted agent knows that too.
_ID_EPOCH_S = 1_700_000_000
_LONGEST_TRANSACTION_S = 60 * 86400


@dataclass(kw_only=True)
class Outlet:
    """A connector that a load stands for."""

    connector: Connector
    link: DeviceLink
    password: Callable[[], str | None]
    may_configure: bool = True
    on_news: Callable[[], None] = lambda: None  # For what must not wait for a call's answer.
    news: asyncio.Event = field(default_factory=asyncio.Event)


class ChargePoint:
    """It answers the charger's calls and keeps the `outlets` up to date, but sets no limit.

    `rpc` is there once the charger is connected and has told its configuration.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.outlets: dict[int, Outlet] = {}
        self.rpc: Rpc | None = None
        self.connections = 0
        self.boots = 0
        self.boot: messages.BootNotification | None = None
        self.configuration: dict[str, str] = {}
        self.clock = ChargerClock()
        self._connection: Rpc | None = None
        self._needs_set_up = asyncio.Event()
        self._last_transaction_id = 0

    async def serve(self, socket: ServerConnection) -> None:
        """Until the connection ends. A charger often dials again before we see the last one end."""
        self.hang_up()
        rpc = self._connection = Rpc(socket, self._answer, self._tell_outlets, self._malformed)
        self.connections += 1
        self._needs_set_up = asyncio.Event()
        for outlet in self.outlets.values():
            outlet.connector.forget(time.time(), rebooted=False)
            outlet.link.log.info("the charger %r has connected", self.name)
        async with asyncio.TaskGroup() as group:
            setting_up = group.create_task(self._keep_set_up(rpc, self._needs_set_up))
            await rpc.serve()
            setting_up.cancel()
        if self._connection is rpc:
            self.hang_up()

    def hang_up(self) -> None:
        if self._connection is None:
            return
        self._connection.abort()
        self._connection = self.rpc = None
        self._tell_outlets()
        for outlet in self.outlets.values():
            outlet.link.warn("disconnected", f"the charger {self.name!r} has disconnected")

    def refuse(self, reason: str, text: str) -> None:
        for outlet in self.outlets.values():
            outlet.link.count_fault(reason, text)

    async def trigger(self, rpc: Rpc, message: str, connector: int) -> None:
        await rpc.ask("TriggerMessage", {"requestedMessage": message, "connectorId": connector})

    async def _keep_set_up(self, rpc: Rpc, needed: asyncio.Event) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_BOOT_WAIT_S):
                await needed.wait()
        while True:
            needed.clear()
            await self._read_configuration(rpc)
            if self._connection is not rpc:
                return
            self.rpc = rpc
            self._tell_outlets()
            for number, outlet in list(self.outlets.items()):
                if outlet.connector.status is None:
                    await self.trigger(rpc, "StatusNotification", number)
            if any(outlet.may_configure for outlet in self.outlets.values()):
                if self.boot is None:  # Our answer sets its clock.
                    await rpc.ask("TriggerMessage", {"requestedMessage": "Heartbeat"})
                await self._ask_for_meter_values(rpc)
            await needed.wait()

    async def _read_configuration(self, rpc: Rpc) -> None:
        """Some chargers take only a few keys at a time, and some cannot list them all."""
        wanted = [*KEYS, _INTERVAL, _MEASURANDS]
        for request in ({"key": wanted}, {}):
            with suppress(ValidationError, NoAnswerError):
                answer = await rpc.call("GetConfiguration", request)
                entries = messages.Configuration.model_validate(answer).configuration_key
                if entries:
                    self.configuration = {
                        each.key: str(each.value)
                        for each in entries
                        if each.key in wanted and each.value is not None
                    }
                    return

    async def _ask_for_meter_values(self, rpc: Rpc) -> None:
        speed = max((outlet.link.clock.speed for outlet in self.outlets.values()), default=1)
        await self._change(rpc, _INTERVAL, [str(max(round(SAMPLE_S / speed), 1)), "10"])
        sampled = self.configuration.get(_MEASURANDS) or ENERGY
        if POWER not in sampled:
            await self._change(rpc, _MEASURANDS, [f"{sampled:.400},{m}" for m in (POWER, CURRENT)])

    async def _change(self, rpc: Rpc, key: str, choices: list[str]) -> None:
        for value in choices:
            if self.configuration.get(key) == value:
                return
            answer = await rpc.ask("ChangeConfiguration", {"key": key, "value": value})
            if answer.get("status") in ("Accepted", "RebootRequired"):
                return

    def _tell_outlets(self) -> None:
        for outlet in self.outlets.values():
            outlet.on_news()
            outlet.news.set()

    def _malformed(self, text: str) -> None:
        self.refuse("malformed", f"refused a malformed message from {self.name!r}: {text}")

    def _answer(self, action: str, payload: Any) -> Payload | None:
        now_s = time.time()
        messages.Message.model_validate(payload)
        match action:
            case "BootNotification":
                self._booted(messages.BootNotification.model_validate(payload))
                return _ACCEPTED | {"interval": _HEARTBEAT_S} | self._tell_the_time(now_s)
            case "Heartbeat":
                return self._tell_the_time(now_s)
            case "StatusNotification":
                self._status(messages.StatusNotification.model_validate(payload), now_s)
            case "MeterValues":
                self._meter_values(messages.MeterValues.model_validate(payload), now_s)
            case "Authorize":
                return {"idTagInfo": _ACCEPTED}
            case "StartTransaction":
                started = self._start(messages.StartTransaction.model_validate(payload), now_s)
                return {"transactionId": started, "idTagInfo": _ACCEPTED}
            case "StopTransaction":
                stopped = messages.StopTransaction.model_validate(payload).transaction_id
                for outlet in self.outlets.values():
                    outlet.connector.stop(stopped, now_s)
            case "DataTransfer":
                return {"status": "UnknownVendorId"}
            case _ if action not in _NOTIFICATIONS:
                return None
        return {}

    def _tell_the_time(self, now_s: float) -> Payload:
        self.clock.was_told_the_time()
        return {"currentTime": messages.format_time(now_s + 0.5)}

    def _booted(self, boot: messages.BootNotification) -> None:
        self.boot = boot
        self.boots += 1
        self.rpc = None
        self._needs_set_up.set()
        for outlet in self.outlets.values():
            outlet.connector.forget(time.time(), rebooted=True)

    def _status(self, message: messages.StatusNotification, now_s: float) -> None:
        # Its time may be that of a change long ago, so it can show only a clock that is ahead.
        if message.timestamp is not None and message.timestamp > now_s:
            self.clock.read(message.timestamp, now_s)
        outlet = self.outlets.get(message.connector_id)
        if outlet is None:
            return
        outlet.connector.set_status(message.status, now_s)
        if message.status == "Faulted":
            outlet.link.warn("faulted", f"the charger reports a fault: {message.error_code!r:.60}")

    def _start(self, message: messages.StartTransaction, now_s: float) -> int:
        # One that was queued while offline began earlier, and a Relative profile counts from then.
        started_s = min((message.timestamp or now_s) - self.clock.offset_s, now_s)
        if started_s < now_s - _LONGEST_TRANSACTION_S:
            started_s = now_s
        transaction_id = max(round(started_s - _ID_EPOCH_S), self._last_transaction_id + 1)
        self._last_transaction_id = transaction_id
        outlet = self.outlets.get(message.connector_id)
        if outlet:
            outlet.connector.start(Transaction(transaction_id, started_s))
        return transaction_id

    def _meter_values(self, message: messages.MeterValues, now_s: float) -> None:
        outlet = self.outlets.get(message.connector_id)
        if outlet is None:
            return
        stamps_s = [each.timestamp for each in message.meter_value if each.timestamp is not None]
        self.clock.read(max(stamps_s, default=None), now_s)
        reason = None
        for each in sorted(message.meter_value, key=lambda each: each.timestamp or 0):
            at_s = self.clock.to_ours(each.timestamp, now_s)
            reason = outlet.connector.sample(each.sampled_value, at_s, now_s)
            if reason:
                outlet.link.ignore("power_kw", reason, f"ignored a meter value ({reason})")
        if message.transaction_id and reason != "stale":
            started_s = _ID_EPOCH_S + message.transaction_id
            is_ours = now_s - _LONGEST_TRANSACTION_S < started_s < now_s + 60
            outlet.connector.recognise(
                Transaction(message.transaction_id, started_s if is_ours else None), now_s
            )
