"""Calls and their answers, both ways, over one WebSocket.

The frames and schemas are the `ocpp` library's. Its `ChargePoint` class is not used, as it hides
malformed frames from us, and fails on an answer that has one key too many.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from uuid import uuid4

import ocpp.messages
from ocpp.exceptions import OCPPError
from ocpp.messages import Call, CallError, CallResult, unpack, validate_payload
from pydantic import ValidationError
from websockets import CloseCode, ConnectionClosed
from websockets.asyncio.server import ServerConnection

Payload = dict[str, Any]

ANSWER_S = 8  # Only one call may be under way, so a longer wait would let a profile expire.
_BAD_FRAME = (CloseCode.PROTOCOL_ERROR, CloseCode.INVALID_DATA, CloseCode.MESSAGE_TOO_BIG)

ocpp.messages.ASYNC_VALIDATION = False  # Its threads would queue behind the agent's solves.


class NoAnswerError(Exception):
    """The charger is gone or silent, and may or may not have done as it was asked."""


class Rpc:
    """`answer` gives None for an unknown action, and raises ValidationError for a bad payload."""

    def __init__(
        self,
        socket: ServerConnection,
        answer: Callable[[str, Any], Payload | None],
        on_answered: Callable[[], None],
        on_malformed: Callable[[str], None],
    ) -> None:
        self._socket = socket
        self._answer = answer
        self._on_answered = on_answered
        self._on_malformed = on_malformed
        self._turn = asyncio.Lock()
        self._waiting: dict[str, asyncio.Future[Payload]] = {}  # At most one.
        self._unsupported: set[str] = set()

    async def serve(self) -> None:
        """Until the connection ends."""
        try:
            while True:
                await self._receive(await self._socket.recv())
                await asyncio.sleep(0)  # A flood must not starve the fast loop.
        except ConnectionClosed as closed:
            if closed.sent and closed.sent.code in _BAD_FRAME and not closed.rcvd_then_sent:
                self._on_malformed(closed.sent.reason)
        finally:
            for waiting in self._waiting.values():
                if not waiting.done():
                    waiting.set_exception(NoAnswerError())

    def abort(self) -> None:
        self._socket.transport.abort()

    async def call(self, action: str, payload: Payload) -> Payload:
        """Empty if the charger answers with an error. Raises NoAnswerError."""
        call = Call(str(uuid4()), action, payload)
        await validate_payload(call, "1.6")
        async with self._turn:
            answered: asyncio.Future[Payload] = asyncio.get_running_loop().create_future()
            self._waiting[call.unique_id] = answered
            try:
                async with asyncio.timeout(ANSWER_S):
                    await self._socket.send(call.to_json())
                    return await answered
            except (TimeoutError, ConnectionClosed):
                raise NoAnswerError from None
            finally:
                del self._waiting[call.unique_id]
                if not answered.cancel() and not answered.cancelled():
                    answered.exception()  # Or asyncio would log that nobody had looked.

    async def ask(self, action: str, payload: Payload) -> Payload:
        """A call that we can do without. One that met silence is not made again."""
        if action not in self._unsupported:
            with suppress(NoAnswerError):
                return await self.call(action, payload)
            self._unsupported.add(action)
        return {}

    async def _receive(self, frame: str | bytes) -> None:
        try:
            message = unpack(frame)
        except (OCPPError, ValueError, RecursionError):
            message = None
        if message is None or not isinstance(message.unique_id, str):
            self._on_malformed(f"{frame[:80]!r}")
        elif isinstance(message, Call):
            await self._socket.send(self._reply(message).to_json())
            self._on_answered()
        else:
            waiting = self._waiting.get(message.unique_id)
            payload = message.payload if isinstance(message, CallResult) else {}
            if not isinstance(payload, dict):
                self._on_malformed(f"{frame[:80]!r}")
            elif waiting and not waiting.done():
                waiting.set_result(payload)

    def _reply(self, call: Call) -> CallResult | CallError:
        action = str(call.action)[:40]
        try:
            payload = self._answer(action, {} if call.payload is None else call.payload)
        except ValidationError as error:
            first = error.errors()[0]
            problem = f"{'.'.join(map(str, first['loc'])) or 'payload'}: {first['msg']}"
            self._on_malformed(f"{action}: {problem}")
            return CallError(call.unique_id, "FormationViolation", problem, {})
        if payload is None:
            return CallError(call.unique_id, "NotImplemented", "", {})
        return CallResult(call.unique_id, payload)
