"""The cheapest way to run a load with one level, exactly, with no solver."""

from bisect import insort

import numpy as np

from peakmesh_agent.problem.program import LevelDynamics, Program
from peakmesh_protocol.types import Vector

_LEAST_SCALE = 1e-100  # Below this, the common factor goes into the pieces before it underflows.
_LEAST_LENGTH = 1e-30  # Pieces that have leaked to less than this are then dropped.


class ChainSolver:
    """Dynamic programming over the level.

    The least cost of ending a slot on a given level is convex and piecewise linear. It is held as
    the lowest level, the cost there, and (slope, length) pieces in order. A variable adds a piece;
    the band cuts pieces off both ends.
    """

    def __init__(self, program: Program, dynamics: LevelDynamics) -> None:
        self._dynamics = dynamics
        self._order = np.argsort(program.slot, kind="stable")
        self._ends = np.cumsum(np.bincount(program.slot, minlength=len(dynamics.drift)))
        self._start = np.where(dynamics.gain > 0, program.lower, program.upper)
        self._length = (np.abs(dynamics.gain) * (program.upper - program.lower))[self._order]
        self._push = dynamics.drift + np.bincount(
            program.slot, dynamics.gain * self._start, len(dynamics.drift)
        )

    def least(self, cost: Vector) -> float:
        """min cost · x"""
        dynamics = self._dynamics
        retention = dynamics.retention
        slopes = (cost / dynamics.gain)[self._order].tolist()
        lengths = self._length.tolist()
        value = float(cost @ self._start)  # The least cost of ending on the lowest level.
        lowest = 0.0
        span = 0.0  # From the lowest level that can be reached to the highest.
        k = 0  # The next variable, in order of slot.
        pieces: list[list[float]] = []
        scale = 1.0  # Leaks shrink every piece alike, so that is kept as one factor.
        slots = (self._ends, self._push, dynamics.low, dynamics.high)
        for end, push, low, high in zip(*(column.tolist() for column in slots), strict=True):
            lowest = retention * lowest + push
            span *= retention
            scale *= retention
            if scale < _LEAST_SCALE:
                pieces = [[m / scale, n * scale] for m, n in pieces if n * scale > _LEAST_LENGTH]
                scale = 1.0
            while k < end:
                insort(pieces, [slopes[k] * scale, lengths[k] / scale])
                span += lengths[k]
                k += 1
            if lowest < low:
                cut = (low - lowest) / scale
                span -= low - lowest
                lowest = low
                while pieces and pieces[0][1] <= cut:
                    slope, length = pieces.pop(0)
                    value += slope * length
                    cut -= length
                if pieces:
                    value += pieces[0][0] * cut
                    pieces[0][1] -= cut
            if lowest + span > high:
                cut = (lowest + span - high) / scale
                span = high - lowest
                while pieces and pieces[-1][1] <= cut:
                    cut -= pieces.pop()[1]
                if pieces:
                    pieces[-1][1] -= cut
        return value + sum(slope * length for slope, length in pieces if slope < 0)
