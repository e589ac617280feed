"""Keeps a simulated charger running, and connected to its central system."""

import asyncio
import base64
import json
import logging
import ssl
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from uuid import uuid4

from websockets import Subprotocol, WebSocketException
from websockets.asyncio.client import ClientConnection, connect

from peakmesh.demo.chargers.charger import Charger
from peakmesh_protocol.system.rate_limited_log import RateLimitedLog

_STEP_S = 0.05
_CALL, _RESULT, _ERROR = 2, 3, 4


@dataclass(kw_only=True)
class Client:
    charger: Charger
    name: str
    url: str
    password: str | None = None
    tls: ssl.SSLContext | None = None
    redial_s: float = 2
    on_frame: Callable[[list[Any]], None] = lambda _: None  # In either direction.
    socket: ClientConnection | None = None

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._stay_connected())
            while True:
                self.charger.step(time.time())
                await asyncio.sleep(_STEP_S)

    async def _stay_connected(self) -> None:
        log = RateLimitedLog(logging.getLogger(f"peakmesh.{self.name}"))
        subprotocols = [Subprotocol("ocpp1.6")] if self.charger.quirks.offers_subprotocol else None
        while True:
            try:
                async with connect(
                    self.url,
                    subprotocols=subprotocols,
                    additional_headers=self._login(),
                    ssl=self.tls,
                    proxy=None,
                ) as self.socket:
                    await self._converse(self.socket)
            except (OSError, WebSocketException) as error:
                log.add("offline", "", f"no connection to {self.url} ({error}); trying again")
            self.socket = None
            await asyncio.sleep(self.redial_s)

    def _login(self) -> dict[str, str]:
        if self.password is None:
            return {}
        secret = self.password.encode()
        if self.charger.quirks.decodes_hex_password and 32 <= len(secret) <= 40:
            with suppress(ValueError):
                secret = bytes.fromhex(self.password)
        login = base64.b64encode(self.name.encode() + b":" + secret)
        return {"Authorization": f"Basic {login.decode()}"}

    async def _converse(self, socket: ClientConnection) -> None:
        """One call is under way at a time, and it stays in the outbox until it is answered."""
        charger = self.charger
        calling = None

        async def send(frame: list[Any]) -> None:
            self.on_frame(frame)
            await socket.send(json.dumps(frame))

        while True:
            if calling is None and charger.outbox:
                calling = charger.outbox[0]
                await send([_CALL, str(uuid4()), *calling])
            try:
                async with asyncio.timeout(_STEP_S):
                    frame = json.loads(await socket.recv())
            except TimeoutError:
                continue
            self.on_frame(frame)
            if frame[0] == _CALL:
                answer = charger.answer(frame[2], frame[3])
                unknown: list[Any] = [_ERROR, frame[1], "NotImplemented", "", {}]
                await send(unknown if answer is None else [_RESULT, frame[1], answer])
            elif calling:
                if charger.outbox and charger.outbox[0] is calling:
                    charger.outbox.popleft()
                charger.take_answer(*calling, frame[2] if frame[0] == _RESULT else {})
                calling = None
