"""Cut the joint peak of a fleet of electrical loads, with no central solver.

The names in `__all__`, and those in `peakmesh.plugin`, are the whole public interface.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from peakmesh.api import replay, run, simulate
    from peakmesh.fleet.definition import Fleet
    from peakmesh.fleet.file import load_fleet
    from peakmesh.simulation.network import Fault, Network
    from peakmesh_agent.negotiation.plan import Plan
    from peakmesh_protocol.errors import InputError, RunError

__all__ = [
    "Fault",
    "Fleet",
    "InputError",
    "Network",
    "Plan",
    "RunError",
    "load_fleet",
    "replay",
    "run",
    "simulate",
]

# Loaded on first use, as an agent with a plug-in imports this package too.
_NAMES_BY_MODULE = {
    "peakmesh.api": ("replay", "run", "simulate"),
    "peakmesh.fleet.definition": ("Fleet",),
    "peakmesh.fleet.file": ("load_fleet",),
    "peakmesh.simulation.network": ("Fault", "Network"),
    "peakmesh_agent.negotiation.plan": ("Plan",),
    "peakmesh_protocol.errors": ("InputError", "RunError"),
}


def __getattr__(name: str) -> Any:
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'peakmesh' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
