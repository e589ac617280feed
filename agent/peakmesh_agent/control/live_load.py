"""A load, with all that its config says about running it live."""

from dataclasses import dataclass

from peakmesh_agent.config.device import Device
from peakmesh_agent.config.wiring import Supply
from peakmesh_agent.loads.base import Load, Model


@dataclass(frozen=True)
class LiveLoad:
    load: Load
    model: Model  # On the config's horizon.
    device: Device
    supply: Supply
    place: str = ""  # Where it is configured, for errors.
