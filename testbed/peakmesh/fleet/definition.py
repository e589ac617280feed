"""A fleet as the commands see it, once its file has been read."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from pydantic import Field, SerializeAsAny

from peakmesh.fleet.session_files import SessionFile
from peakmesh_agent.config.device import Device, Mqtt
from peakmesh_agent.config.live import Live
from peakmesh_agent.config.solver import Solver
from peakmesh_agent.config.tables import validate
from peakmesh_agent.config.wiring import Supply
from peakmesh_agent.loads.base import Load, Model
from peakmesh_agent.negotiation.shared_settings import SharedSettings
from peakmesh_coordinator.graphs import Neighbours, Topology
from peakmesh_protocol.transport.peers import Address

if TYPE_CHECKING:
    from peakmesh_agent.timeseries.changing import ChangingSeries


class Placement(Supply):
    """The keys of a `[[load]]` that concern its wiring and deployment, whatever its kind."""

    address: Address | None = Field(None, description="Where its agent is reached, as host:port")
    device: SerializeAsAny[Device] | None = None
    observe: bool = Field(True, description="Whether its agent reports to `peakmesh watch`")


@dataclass(frozen=True)
class Member:
    """One load of a fleet: its keys as written, its model, and where its agent runs."""

    load: Load
    model: Model
    placement: Placement


@dataclass(frozen=True, repr=False)
class Fleet:
    """A checked fleet file: every load with its model, their graph and their common settings.

    `load_fleet` makes it, and it never changes afterwards. Each command starts from one: `run` and
    `provision` cut it into a config for each agent with `agent_table`, `simulate` and `replay` give
    each simulated agent its own member, and reports compare a plan with it. No agent ever sees a
    whole fleet. Only `names`, `neighbours` and `warnings` are public.
    """

    title: str
    shared: SharedSettings
    members: dict[str, Member]
    neighbours: Neighbours
    topology: Topology
    live: Live | None = None
    mqtt: Mqtt | None = None
    understood: list[str] = field(default_factory=list)  # How each data file was read.
    warnings: list[str] = field(default_factory=list)
    # Its feeds, and live, its files of prices, each with the place that names it.
    changing: list[tuple[str, "ChangingSeries"]] = field(default_factory=list)
    session_files: list[SessionFile] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return list(self.members)

    def with_solver(self, **changes: Any) -> "Fleet":
        """A change to None keeps the file's value."""
        given = {key: value for key, value in changes.items() if value is not None}
        solver = validate(Solver, self.shared.solver.model_dump() | given, "options")
        return replace(self, shared=replace(self.shared, solver=solver))
