"""The levels of a `custom` load: each named `running_total` is a reading of its device."""

import math
from dataclasses import dataclass

import numpy as np

from peakmesh_agent.control.estimators.base import Flexibility, Signal, StateEstimator
from peakmesh_agent.control.slot_plan import SlotPlan
from peakmesh_agent.control.slots import Slots
from peakmesh_agent.control.state import EstimatorState
from peakmesh_agent.loads.base import Load, Model
from peakmesh_agent.loads.constraints import Constraint, Ramp, RunningTotal, TotalConstraint
from peakmesh_agent.loads.curve import Pieces
from peakmesh_agent.loads.custom import Custom
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.series import LARGEST


def obstacle_to_running_live(load: Load, horizon: Horizon) -> str | None:
    """What the operator has to change, if anything."""
    assert isinstance(load, Custom)
    totals = [each for each in load.constraint if isinstance(each, RunningTotal)]
    if not totals or not all(total.name for total in totals):
        return "give it a running_total, and give each a name under which its device reports it"
    if any(isinstance(each, TotalConstraint) for each in load.constraint):
        return "a total is for one horizon: write it as a running_total with an outflow"
    if not load.pieces(horizon).rises:
        return "its device is told a power, so that must rise with the decision"
    return None


@dataclass(frozen=True)
class _LevelInSlot:
    """It moves by weight · decision − outflow in an hour, and is to end between low and high."""

    weight: float
    outflow: float
    kept_per_hour: float
    low: float
    high: float

    def after(self, level: float, decision: float, hours: float) -> float:
        kept: float = self.kept_per_hour**hours
        return kept * level + (self.weight * decision - self.outflow) * hours

    def decisions(self, level: float, hours: float) -> list[float]:
        """The least and the most that end within the band."""
        if not self.weight:
            return [-math.inf, math.inf]
        idle = self.after(level, 0, hours)
        return sorted((end - idle) / (self.weight * hours) for end in (self.low, self.high))


class CustomEstimator(StateEstimator):
    """Takes each reading as it is, and carries it forward by the power drawn."""

    controllable = True

    def __init__(self, load: Load, stored: EstimatorState, slots: Slots) -> None:
        assert isinstance(load, Custom)
        super().__init__(load, stored, slots)
        self._custom = load
        self._totals = {
            each.name: each
            for each in load.constraint
            if isinstance(each, RunningTotal) and each.name
        }
        self.signals = {name: _signal(total) for name, total in self._totals.items()}
        self._levels = {
            name: stored.levels.get(name, total.initial) for name, total in self._totals.items()
        }
        self._has_run = False
        self._slot: tuple[int, Pieces, dict[str, _LevelInSlot]] | None = None
        self._last_decision = (math.nan, 0.0)  # A power in that slot, and its decision.

    def rated_kw(self, model: Model) -> float:
        return model.largest_kw()

    def observe(self, key: str, value: float, measured_s: float) -> None:
        self._levels[key] = value

    def advance(self, from_s: float, to_s: float, power_kw: float) -> None:
        self._levels = self._after(from_s, to_s, power_kw)
        self._has_run = True

    def model(self, horizon: Horizon, now_s: float, power_kw: float) -> Model:
        start_s = horizon.start_utc.timestamp()
        from_s = max(now_s, start_s - self._slots.slot_s)
        levels = self._after(from_s, start_s, power_kw) if from_s < start_s else self._levels

        def resumed(constraint: Constraint) -> Constraint:
            if isinstance(constraint, RunningTotal) and constraint.name:
                return constraint.model_copy(update={"initial": levels[constraint.name]})
            if isinstance(constraint, Ramp) and self._has_run:
                return constraint.model_copy(update={"initial": self._decision(now_s, power_kw)})
            return constraint

        constraints = [resumed(each) for each in self._custom.constraint]
        return self._custom.model_copy(update={"constraint": constraints}).model(horizon)

    def flexibility(self, plan: SlotPlan, now_s: float) -> Flexibility:
        """Never more than the plan unless a level needs it, since only a plan keeps the ramps."""
        pieces, physics = self._physics(now_s)
        hours = max(plan.end_s - now_s, 1) / 3600
        ranges = [physics[name].decisions(level, hours) for name, level in self._levels.items()]
        lowest, highest = np.transpose(ranges)
        least_kw, most_kw = (
            float(pieces.power_kw(np.clip(decision, pieces.least, pieces.most))[0])
            for decision in (lowest.max(), highest.min())
        )
        planned_kw = float(plan.wanted_kw[0])
        return Flexibility(
            min_kw=float(pieces.least_kw[0]),
            max_kw=max(planned_kw, least_kw),
            from_s=plan.start_s,
            until_s=plan.end_s,
            least_kwh=least_kw * hours,
            most_kwh=max(most_kw, least_kw) * hours,
            planned_kwh=planned_kw * self._slots.home.slot_h,
        )

    def remember(self, plan: SlotPlan, now_s: float) -> None:
        self._stored.levels = {k: v for k, v in self._levels.items() if math.isfinite(v)}

    def state(self) -> dict[str, float]:
        return dict(self._levels)

    def _after(self, from_s: float, to_s: float, power_kw: float) -> dict[str, float]:
        decision = self._decision(from_s, power_kw)
        _, physics = self._physics(from_s)
        hours = (to_s - from_s) / 3600
        return {k: physics[k].after(level, decision, hours) for k, level in self._levels.items()}

    def _decision(self, now_s: float, power_kw: float) -> float:
        pieces, _ = self._physics(now_s)
        if power_kw != self._last_decision[0]:
            self._last_decision = power_kw, float(pieces.decision_for(np.array([power_kw]))[0])
        return self._last_decision[1]

    def _physics(self, now_s: float) -> tuple[Pieces, dict[str, _LevelInSlot]]:
        slot = self._slots.at(now_s)
        if self._slot is None or self._slot[0] != slot:
            horizon = self._slots.home.moved(self._slots.start_of(slot), 1)
            physics = {name: _in_slot(total, horizon) for name, total in self._totals.items()}
            self._slot = slot, self._custom.pieces(horizon), physics
            self._last_decision = math.nan, 0
        return self._slot[1], self._slot[2]


def _in_slot(total: RunningTotal, horizon: Horizon) -> _LevelInSlot:
    band = total.model_copy(update={"final": None}).limit(horizon).rows
    return _LevelInSlot(
        weight=float(total.weight.on(horizon)[0]),
        outflow=float(total.outflow.on(horizon)[0]),
        kept_per_hour=1 - total.leak_per_hour,
        low=float(band.lower[0]),
        high=float(band.upper[0]),
    )


def _signal(total: RunningTotal) -> Signal:
    """A reading is believed up to ten times the band's width outside it."""
    low = float(total.min.values.min()) if total.min else -LARGEST
    high = float(total.max.values.max()) if total.max else LARGEST
    margin = 10 * max(high - low, 1)
    return Signal(low=low - margin, high=high + margin)
