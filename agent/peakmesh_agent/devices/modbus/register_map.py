"""Reads and commands a device by the registers that its config or a preset lists."""

from collections.abc import Mapping
from datetime import UTC

from peakmesh_agent.devices.base import DeviceError
from peakmesh_agent.devices.modbus.connection import Connection
from peakmesh_agent.devices.modbus.registers import adjacent_runs, decode, encode
from peakmesh_agent.devices.modbus.settings import Register, RegisterCommand, RegisterSource
from peakmesh_agent.devices.readings import Ignored, Value, converted
from peakmesh_agent.devices.setpoints import DeviceSetpoint


async def read_registers(
    connection: Connection, sources: Mapping[str, RegisterSource]
) -> list[Value | Ignored]:
    words: dict[tuple[str, int], int] = {}
    for table in ("holding", "input"):
        for run in adjacent_runs(each.span for each in sources.values() if each.table == table):
            read = await connection.read(run.start, len(run), table)
            words |= {(table, address): word for address, word in zip(run, read, strict=True)}
    readings = []
    for signal, source in sources.items():
        own = [words[source.table, address] for address in source.span]
        raw = decode(own, source.type, low_word_first=source.low_word_first)
        readings.append(converted(signal, raw, source, UTC, 0))
    return readings


async def write_registers(
    connection: Connection, command: RegisterCommand, setpoint: DeviceSetpoint
) -> None:
    """What makes it fail safe comes first, and only if it has changed: it may be kept in flash."""
    value = command.release if setpoint.power_kw is None else setpoint.power_kw * command.scale
    if value is None:
        return  # The timeout releases it.
    if command.fallback:
        fallback_kw = setpoint.fallback_kw
        fallback = command.release if fallback_kw is None else fallback_kw * command.scale
        assert fallback is not None
        await _write_if_changed(connection, command.fallback, fallback, command.function)
    if command.timeout and setpoint.power_kw is not None:
        # Up to a multiple of 10 s, so that it does not change with every renewal.
        timeout_s = setpoint.lasts_s + -setpoint.lasts_s % 10
        await _write_if_changed(connection, command.timeout, timeout_s, command.function)
    await connection.write(command.address, _words(command, value), command.function)


async def _write_if_changed(
    connection: Connection, register: Register, number: float, function: int
) -> None:
    words = _words(register, number)
    if await connection.read(register.address, len(words)) != words:
        await connection.write(register.address, words, function)


def _words(register: Register, number: float) -> list[int]:
    try:
        return encode(number, register.type, low_word_first=register.low_word_first)
    except ValueError as error:
        raise DeviceError(f"{error} at {register.address}: check its type and scale") from None
