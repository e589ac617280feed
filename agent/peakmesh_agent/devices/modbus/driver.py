"""The driver for a device on Modbus TCP."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from peakmesh_agent.devices.base import DeviceError, DriverContext, Probe
from peakmesh_agent.devices.link import DeviceLink
from peakmesh_agent.devices.modbus.connection import Connection
from peakmesh_agent.devices.modbus.register_map import read_registers, write_registers
from peakmesh_agent.devices.modbus.registers import whole
from peakmesh_agent.devices.modbus.settings import ModbusDevice
from peakmesh_agent.devices.modbus.sunspec import SunSpecDevice
from peakmesh_agent.devices.modbus.sunspec_loads import (
    SunSpecBattery,
    SunSpecInverter,
    SunSpecLoad,
    SunSpecMeter,
)
from peakmesh_agent.devices.polling import PollingDriver
from peakmesh_agent.devices.readings import Ignored, Value
from peakmesh_agent.devices.setpoints import DeviceSetpoint
from peakmesh_agent.devices.settings import PHASE_CURRENTS, PHASE_POWERS
from peakmesh_agent.loads.base import Load
from peakmesh_agent.loads.battery import Battery

_SIGNED = ("power_kw", *PHASE_POWERS, *PHASE_CURRENTS)


class ModbusDriver(PollingDriver[ModbusDevice]):
    """Whatever the config maps goes before what the preset has."""

    settings_model = ModbusDevice

    def __init__(self, link: DeviceLink, settings: ModbusDevice, context: DriverContext) -> None:
        super().__init__(link, settings, context)
        self._connection = Connection(settings)
        self._sunspec: SunSpecLoad | None = None
        if settings.preset == "sunspec":
            self._sunspec = _sunspec_load(link.load, settings, SunSpecDevice(self._connection))

    async def read(self) -> list[Value | Ignored]:
        settings = self.settings
        with self._rescanning_after_a_fault():
            readings = await read_registers(self._connection, settings.preset_registers)
            points = await self._sunspec.read() if self._sunspec else {}
        for signal, value in points.items():
            readings.append(
                Ignored(signal, "unavailable") if value is None else Value(signal, value)
            )
        if settings.reversed:
            readings = list(map(_reversed, readings))
        readings = [read for read in readings if read.signal not in settings.read]
        return readings + await read_registers(self._connection, settings.read)

    async def send(self, setpoint: DeviceSetpoint) -> None:
        if self.settings.command:
            await write_registers(self._connection, self.settings.command, setpoint)
            return
        assert self._sunspec is not None
        with self._rescanning_after_a_fault():
            await self._sunspec.send(setpoint)

    def rounded(self, power_kw: float) -> float:
        command = self.settings.command
        if command and not command.type.startswith("float"):
            return whole(power_kw * command.scale)
        return super().rounded(power_kw)

    async def describe(self, probe: Probe) -> None:
        command = self.settings.command
        probe.facts.append(f"{self._connection.name} is read every {self.settings.poll_s:g} s")
        if self._sunspec:
            device = self._sunspec.device
            models = ", ".join(str(header.model) for header in await device.headers())
            probe.facts.append(f"it is {await device.product()!r}, with SunSpec models {models}")
            if self.link.controllable and not command:
                await self._sunspec.describe_control(probe)
        if command:
            probe.facts.append(f"setpoints go to register {command.address}")

    async def close(self) -> None:
        self._connection.close()

    @contextmanager
    def _rescanning_after_a_fault(self) -> Iterator[None]:
        try:
            yield
        except DeviceError:
            if self._sunspec:
                self._sunspec.device.forget()
            raise


def _sunspec_load(load: Load, settings: ModbusDevice, device: SunSpecDevice) -> SunSpecLoad:
    if isinstance(load, Battery):
        return SunSpecBattery(device, load.capacity_kwh)
    if load.kind == "solar":
        return SunSpecInverter(device)
    return SunSpecMeter(device, settings.meter_number)


def _reversed(read: Value | Ignored) -> Value | Ignored:
    if isinstance(read, Value) and read.signal in _SIGNED:
        return replace(read, number=-read.number)
    return read
