"""Solar panels whose inverter can be turned down."""

import numpy as np
from pydantic import Field

from peakmesh_agent.loads.base import Load, Model, Schedule
from peakmesh_agent.problem.program import Program
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.series import Generation
from peakmesh_protocol.types import Vector


class Curtailable(Model):
    """−available[s] <= p[s] <= 0, with a variable for each slot that has any sun."""

    def __init__(self, available_kw: Vector) -> None:
        self._available_kw = available_kw
        sunny = np.flatnonzero(available_kw > 0)
        self.program = Program(
            base_kw=np.zeros(len(available_kw)),
            slot=sunny,
            draw_kw=np.ones(len(sunny)),
            lower=-available_kw[sunny],
            upper=np.zeros(len(sunny)),
        )

    def schedule(self, x: Vector) -> Schedule:
        return self.follow(self.program.power_kw(x))

    def follow(self, power_kw: Vector) -> Schedule:
        return Schedule(power_kw.clip(-self._available_kw, 0))

    def start(self) -> Vector:
        return self.program.lower

    def uncontrolled_kw(self) -> Vector:
        return -self._available_kw


class Solar(Load):
    """It draws between minus `power_max_kw` and 0."""

    power_max_kw: Generation = Field(description="What the sun allows, as a positive number")

    def model(self, horizon: Horizon) -> Curtailable:
        return Curtailable(self.power_max_kw.on(horizon))
