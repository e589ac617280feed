"""The interface of a load whose schedules are not a convex set."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from peakmesh_agent.loads.base import Model
from peakmesh_protocol.types import Vector

# From powers of shape (any, slots) to what each of them costs in its slot.
SlotCost: TypeAlias = Callable[[Vector], Vector]


@dataclass(frozen=True)
class Commitment:
    """A convex model whose schedules are all whole, and the x that it was chosen for."""

    model: Model
    x: Vector


class Discrete(Model):
    """A load that runs in whole cycles, or is either off or above a minimum.

    Its `program` is a relaxation: a convex set that holds every *whole* schedule, which is one that
    the device can follow, and mixtures of them too. The fleet negotiates with that first, which
    gives the lower bound. Then the load is asked to `commit`, and may be asked again.
    `schedule` rounds, so that any x of the relaxation can be adopted if time runs out.
    """

    @abstractmethod
    def relaxed_kw(self, x: Vector) -> Vector:
        """The power of x as it is, which the device may be unable to follow."""

    def owing(self, run_slots: int | None, rest_slots: int) -> "Discrete":
        """Live: the same load, in the middle of a run or, if `run_slots` is None, of a rest."""
        return self

    @abstractmethod
    def commit(self, cost: SlotCost) -> Commitment:
        """Makes the discrete choices of the whole schedule that costs about the least."""
