"""`[solver]`: the method, and when a negotiation stops."""

from typing import Literal

from pydantic import Field

from peakmesh_agent.timeseries.series import LARGEST
from peakmesh_protocol.types import Strict

MethodName = Literal["admm", "ddpm"]


class Solver(Strict):
    """How the agents negotiate, and when they stop."""

    method: MethodName = "admm"
    tolerance: float = Field(1e-3, ge=1e-9, le=0.5, description="The relative gap to prove")
    max_rounds: int = Field(5000, ge=1, le=10**9)
    deadline_s: float = Field(3600, gt=0, le=1e9, description="Then adopt the best round so far")
    peer_timeout_s: float = Field(
        30, ge=0.1, le=1e6, description="A neighbour that is silent for this long is dropped"
    )
    stop: Literal["gap", "rounds"] = Field(
        "gap", description="`rounds` runs max_rounds, with no fleet-wide sums and so no proof"
    )
    step_scale: float = Field(1, gt=0, le=LARGEST, description="ddpm: the first step")
    step_decay: float = Field(0.8, ge=0, le=1, description="ddpm: steps shrink as t^−step_decay")
