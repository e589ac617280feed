"""An entity's state as a signal, and a setpoint as service calls. No I/O."""

from datetime import tzinfo
from string import Template
from typing import Any

from peakmesh_agent.devices.home_assistant.settings import EntitySource, ServiceCall, ServiceCommand
from peakmesh_agent.devices.readings import Ignored, Value, converted
from peakmesh_agent.devices.setpoints import DeviceSetpoint

# By the end of a signal's name: each unit's scale and offset.
_UNITS: dict[str, dict[str, tuple[float, float]]] = {
    "kw": {"W": (0.001, 0), "kW": (1, 0), "MW": (1000, 0)},
    "kwh": {"Wh": (0.001, 0), "kWh": (1, 0), "MWh": (1000, 0)},
    "a": {"mA": (0.001, 0), "A": (1, 0)},
    "c": {"°C": (1, 0), "°F": (5 / 9, -160 / 9), "K": (1, -273.15)},
}


def reading_of(
    signal: str,
    source: EntitySource,
    entity: dict[str, Any],
    capacity_kwh: float | None,
    zone: tzinfo,
    now_s: float,
) -> Value | Ignored:
    attributes = entity["attributes"]
    if source.attribute and entity["state"] != "unavailable":
        if source.attribute not in attributes:
            return Ignored(signal, "missing")
        return converted(signal, attributes[source.attribute], source, zone, now_s)
    unit = attributes.get("unit_of_measurement")
    units = _UNITS.get(signal.rpartition("_")[2])
    if units and isinstance(unit, str) and "scale" not in source.model_fields_set:
        if signal == "stored_kwh" and capacity_kwh:
            units = units | {"%": (capacity_kwh / 100, 0)}
        if unit not in units:
            return Ignored(signal, "unit")
        scale, offset = units[unit]
        source = source.model_copy(update={"scale": scale, "offset": offset + source.offset})
    return converted(signal, entity["state"], source, zone, now_s)


def scaled(command: ServiceCommand, power_kw: float) -> float:
    value = round(power_kw * command.scale, command.decimals) + 0.0  # Never −0.
    return value if command.decimals else int(value)


def calls_for(
    command: ServiceCommand, setpoint: DeviceSetpoint
) -> list[tuple[str, dict[str, Any]]]:
    """Each service, and its data."""
    if setpoint.power_kw is None:
        return [(call.service, _data(call, {})) for call in command.release]
    value = scaled(command, setpoint.power_kw)
    fallback_kw = setpoint.fallback_kw
    numbers = {
        "value": value,
        # With no limit there is no fallback, and the device may as well go on as it is.
        "fallback": value if fallback_kw is None else scaled(command, fallback_kw),
        "expires_in_s": setpoint.lasts_s,
    }
    calls = command.set if value else command.off or command.set
    return [(call.service, _data(call, numbers)) for call in calls]


def _data(call: ServiceCall, numbers: dict[str, float]) -> dict[str, Any]:
    data: dict[str, Any] = {"entity_id": call.entity} if call.entity else {}
    for key, given in call.data.items():
        if not isinstance(given, str):
            data[key] = given
        elif given.startswith("$") and given[1:] in numbers:
            data[key] = numbers[given[1:]]  # As a number, which some services insist on.
        else:
            data[key] = Template(given).substitute(numbers)
    return data
