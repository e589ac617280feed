"""A load that cannot be moved."""

from pydantic import Field

from peakmesh_agent.loads.base import Load, Model, Schedule, Shortfall
from peakmesh_agent.problem.program import Program
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.series import Power
from peakmesh_protocol.types import Vector


class Profile(Model):
    """A given power in each slot, with nothing to decide."""

    def __init__(self, power_kw: Vector, shortfall: Shortfall | None = None) -> None:
        self.program = Program(base_kw=power_kw)
        self._shortfall = shortfall

    def schedule(self, x: Vector) -> Schedule:
        return Schedule(self.program.base_kw, shortfall=self._shortfall)

    def uncontrolled_kw(self) -> Vector:
        return self.program.base_kw


class Fixed(Load):
    """A household's own use, or solar panels."""

    power_kw: Power = Field(description="Negative for generation")

    def model(self, horizon: Horizon) -> Profile:
        return Profile(self.power_kw.on(horizon))
