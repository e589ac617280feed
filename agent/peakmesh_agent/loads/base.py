"""The interface that every kind of load sits behind."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Self

import numpy as np
from pydantic import Field

from peakmesh_agent.problem.program import Program
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.series import LARGEST
from peakmesh_protocol.types import Name, Strict, Vector

Amount = Annotated[float, Field(ge=0, le=LARGEST)]
Positive = Annotated[float, Field(gt=0, le=LARGEST)]
Celsius = Annotated[float, Field(ge=-273.15, le=LARGEST)]


@dataclass(frozen=True)
class Shortfall:
    """How far a load stays from its own limits at best."""

    amount: float
    unit: str

    def __str__(self) -> str:
        digits = ".4g" if self.amount < 1000 else ".0f"
        return f"{self.amount:{digits}} {self.unit}"


@dataclass(frozen=True)
class Schedule:
    power_kw: Vector
    states: dict[str, Vector] = field(default_factory=dict)  # At each slot's end, by plan key.
    shortfall: Shortfall | None = None


class Model(ABC):
    """One load on one horizon, as `Load.model` builds it. It never leaves its agent.

    The solvers see only `program`, and answer with its variables x. The planner passes an x to
    `schedule` whenever it needs real power: for a checked round, and for the plan it adopts.
    """

    program: Program

    @abstractmethod
    def schedule(self, x: Vector) -> Schedule:
        """What the device would really do for a solver's answer. It must keep the load's limits."""

    @abstractmethod
    def uncontrolled_kw(self) -> Vector:
        """What it would draw with no plan."""

    def start(self) -> Vector:
        """An x that `schedule` makes a feasible schedule of, for when no solver gives one."""
        return np.zeros(self.program.size).clip(self.program.lower, self.program.upper)

    def cheapest(self) -> Callable[[Vector], float] | None:
        """From prices to the least that `program` can cost, if that is known with no solver."""
        return None

    def follow(self, power_kw: Vector) -> Schedule | None:
        """Live: an old plan's power, bent to keep the limits. None if this kind cannot do that."""
        return None

    def state_after(self, power_kw: float) -> float:
        """Live, for a load with a `sensor`: its value after a first slot at this power."""
        raise NotImplementedError

    def bands(self) -> dict[str, tuple[Vector, Vector]]:
        """The limits of each state, for reports."""
        return {}

    def largest_kw(self) -> float:
        """The most power that it can draw or feed in, in any slot."""
        program = self.program
        ends = program.draw_kw * np.nan_to_num([program.lower, program.upper], posinf=0, neginf=0)
        reach = [
            program.base_kw + np.bincount(program.slot, end, len(program.base_kw))
            for end in (ends.min(axis=0), ends.max(axis=0))
        ]
        return float(max(np.abs(reach).max(), np.abs(self.uncontrolled_kw()).max()))


@dataclass(frozen=True)
class Sensor:
    """The state that a live load starts each plan from, and the readings that are believable."""

    key: str
    initial: float
    low: float
    high: float


class Load(Strict, ABC):
    """A `[[load]]` table. A kind is a subclass: its keys are fields, its physics is `model`."""

    name: Name = Field(description="Unique in the fleet")
    kind: str

    @abstractmethod
    def model(self, horizon: Horizon) -> Model:
        """Raise ValueError, naming the key and the fix, if the keys contradict each other."""

    @property
    def runs_in_blocks(self) -> bool:
        """Whether it has cycles or whole runs, whatever one horizon leaves it to choose."""
        return False

    def warnings(self, horizon: Horizon) -> list[str]:
        """Values that are allowed but look like a mistake."""
        return []

    def sensor(self) -> Sensor | None:
        """A kind with a state can run live if it has this and `resumed`."""
        return None

    def resumed(self, state: float) -> Self:
        """The same load, starting from this value of its sensor."""
        raise NotImplementedError


def check_order(low_key: str, low: Vector, high_key: str, high: Vector, horizon: Horizon) -> None:
    """Raises ValueError, naming the first such slot, if `low` is anywhere above `high`."""
    wrong = np.flatnonzero(low > high)
    if not wrong.size:
        return
    slot = int(wrong[0])
    start = horizon.slot_start(slot).astimezone(horizon.zone)
    where = "" if wrong.size == len(low) else f" in slot {slot + 1} ({start:%Y-%m-%d %H:%M})"
    raise ValueError(
        f"{low_key} {low[slot]:g} is above {high_key} {high[slot]:g}{where}: "
        f"lower {low_key} or raise {high_key}"
    )
