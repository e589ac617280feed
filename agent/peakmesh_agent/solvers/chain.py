"""The cheapest way to run one store, exactly, with no solver."""

from bisect import insort

import numpy as np

from peakmesh_agent.problem.program import LevelDynamics, Program
from peakmesh_protocol.types import Vector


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
        dynamics, retention = self._dynamics, self._dynamics.retention
        slopes, lengths = (cost / dynamics.gain)[self._order].tolist(), self._length.tolist()
        value, lowest, span, k = float(cost @ self._start), 0.0, 0.0, 0
        pieces: list[list[float]] = []
        scale = 1.0  # Leaks shrink every piece alike, so that is kept as one factor.
        slots = (self._ends, self._push, dynamics.low, dynamics.high)
        for end, push, low, high in zip(*(column.tolist() for column in slots), strict=True):
            lowest, span, scale = retention * lowest + push, retention * span, retention * scale
            if scale < 1e-100:
                pieces, scale = [[m / scale, n * scale] for m, n in pieces if n * scale > 1e-30], 1
            while k < end:
                insort(pieces, [slopes[k] * scale, lengths[k] / scale])
                span += lengths[k]
                k += 1
            if lowest < low:
                cut = (low - lowest) / scale
                span, lowest = span - (low - lowest), low
                while pieces and pieces[0][1] <= cut:
                    slope, length = pieces.pop(0)
                    value, cut = value + slope * length, cut - length
                if pieces:
                    value += pieces[0][0] * cut
                    pieces[0][1] -= cut
            if lowest + span > high:
                cut, span = (lowest + span - high) / scale, high - lowest
                while pieces and pieces[-1][1] <= cut:
                    cut -= pieces.pop()[1]
                if pieces:
                    pieces[-1][1] -= cut
        return value + sum(slope * length for slope, length in pieces if slope < 0)
