"""Any load with one decision per slot, linear constraints and a convex power."""

from dataclasses import replace

import numpy as np
from pydantic import Field

from peakmesh_agent.loads.bands import band
from peakmesh_agent.loads.base import Load, Model, Schedule, Shortfall
from peakmesh_agent.loads.constraints import Constraint, Limit, RunningTotal
from peakmesh_agent.loads.curve import Curve, Pieces
from peakmesh_agent.loads.feasible import closest, extended, nearest, restricted
from peakmesh_agent.problem.program import Cones, Program, Rows
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.series import Maximum, Minimum, Number, Series
from peakmesh_protocol.types import Vector

MAX_TERMS = 100_000  # Slots × pieces × constraints.
_TOLERANCE = 1e-6  # Of what a constraint's value moves by when one slot goes from min to max.
_OPEN_LOOP_TOLERANCE = 1e-3  # Likewise, for a power that a device has drawn.
_NOISE = 1e-9  # Of a variable's range. A smaller miss is a solver's rounding.
_WIDENING = 1e-8  # Of that range, beyond a real miss: solvers call a set with no interior empty.
_LATENESS_COST = 0.01  # Just enough for the default schedule to run as early as it can.
_UNSOLVABLE = (
    "its constraints are numerically too hard to solve: bring min, max and the weights nearer to "
    "the sizes that really occur"
)


class Custom(Load):
    """A decision x in each slot, between min and max, with linear constraints on it."""

    min: Minimum = Series.constant(0)
    max: Maximum
    power: Curve | None = Field(None, description="Without it, the decision is the power in kW")
    constraint: list[Constraint] = Field(
        default_factory=list, max_length=200, description="If they conflict, the earlier ones win"
    )
    uncontrolled: Number | None = Field(
        None, description="The decision with no plan; by default the least, as early as possible"
    )

    def pieces(self, horizon: Horizon) -> Pieces:
        least, most = band(("min", "max"), self.min, self.max, horizon, first="upper")
        curve = self.power or Curve.model_construct(linear=Series.constant(1))
        return curve.pieces(least, most, horizon)

    def model(self, horizon: Horizon) -> Model:
        pieces = self.pieces(horizon)
        terms = pieces.width.size * len(self.constraint)
        if terms > MAX_TERMS:
            raise ValueError(
                f"slots × pieces of power × constraints is {terms}, and the limit is {MAX_TERMS}: "
                "use fewer of one of them"
            )
        limits = []
        units = []
        states: dict[str, Limit] = {}
        for number, constraint in enumerate(self.constraint, 1):
            try:
                limits.append(constraint.limit(horizon))
            except ValueError as error:
                raise ValueError(f"constraint.{number}: {error}") from None
            units.append(constraint.unit or f"units of constraint {number}")
            if isinstance(constraint, RunningTotal) and constraint.name:
                name = constraint.name
                if name in (*states, "decision"):
                    raise ValueError(f"constraint.{number}.name {name!r} is taken: choose another")
                states[name] = limits[-1]
        baseline_decision = (
            self.uncontrolled.on(horizon).clip(pieces.least, pieces.most)
            if self.uncontrolled
            else None
        )
        return Decisions(pieces, limits, units, states, baseline_decision)


