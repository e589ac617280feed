"""Requests to one Modbus unit, over a connection that is made again whenever it has failed."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from weakref import WeakValueDictionary

from pymodbus import FramerType, ModbusException
from pymodbus.client import AsyncModbusTcpClient
from pymodbus.pdu import ModbusPDU

from peakmesh_agent.devices.base import DeviceError
from peakmesh_agent.devices.modbus.settings import ModbusDevice

# pymodbus logs every failed attempt, and the driver says the same more sparingly.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

_REASONS = {
    1: "it does not know the function",
    2: "no such address",
    3: "the value is not allowed",
    4: "it has failed",
    6: "it is busy",
    10: "the gateway knows no such unit",
    11: "the unit behind the gateway is silent",
}


class RefusedError(DeviceError):
    """The device is there, and has answered with an exception code."""


class _Socket:
    """The agents of one process share it, as many inverters and gateways accept only one."""

    def __init__(self) -> None:
        self.client: AsyncModbusTcpClient | None = None
        self.turn = asyncio.Lock()
        self.users = 0

    def close(self) -> None:
        if self.client:
            self.client.close()
        self.client = None


_sockets: WeakValueDictionary[object, _Socket] = WeakValueDictionary()


class Connection:
    def __init__(self, settings: ModbusDevice) -> None:
        self.name = f"{settings.host}:{settings.port} unit {settings.unit}"
        self._settings = settings
        key = asyncio.get_running_loop(), settings.host, settings.port, settings.framing
        self._socket = _sockets.setdefault(key, _Socket())
        self._socket.users += 1

    async def read(self, address: int, count: int, table: str = "holding") -> list[int]:
        def ask(client: AsyncModbusTcpClient) -> Awaitable[ModbusPDU]:
            read = (
                client.read_input_registers if table == "input" else client.read_holding_registers
            )
            return read(address, count=count, device_id=self._settings.unit)

        what = f"read {count} {table} registers from {address}"
        if address + count > 65536:
            raise RefusedError(f"{self.name} cannot {what}: its map is broken")
        words = list((await self._request(ask, what)).registers)
        if len(words) != count:
            raise DeviceError(f"{self.name} sent {len(words)} when asked to {what}: check framing")
        return words

    async def write(self, address: int, words: list[int], function: int = 16) -> None:
        def ask(client: AsyncModbusTcpClient) -> Awaitable[ModbusPDU]:
            if function == 6 and len(words) == 1:
                return client.write_register(address, words[0], device_id=self._settings.unit)
            return client.write_registers(address, words, device_id=self._settings.unit)

        await self._request(ask, f"write {words} to register {address}")

    def close(self) -> None:
        self._socket.users -= 1
        if not self._socket.users:
            self._socket.close()

    async def _request(
        self, ask: Callable[[AsyncModbusTcpClient], Awaitable[ModbusPDU]], what: str
    ) -> ModbusPDU:
        async with self._socket.turn:
            client = await self._connected()
            try:
                reply = await ask(client)
            except (ModbusException, OSError):
                self._socket.close()  # A late answer must not be taken for the next one.
                raise DeviceError(
                    f"{self.name} did not answer within {self._settings.timeout_s:g} s: check unit "
                    "and framing, and that no other program holds its only connection"
                ) from None
        if reply.isError():
            reason = _REASONS.get(reply.exception_code, f"code {reply.exception_code}")
            raise RefusedError(
                f"{self.name} refuses to {what} ({reason}): check unit, the address, and that its "
                "own settings allow this"
            )
        return reply

    async def _connected(self) -> AsyncModbusTcpClient:
        settings, socket = self._settings, self._socket
        if socket.client and socket.client.connected:
            return socket.client
        socket.close()
        socket.client = AsyncModbusTcpClient(
            settings.host,
            port=settings.port,
            framer=FramerType.RTU if settings.framing == "rtu" else FramerType.SOCKET,
            timeout=settings.timeout_s,
            retries=0,  # The next poll is the retry.
            reconnect_delay=0,
        )
        if not await socket.client.connect():
            raise DeviceError(
                f"cannot connect to {settings.host}:{settings.port}: check host and port, and that "
                "Modbus TCP is switched on in the device"
            )
        return socket.client
