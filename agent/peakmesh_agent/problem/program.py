"""A load's convex set X and its power g(x), in the form that the solvers read."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from peakmesh_protocol.types import Vector

if TYPE_CHECKING:
    from scipy.sparse import csc_matrix

Indices: TypeAlias = NDArray[np.intp]


@dataclass(frozen=True)
class Rows:
    """lower <= A @ x <= upper, where A[row[k], column[k]] = value[k].

    Triplets, because importing scipy.sparse would add a quarter to an agent's memory.
    """

    row: Indices
    column: Indices
    value: Vector
    lower: Vector
    upper: Vector

    @classmethod
    def of(cls, matrix: Vector, lower: Vector, upper: Vector) -> Self:
        row, column = np.nonzero(matrix)
        return cls(row, column, matrix[row, column], lower, upper)

    @classmethod
    def stack(cls, *parts: "Rows") -> Self:
        none = np.zeros(0, np.intp)
        first = np.cumsum([0, *map(len, parts)])
        return cls(
            np.concatenate([none, *(p.row + at for p, at in zip(parts, first, strict=False))]),
            np.concatenate([none, *(p.column for p in parts)]),
            np.concatenate([np.zeros(0), *(p.value for p in parts)]),
            np.concatenate([np.zeros(0), *(p.lower for p in parts)]),
            np.concatenate([np.zeros(0), *(p.upper for p in parts)]),
        )

    def __len__(self) -> int:
        return len(self.lower)

    def dense(self, columns: int) -> Vector:
        matrix = np.zeros((len(self), columns))
        np.add.at(matrix, (self.row, self.column), self.value)
        return matrix

    def sparse(self, columns: int) -> "csc_matrix[np.float64]":
        from scipy.sparse import csc_matrix

        return csc_matrix((self.value, (self.row, self.column)), shape=(len(self), columns))


NO_ROWS = Rows.stack()


@dataclass(frozen=True)
class Cones:
    """rows.upper − A @ x lies in the product of these cones, each a (kind, size or exponent)."""

    rows: Rows
    kinds: tuple[tuple[str, float], ...]  # zero, nonnegative, second_order, exponential, power


@dataclass(frozen=True)
class LevelDynamics:
    """level[s] = retention · level[s−1] + Σ gain[k] · x[k] + drift[s], with low <= level <= high.

    The sum runs over the variables of slot s. The level before the first slot is in drift[0].
    """

    retention: float
    gain: Vector
    drift: Vector
    low: Vector
    high: Vector


@dataclass(frozen=True, kw_only=True)
class Program:
    """Variable k lies in [lower[k], upper[k]] and draws draw_kw[k] · x[k] in slot[k].

    `base_kw` is drawn whatever x is. `dynamics`, `rows` and `cones` constrain x further. Level
    dynamics are kept apart from other rows so that each solver can take the form that suits it.
    """

    base_kw: Vector
    slot: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    draw_kw: Vector = field(default_factory=lambda: np.zeros(0))
    lower: Vector = field(default_factory=lambda: np.zeros(0))
    upper: Vector = field(default_factory=lambda: np.zeros(0))
    dynamics: LevelDynamics | None = None
    rows: Rows = NO_ROWS
    cones: Cones | None = None

    @property
    def size(self) -> int:
        return len(self.slot)

    @property
    def has_one_bound(self) -> bool:
        """Whether it has a level that is bounded in one slot only, as a car's energy is."""
        dynamics = self.dynamics
        return bool(
            dynamics and (np.isfinite(dynamics.low) | np.isfinite(dynamics.high)).sum() == 1
        )

    def power_kw(self, x: Vector) -> Vector:
        return self.base_kw + np.bincount(self.slot, self.draw_kw * x, len(self.base_kw))

    def least_kw(self) -> Vector:
        """A lower bound on each slot's power, from the variables' own bounds alone."""
        ends = np.where(self.draw_kw > 0, self.lower, self.upper)
        return self.power_kw(np.where(self.draw_kw == 0, 0, ends))

    def most_kw(self) -> Vector:
        """Likewise an upper bound."""
        ends = np.where(self.draw_kw > 0, self.upper, self.lower)
        return self.power_kw(np.where(self.draw_kw == 0, 0, ends))

    def dense_rows(self) -> tuple[Vector, Vector, Vector]:
        """(A, lower, upper) with the levels written out in x: few variables, full rows."""
        matrix = self.rows.dense(self.size)
        lower = self.rows.lower
        upper = self.rows.upper
        dynamics = self.dynamics
        if dynamics is None:
            return matrix, lower, upper
        slots = np.arange(len(self.base_kw))
        bound = np.flatnonzero(np.isfinite(dynamics.low) | np.isfinite(dynamics.high))
        age = bound[:, None] - slots
        decay = np.where(age >= 0, (dynamics.retention**slots)[age.clip(0)], 0)
        idle = decay @ dynamics.drift
        return (
            np.vstack([matrix, decay[:, self.slot] * dynamics.gain]),
            np.r_[lower, dynamics.low[bound] - idle],
            np.r_[upper, dynamics.high[bound] - idle],
        )

    def lifted(self) -> "Program":
        """The same set with the levels as further variables: many variables, thin rows."""
        dynamics = self.dynamics
        if dynamics is None:
            return self
        slots = np.arange(len(self.base_kw))
        level = self.size + slots
        recursion = Rows(
            np.r_[slots, slots[1:], self.slot],
            np.r_[level, level[:-1], np.arange(self.size)],
            np.r_[
                np.ones(len(slots)), np.full(len(slots) - 1, -dynamics.retention), -dynamics.gain
            ],
            dynamics.drift,
            dynamics.drift,
        )
        return Program(
            base_kw=self.base_kw,
            slot=np.r_[self.slot, slots],
            draw_kw=np.r_[self.draw_kw, np.zeros(len(slots))],
            lower=np.r_[self.lower, dynamics.low],
            upper=np.r_[self.upper, dynamics.high],
            rows=Rows.stack(self.rows, recursion),
            cones=self.cones,
        )