class Decisions(Model):
    """The variables are how much of each piece of the curve is taken, then levels, then squares.

    They are scaled to about kW, whatever the decision's unit, as the solvers' constants assume.
    """

    def __init__(
        self,
        pieces: Pieces,
        limits: list[Limit],
        units: list[str],
        states: dict[str, Limit],
        baseline_decision: Vector | None,
    ) -> None:
        self._pieces = pieces
        self._states = states
        self._units = units
        self._span = pieces.width.sum(axis=0)
        count, slots = pieces.width.shape
        steepest = float((np.abs(pieces.slope) + pieces.bend * self._span).max())
        self._widest = float(self._span.max()) or 1
        self._rate = max(steepest, 1 / self._widest)  # Of a variable, per unit of the decision.
        self._linear = Program(
            base_kw=pieces.least_kw,
            slot=np.tile(np.arange(slots), count),
            draw_kw=pieces.slope.ravel() / self._rate,
            lower=np.zeros(count * slots),
            upper=pieces.width.ravel() * self._rate,
        )
        self._impose([self._rows_of(limit) for limit in limits])

        idle = pieces.fill(np.zeros(slots)).ravel() * self._rate
        early = np.tile(1 + _LATENESS_COST * np.arange(slots) / slots, count)
        start = nearest(self._linear, idle, early)
        if start is None:
            raise ValueError(_UNSOLVABLE)
        self._fallback = self._decision(start)
        start[: count * slots] = pieces.fill(self._fallback).ravel() * self._rate  # Flattest first.
        self._baseline_decision = self._fallback if baseline_decision is None else baseline_decision
        self._allowed: list[tuple[Limit, float]] = []
        self._shortfall = None
        for limit, unit in zip(limits, units, strict=True):
            miss = limit.miss(self._fallback)
            noise = _TOLERANCE * _gain(limit) * self._widest
            self._allowed.append((limit, miss + noise))
            if miss > noise and not self._shortfall:
                self._shortfall = Shortfall(float(f"{miss:.6g}"), unit)
        self.program, self._start = self._with_squares(start)

    def schedule(self, x: Vector) -> Schedule:
        decision = self._decision(x)
        if any(limit.miss(decision) > allowed for limit, allowed in self._allowed):
            mended = nearest(self._linear, x[: self._pieces.width.size])
            decision = self._fallback if mended is None else self._decision(mended)
        states = {name: limit.values(decision) for name, limit in self._states.items()}
        power_kw = self._pieces.power_kw(decision)
        return Schedule(power_kw, {"decision": decision, **states}, self._shortfall)

    def run_open_loop(self, power_kw: Vector) -> Schedule:
        """What this power does to the named levels, whether or not it keeps their limits."""
        decision = self._pieces.decision_for(power_kw)
        states = {name: limit.values(decision) for name, limit in self._states.items()}
        shortfall = None
        for (limit, _), unit in zip(self._allowed, self._units, strict=True):
            miss = limit.miss(decision)
            if miss > _OPEN_LOOP_TOLERANCE * _gain(limit) * self._widest and not shortfall:
                shortfall = Shortfall(float(f"{miss:.6g}"), unit)
        return Schedule(power_kw, {"decision": decision, **states}, shortfall)

    def uncontrolled_kw(self) -> Vector:
        return self._pieces.power_kw(self._baseline_decision)

    def start(self) -> Vector:
        return self._start

    def bands(self) -> dict[str, tuple[Vector, Vector]]:
        least = self._pieces.least
        bands = {name: (limit.rows.lower, limit.rows.upper) for name, limit in self._states.items()}
        closed = {name: band for name, band in bands.items() if np.isfinite(band).all()}
        return {"decision": (least, least + self._span), **closed}

    def _decision(self, x: Vector) -> Vector:
        width = self._pieces.width
        taken = (x[: width.size].reshape(width.shape) / self._rate).clip(0, width)
        decision: Vector = self._pieces.least + taken.sum(axis=0)
        return decision

    def _rows_of(self, limit: Limit) -> Rows:
        """The limit in our variables. A level gets variables of its own, to keep the rows thin."""
        rows = limit.rows
        count, slots = self._pieces.width.shape
        gain = _gain(limit)
        row = np.tile(rows.row, count)
        column = (rows.column + slots * np.arange(count)[:, None]).ravel()
        value = np.tile(rows.value / gain, count)
        at_least = limit.values(self._pieces.least)
        lower, upper = ((end - at_least) * self._rate / gain for end in (rows.lower, rows.upper))
        if not limit.retention:
            return Rows(row, column, value, lower, upper)
        # A level adds up all slots, so its variable is that much smaller, to move like the others.
        each = np.arange(slots)
        size = np.full(slots, float(slots))
        level = self._linear.size + each
        free = np.full(slots, np.inf)
        recursion = Rows(
            np.r_[row, each, each[1:]],
            np.r_[column, level, level[:-1]],
            np.r_[value, -size, limit.retention * size[1:]],
            np.zeros(slots),
            np.zeros(slots),
        )
        self._linear = restricted(extended(self._linear, -free, free), recursion)
        return Rows(each, level, size, lower, upper)

    def _impose(self, constraints: list[Rows]) -> None:
        """Each in turn is widened by just what it must miss, so the set is never empty."""
        if not constraints:
            return
        reach = self._widest * self._rate
        if np.abs(self._misses(Rows.stack(*constraints))).max() <= _NOISE * reach:
            self._linear = restricted(self._linear, *constraints)
            return
        for rows in constraints:
            misses = self._misses(rows)
            misses += np.sign(misses) * _WIDENING * reach
            lower, upper = rows.lower + misses.clip(None, 0), rows.upper + misses.clip(0)
            self._linear = restricted(self._linear, replace(rows, lower=lower, upper=upper))

    def _misses(self, rows: Rows) -> Vector:
        found = closest(self._linear, rows, np.ones(len(rows)))
        if found is None:
            raise ValueError(_UNSOLVABLE)
        _, misses = found
        return misses

    def _with_squares(self, start: Vector) -> tuple[Program, Vector]:
        """For z in [0, Z], a variable t with z²/Z <= t <= z: the convex hull of the parabola."""
        linear = self._linear
        bent = np.flatnonzero(self._pieces.bend * self._span > 0)
        if not bent.size:
            return linear, start
        reach = linear.upper[bent]
        ones = np.ones(bent.size)
        each = np.arange(bent.size)
        square = linear.size + each
        chord = Rows(
            np.r_[each, each], np.r_[square, bent], np.r_[ones, -ones], -np.inf * ones, 0 * ones
        )
        # ‖(t/Z − 1, 2z/Z)‖ <= t/Z + 1
        cones = Rows(
            np.r_[3 * each, 3 * each + 1, 3 * each + 2],
            np.r_[square, square, bent],
            -np.r_[1 / reach, 1 / reach, 2 / reach],
            np.full(3 * bent.size, -np.inf),
            np.tile([1.0, -1.0, 0.0], bent.size),
        )
        program = replace(
            restricted(extended(linear, 0 * reach, reach), chord),
            slot=np.r_[linear.slot, bent],
            draw_kw=np.r_[linear.draw_kw, self._pieces.bend[bent] * reach / self._rate**2],
            cones=Cones(cones, (("second_order", 3),) * bent.size),
        )
        return program, np.r_[start, start[bent] ** 2 / reach]


def _gain(limit: Limit) -> float:
    return float(np.abs(limit.rows.value).max(initial=0)) or 1
