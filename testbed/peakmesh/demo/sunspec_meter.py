"""A simulated meter that serves SunSpec's model 203 over Modbus TCP."""

import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from peakmesh_agent.devices.modbus.registers import encode
from peakmesh_agent.devices.modbus.settings import ModbusDevice
from peakmesh_agent.devices.modbus.sunspec_models import MODELS
from peakmesh_protocol.errors import InputError

_BASE = 40000
_MODEL = 203
_LENGTH = 105
_VOLTS = 230


class SunSpecMeter:
    """`phases_kw` gives the power of the moment on each of the three phases."""

    def __init__(self, phases_kw: Callable[[], Sequence[float]]) -> None:
        self._phases_kw = phases_kw
        self._import_wh = 1e6
        self._counted_s = time.monotonic()

    @asynccontextmanager
    async def serving(self, device: ModbusDevice) -> AsyncIterator[None]:
        data = SimData(_BASE, values=self._registers(), datatype=DataType.REGISTERS, readonly=True)
        server = ModbusTcpServer(
            SimDevice(device.unit, [data], action=self._refresh), address=(device.host, device.port)
        )
        try:
            await server.serve_forever(background=True)
        except RuntimeError:
            raise InputError(
                f"the meter cannot listen on {device.host}:{device.port}: give it a free port"
            ) from None
        try:
            yield
        finally:
            await server.shutdown()  # type: ignore[no-untyped-call]

    async def _refresh(
        self, function: int, start: int, address: int, count: int, words: list[int], values: object
    ) -> None:
        fresh = self._registers()
        words[: len(fresh)] = fresh

    def _registers(self) -> list[int]:
        names = b"peakmesh".ljust(32, b"\0") + b"simulated meter".ljust(100, b"\0")
        common = [1, 66, *_words(names)]
        return [*_words(b"SunS"), *common, *self._meter_model(), 0xFFFF, 0]

    def _meter_model(self) -> list[int]:
        phases_w = [1000 * power_kw for power_kw in self._phases_kw()]
        now_s = time.monotonic()
        self._import_wh += max(sum(phases_w), 0) * (now_s - self._counted_s) / 3600
        self._counted_s = now_s
        # As in a real meter, the scale factor follows the reading.
        watts_factor = next(n for n in range(10) if sum(map(abs, phases_w)) < 32000 * 10**n)
        values = {"W": (sum(phases_w), watts_factor), "TotWhImp": (self._import_wh % 2**32, 0)}
        for phase, power_w in zip("ABC", phases_w, strict=True):
            values[f"Wph{phase}"] = power_w, watts_factor
            values[f"Aph{phase}"] = abs(power_w) / _VOLTS, watts_factor - 2
        words = [_MODEL, _LENGTH, *[0x8000] * _LENGTH]  # "Not implemented", for most types.
        for name, (value, factor) in values.items():
            point = MODELS[_MODEL][name]
            assert point.scale_offset is not None
            raw = encode(value / 10.0**factor, point.type)
            words[point.offset : point.offset + len(raw)] = raw
            words[point.scale_offset] = encode(factor, "int16")[0]
        return words


def _words(text: bytes) -> list[int]:
    return [int.from_bytes(text[at : at + 2]) for at in range(0, len(text), 2)]
