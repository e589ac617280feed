"""All that a plug-in needs to add a kind of load or a driver. Its manuals are docs/own-loads.md
and docs/own-drivers.md.

Subclass `Load`, declare the kind's keys as fields, and return `built_in_model` or `cvxpy_model`
from `model`. A `Model` is opaque: how the solvers see a load is free to change.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from peakmesh_agent.config.device import Device
from peakmesh_agent.config.tables import suggest
from peakmesh_agent.devices.base import DeviceError, Driver
from peakmesh_agent.devices.polling import PollingDriver
from peakmesh_agent.devices.readings import Value
from peakmesh_agent.devices.setpoints import DeviceSetpoint
from peakmesh_agent.devices.settings import PolledDevice
from peakmesh_agent.loads.base import Load, Model, Sensor
from peakmesh_agent.loads.kinds import BUILT_IN, read_load
from peakmesh_agent.timeseries.horizon import Horizon, Moment
from peakmesh_agent.timeseries.series import Context, Number, Power, Temperature
from peakmesh_protocol.types import Vector

__all__ = [
    "Device",
    "DeviceError",
    "DeviceSetpoint",
    "Driver",
    "Horizon",
    "Load",
    "Model",
    "Moment",
    "Number",
    "PolledDevice",
    "PollingDriver",
    "Power",
    "Sensor",
    "Temperature",
    "Value",
    "built_in_model",
    "cvxpy_model",
]


def built_in_model(horizon: Horizon, kind: str, /, **keys: Any) -> Model:
    """The model of a built-in kind, from its keys in a fleet file. A series may be an array."""
    if kind not in BUILT_IN:
        raise ValueError(f"{kind!r:.60} is no built-in kind: {suggest(kind, BUILT_IN, 'kinds')}")
    table = {"name": kind, "kind": kind, **keys}
    return read_load(table, f"as a {kind} load", Context(horizon, Path()))[1]


def cvxpy_model(
    horizon: Horizon,
    /,
    *,
    power_kw: Any,
    power_max_kw: ArrayLike,
    constraints: Sequence[Any],
    states: Mapping[str, Any] | None = None,
    shortfall: tuple[Any, str] | None = None,
    uncontrolled_kw: ArrayLike | None = None,
) -> Model:
    """The model of any convex load, from CVXPY expressions with one entry per slot.

    `power_kw` is convex, and is kept at or under `power_max_kw`. `states` go into the plan.
    `shortfall` is a convex scalar and its unit: it is held at 0, or else as low as it can be.
    `uncontrolled_kw` is by default the schedule that uses least energy.
    """
    from peakmesh_agent.loads.compiled import Compiled  # Imports CVXPY, which is optional.

    return Compiled(
        power_kw,
        _per_slot("power_max_kw", power_max_kw, horizon),
        constraints,
        states or {},
        shortfall,
        None if uncontrolled_kw is None else _per_slot("uncontrolled_kw", uncontrolled_kw, horizon),
    )


def _per_slot(key: str, given: ArrayLike, horizon: Horizon) -> Vector:
    values = np.asarray(given, float)
    if values.shape not in ((), (horizon.slots,)) or not np.isfinite(values).all():
        raise ValueError(f"{key} must be one finite number, or {horizon.slots} of them")
    return np.full(horizon.slots, values)
