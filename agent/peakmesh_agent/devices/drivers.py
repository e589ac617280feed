"""The device protocols, by the name that `driver` gives them.

To add one, make a folder of that name with a `Device` in settings.py and a `Driver` in driver.py,
and list both here. Reading a config imports only the settings, and only a live agent the driver.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from peakmesh_agent.config.device import Device
from peakmesh_agent.config.tables import suggest, validate
from peakmesh_protocol.errors import InputError

if TYPE_CHECKING:
    from peakmesh_agent.devices.base import Driver

BUILT_IN = {
    "home_assistant": ("HomeAssistantDevice", "HomeAssistantDriver"),
    "http": ("HttpDevice", "HttpDriver"),
    "modbus": ("ModbusDevice", "ModbusDriver"),
    "mqtt": ("MqttDevice", "MqttDriver"),
    "ocpp": ("OcppDevice", "OcppDriver"),
}
ENTRY_POINTS = "peakmesh.drivers"


def read_device(table: Any, place: str) -> Device:
    name = table.get("driver", "mqtt") if isinstance(table, dict) else "mqtt"
    if isinstance(name, str) and name not in BUILT_IN:
        plain = name.lower().replace("-", "_").replace(" ", "_")
        if plain in BUILT_IN:
            return read_device(table | {"driver": plain}, place)
    return validate(find_settings(name, place), table, place)


def find_settings(name: object, place: str) -> type[Device]:
    if isinstance(name, str) and name in BUILT_IN:
        module = import_module(f"{__package__}.{name}.settings")
        settings: type[Device] = getattr(module, BUILT_IN[name][0])
        return settings
    return _plug_in(name, place).settings_model


def find_driver(name: str, place: str) -> "type[Driver[Any]]":
    if name in BUILT_IN:
        module = import_module(f"{__package__}.{name}.driver")
        driver: type[Driver[Any]] = getattr(module, BUILT_IN[name][1])
        return driver
    return _plug_in(name, place)


def plug_ins() -> dict[str, Any]:
    from importlib.metadata import entry_points  # Slow to import, and seldom needed.

    return {entry.name: entry for entry in entry_points(group=ENTRY_POINTS)}


def _plug_in(name: object, place: str) -> "type[Driver[Any]]":
    from peakmesh_agent.devices.base import Driver

    installed = plug_ins()
    if not isinstance(name, str) or name not in installed:
        fix = suggest(name, [*BUILT_IN, *installed], "drivers")
        raise InputError(
            f"{place}: unknown driver {name!r:.60}: {fix} "
            "(a plug-in's driver needs its package installed)"
        )
    about = f"{place}: the plug-in {installed[name].value} for driver {name!r}"
    try:
        found = installed[name].load()
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{about} failed ({type(error).__name__}: {error}): repair or reinstall it"
        ) from error
    settings = getattr(found, "settings_model", None)
    if not (isinstance(found, type) and issubclass(found, Driver)):
        raise InputError(f"{about} is no driver: name a subclass of peakmesh.plugin.Driver")
    if not (isinstance(settings, type) and issubclass(settings, Device)):
        raise InputError(f"{about} has no keys: set settings_model to a subclass of Device")
    return found
