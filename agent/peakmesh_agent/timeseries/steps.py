"""A value that changes in steps, and what a slot makes of the steps that fall within it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from peakmesh_protocol.types import Vector

# Which side a limit is on. A series that is no limit has None.
Bound = Literal["lower", "upper"]


def tighter(first: Vector, second: Vector, bound: Bound) -> Vector:
    return np.maximum(first, second) if bound == "lower" else np.minimum(first, second)


def from_its_start(tightest: Vector, bound: Bound) -> Vector:
    """A level's limit at each slot's end, from its tightest in those slots and in one more.

    A level moves one way within a slot, so it keeps a limit throughout if it does at both ends.
    """
    return tighter(tightest[:-1], tightest[1:], bound)


@dataclass(frozen=True)
class Steps:
    """`values[i]` holds from `cuts[i]` to `cuts[i + 1]`. Every edge of a slot is among the cuts."""

    cuts: Vector
    values: Vector

    def per_slot(self, edges: Vector, bound: Bound | None) -> Vector:
        """The mean over each slot, or a limit's tightest value in it."""
        firsts = np.searchsorted(self.cuts, edges[:-1])
        highest: Vector = np.maximum.reduceat(self.values, firsts)
        lowest: Vector = np.minimum.reduceat(self.values, firsts)
        if bound is not None:
            return highest if bound == "lower" else lowest
        means = np.add.reduceat(self.values * np.diff(self.cuts), firsts) / np.diff(edges)
        return np.clip(means, lowest, highest)  # So a steady value comes back to its last digit.
