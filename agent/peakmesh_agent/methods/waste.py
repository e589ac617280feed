"""Keeps a battery's iterates from charging and discharging in the same slot."""

import numpy as np

from peakmesh_agent.problem.program import Program
from peakmesh_protocol.types import Vector

_FIRST_TOLL = 0.01  # Like the next, a share of 1/S, which is a typical slot's price.
_HIGHEST_TOLL = 10.0
_GROWTH = 2.0  # For each round that still wastes,
_DECAY = 0.95  # and for each that does not.
_LEAST_WASTE_KW = 1e-7


class WasteToll:
    """A private price on the lesser direction of a slot in which the load goes both ways.

    Where an export limit binds, energy is worth nothing, and the convex model is as glad to lose it
    in a battery as to curtail a panel. A real schedule loses none, and so would break the limit.
    The toll moves that work to other loads and then fades. No lower bound includes it.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self._tolls = np.zeros((2, len(program.base_kw)))  # On drawing, and on feeding in.

    @staticmethod
    def suits(program: Program) -> bool:
        both_ways = (program.draw_kw > 0).any() and (program.draw_kw < 0).any()
        return bool(both_ways and program.dynamics and (program.lower >= 0).all())

    def added_to(self, price: Vector) -> Vector:
        """The price of power that is drawn, and that of power that is fed in."""
        tolls = self._tolls / len(price)
        return np.array([price + tolls[0], price - tolls[1]])

    def observe(self, x: Vector, price: Vector) -> None:
        """Under a negative price, waste truly pays. The stopping rule allows for that."""
        program = self._program
        power_kw = program.draw_kw * x
        ways_kw = np.array(
            [np.bincount(program.slot, (sign * power_kw).clip(0), len(price)) for sign in (1, -1)]
        )
        wasting = (ways_kw.min(axis=0) > _LEAST_WASTE_KW) & (price >= 0)
        lesser = ways_kw.argmin(axis=0) == np.arange(2)[:, None]
        raised = (self._tolls * _GROWTH).clip(_FIRST_TOLL, _HIGHEST_TOLL)
        self._tolls = np.where(wasting & lesser, raised, self._tolls * _DECAY)
