"""Finds the models of a SunSpec device, and reads and writes their points by name."""

import struct
from collections.abc import Collection
from dataclasses import dataclass

from peakmesh_agent.devices.base import DeviceError
from peakmesh_agent.devices.modbus.connection import Connection, RefusedError
from peakmesh_agent.devices.modbus.registers import encode
from peakmesh_agent.devices.modbus.sunspec_models import MODELS

_BASES = (40000, 0, 50000)
_MARKER = [0x5375, 0x6E53]  # "SunS"
_END = 0xFFFF
_MOST_MODELS = 100


@dataclass(frozen=True)
class Header:
    model: int
    address: int  # Of its id.
    length: int  # Without the id and the length themselves.


class Block:
    """One model as it was read in one request, so that values and scale factors belong together."""

    def __init__(self, connection: Connection, header: Header, words: list[int]) -> None:
        self.model = header.model
        self._connection = connection
        self._address = header.address
        self._words = words
        self._points = MODELS[header.model]

    def value(self, name: str) -> float | None:
        return self._points[name].value(self._words) if name in self._points else None

    def can_write(self, name: str) -> bool:
        point = self._points[name]
        return point.end <= len(self._words) and point.scale(self._words) is not None

    async def write(self, **values: float) -> None:
        """In one request, so they must be neighbours, in order."""
        words: list[int] = []
        for name, value in values.items():
            point = self._points[name]
            scale = point.scale(self._words) if self.can_write(name) else None
            about = f"{name} of model {self.model} at {self._connection.name}"
            if scale is None:
                raise DeviceError(f"{about} has no scale factor: give a register under command")
            try:
                words += encode(value / scale, point.type)
            except ValueError as error:
                raise DeviceError(f"{about}: {error}: check the load's powers") from None
        first = self._points[next(iter(values))]
        await self._connection.write(self._address + first.offset, words)

    async def ensure(self, name: str, value: float) -> None:
        """For a setting that the device may keep in flash."""
        held = self.value(name)
        step = None if held is None else self._points[name].scale(self._words)
        if held is None or step is None or abs(held - value) >= 0.95 * step:
            await self.write(**{name: value})


class SunSpecDevice:
    """Addresses move when a device changes its mode, so `forget` them after any failure."""

    def __init__(self, connection: Connection) -> None:
        self.name = connection.name
        self._connection = connection
        self._headers: list[Header] = []

    def forget(self) -> None:
        self._headers = []

    async def headers(self) -> list[Header]:
        if not self._headers:
            self._headers = await self._scan()
        return self._headers

    async def find(self, models: Collection[int], number: int = 1) -> Block | None:
        """Reads the first of the device's models that is among these, or a later one."""
        found = [header for header in await self.headers() if header.model in models]
        if len(found) < number:
            return None
        header = found[number - 1]
        count = min(max(point.end for point in MODELS[header.model].values()), header.length + 2)
        words = await self._connection.read(header.address, count)
        if words[0] != header.model:
            raise DeviceError(f"{self.name} has moved its model {header.model}")
        return Block(self._connection, header, words)

    async def first_value(self, *places: tuple[int, str]) -> float | None:
        """Each place is a model and a point of it."""
        for model, name in places:
            block = await self.find([model])
            value = block.value(name) if block else None
            if value is not None:
                return value
        return None

    async def product(self) -> str:
        """The maker and the product's name, from the common model."""
        for header in await self.headers():
            if header.model == 1:
                text = struct.pack(">32H", *await self._connection.read(header.address + 2, 32))
                parts = (text[:32].partition(b"\0")[0], text[32:].partition(b"\0")[0])
                return b" ".join(parts).decode(errors="replace").strip()
        return ""

    async def _scan(self) -> list[Header]:
        address = await self._base() + len(_MARKER)
        headers: list[Header] = []
        while len(headers) < _MOST_MODELS:
            try:
                model, length = await self._connection.read(address, 2)
            except RefusedError:
                break  # Some devices have no end marker, or no length after it.
            if model in (_END, 0):
                break
            headers.append(Header(model, address, length))
            address += 2 + length
        return headers

    async def _base(self) -> int:
        for base in _BASES:
            try:
                if await self._connection.read(base, 2) == _MARKER:
                    return base
            except RefusedError:
                continue
        raise DeviceError(
            f"{self.name} has no SunSpec marker at 40000, 0 or 50000: check unit, and that SunSpec "
            "is switched on in the device"
        )
