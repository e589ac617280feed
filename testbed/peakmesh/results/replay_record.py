"""What a replay found."""

from dataclasses import dataclass, field

from peakmesh.fleet.car_park import Told
from peakmesh.results.charging import LimitTrial
from peakmesh_agent.negotiation.plan import Plan


@dataclass
class Replay:
    plan: Plan
    rounds: list[int] = field(default_factory=list)  # Of each negotiation.
    told: Told = "truth"
    agents: int = 0
    past_stays: int = 0  # That the chargers knew at the start.
    trials: list[LimitTrial] = field(default_factory=list)
