"""A live agent's decisions, with no I/O: readings and plans go in, setpoints come out.

For each slot a driver calls `prepare`, lets the planner negotiate, and calls `commit`.
"""

import math
from dataclasses import dataclass
from datetime import date
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from peakmesh_agent.config.live import Live
from peakmesh_agent.config.tariff import Tariff
from peakmesh_agent.config.versioned import VersionedState
from peakmesh_agent.control.billing import BilledPeak, period_of
from peakmesh_agent.control.estimators import (
    CarEstimator,
    EstimatorState,
    LevelEstimator,
    StateEstimator,
)
from peakmesh_agent.control.metering import MeterEstimator
from peakmesh_agent.control.preference import own_price
from peakmesh_agent.loads.base import Load, Shortfall
from peakmesh_agent.loads.ev import Ev
from peakmesh_agent.loads.fixed import Fixed, Profile
from peakmesh_agent.loads.meter import Meter
from peakmesh_agent.negotiation.live_inputs import LiveInputs
from peakmesh_agent.negotiation.planner import Planner
from peakmesh_agent.negotiation.shared_settings import SharedSettings
from peakmesh_agent.negotiation.warm_start import WarmStart
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import MAX_SLOTS, Vector

Source = Literal["fleet", "last_plan", "local", "opted_out"]
_PEAK_ONLY = Tariff(demand_charge_per_kw=1)  # With no tariff, the bill is the peak.


@dataclass(frozen=True)
class Setpoint:
    """The average power for one slot. Times are the clock's Unix seconds."""

    power_kw: float
    start_s: float
    end_s: float
    source: Source


class PowerSchedule(BaseModel):
    """The power that we mean to draw, from a slot's start."""

    model_config = ConfigDict(allow_inf_nan=False)
    start_s: float
    power_kw: list[float]


class LiveState(VersionedState):
    model_config = ConfigDict(frozen=False)

    kind: str
    billed: BilledPeak = Field(default_factory=BilledPeak)
    belief: EstimatorState = Field(default_factory=EstimatorState)
    agreed: PowerSchedule | None = None  # The last plan that was made with the fleet.
    opted_out: bool = False


def check_can_run_live(load: Load, place: str) -> None:
    if not (isinstance(load, Ev | Fixed) or load.sensor()):
        raise InputError(
            f"{place}: kind {load.kind!r} has no state to replan from, so it cannot run live: "
            "plan it with `run` or `simulate` and no [live] table, or write a plug-in that has a "
            "`sensor`"
        )


class RecedingHorizonController:
    def __init__(
        self,
        load: Load,
        shared: SharedSettings,
        settings: Live,
        state: LiveState | None = None,
        *,
        bounded: bool = False,  # For a replay: the slots are the horizon's own, and end with it.
    ) -> None:
        home = shared.horizon
        self.state = state or LiveState(kind=load.kind)
        if self.state.kind != load.kind:
            self.state = LiveState(kind=load.kind, billed=self.state.billed)
        self.roster, self.solver = shared.roster, shared.solver
        self.slot_s = home.slot_minutes * 60
        self.course: PowerSchedule | None = (
            None  # With it come `shared` and `model`, of the latest slot.
        )
        self.shortfall: Shortfall | None = None
        self._load, self._home, self._settings = load, home, settings
        self._tariff = shared.tariff or _PEAK_ONLY
        self._origin_s = home.start_utc.timestamp() if bounded else 0
        self._slots_in_all = home.slots if bounded else math.inf
        self._window = settings.window_slots or min(math.ceil(24 / home.slot_h), MAX_SLOTS)
        self._warm_start, self._warm_start_slot = WarmStart(), 0
        self._setpoints: list[Setpoint] = []
        belief = self.state.belief
        if isinstance(load, Ev):
            last_s = self.start_of(self._slots_in_all)
            self.estimator: StateEstimator = CarEstimator(load, belief, home, last_s)
        elif isinstance(load, Meter):
            self.estimator = MeterEstimator(load, belief, home, self._origin_s, self._bill)
        elif sensor := load.sensor():
            self.estimator = LevelEstimator(load, belief, sensor)
        else:
            self.estimator = StateEstimator(load, belief)

    @property
    def controllable(self) -> bool:
        return not isinstance(self._load, Fixed)

    def slot_at(self, time_s: float) -> int:
        return int((time_s - self._origin_s) // self.slot_s)

    def start_of(self, slot: float) -> float:
        return self._origin_s + slot * self.slot_s

    def billed_kw(self, time_s: float) -> float:
        return max(self.state.billed.at(self._period(time_s)), self._tariff.billed_peak_kw)

    def observe(self, key: str, value: float, at_s: float) -> bool:
        """False, and nothing changes, if the value is absurd for this load."""
        low, high = self.estimator.signals[key]
        if believable := low <= value <= high:
            self.estimator.observe(key, value, at_s)
        return believable

    def setpoint(self, now_s: float) -> Setpoint | None:
        return next((s for s in self._setpoints if s.start_s <= now_s < s.end_s), None)

    def prepare(self, slot: int, *, warm: bool = True) -> Planner:
        self._slot, start_s = slot, self.start_of(slot)
        horizon = self._home.moved(start_s, int(min(self._window, self._slots_in_all - slot)))
        self.shared = SharedSettings(horizon, self.solver, self._tariff, self.roster, live=True)
        self.model = self._planned = self.estimator.model(horizon)
        if self.state.opted_out:  # The others plan around what it will probably do.
            self._planned = Profile(self.model.uncontrolled_kw())
        if self.estimator.changed:
            self.state.agreed, self.estimator.changed = None, False
        self._live_inputs = LiveInputs(
            own_price(self.shared.objective, horizon.slot_h, is_car=isinstance(self._load, Ev)),
            self.billed_kw(start_s),
            isinstance(self._load, Meter),
        )
        warm_start = (
            self._warm_start.shifted(slot - self._warm_start_slot, horizon.slots) if warm else None
        )
        return Planner(
            self._load.name,
            self._planned,
            self.shared,
            warm_start=warm_start,
            live_inputs=self._live_inputs,
        )

    def commit(self, planner: Planner | None) -> Setpoint:
        """`planner` is None if the negotiation did not end in time."""
        horizon, start_s = self.shared.horizon, self.start_of(self._slot)
        members = planner.decision.members if planner and planner.decision else 0
        source: Source = "fleet"
        if planner and members >= min(len(self.roster), 2) and members:
            power_kw = self._take(planner)
            self.state.agreed = PowerSchedule(start_s=start_s, power_kw=power_kw.tolist())
        elif (followed := self._last_plan()) is not None:
            power_kw, source = followed, "last_plan"
        else:
            power_kw, source = (
                self._take(planner if planner and members else self._alone()),
                "local",
            )
        if source != "fleet" and isinstance(self.estimator, MeterEstimator):
            self.estimator.expect(horizon, None)
        if self._planned is not self.model:
            power_kw, source = self._planned.uncontrolled_kw(), "opted_out"
        self.course = PowerSchedule(start_s=start_s, power_kw=power_kw.tolist())
        self.estimator.ran(horizon, self.model, float(power_kw[0]))
        setpoint = Setpoint(float(power_kw[0]), start_s, start_s + self.slot_s, source)
        self._setpoints = [setpoint, *self._setpoints[:1]]
        return setpoint

    def _take(self, planner: Planner) -> Vector:
        plan, decision = planner.plan, planner.decision
        assert plan is not None and decision is not None
        own = plan.loads[self._load.name]
        power_kw, self.shortfall = np.array(own.power_kw), own.shortfall
        self._warm_start, self._warm_start_slot = planner.warm_start(), self._slot
        if decision.curtail is not None and self.controllable:
            fraction = np.frombuffer(decision.curtail, "<f8").clip(0, 1)
            power_kw = np.minimum(power_kw, power_kw * fraction)  # A discharge helps, and goes on.
        start_s, billed = self.start_of(self._slot), self.state.billed
        certain = plan.total_kw is not None and decision.curtail is None and not plan.missing
        total_kw = plan.total_kw[0] if plan.total_kw and certain else None
        if isinstance(self.estimator, MeterEstimator):
            controlled_kw = None if total_kw is None else total_kw - float(power_kw[0])
            self.estimator.expect(self.shared.horizon, controlled_kw)
            return power_kw
        if decision.metered:
            self.state.billed = billed = BilledPeak(metered=True)
        if decision.billed_kw > self._tariff.billed_peak_kw:
            billed.add(self._period(start_s), decision.billed_kw)
        if total_kw is not None and not billed.metered:
            self._bill(start_s, total_kw)
        return power_kw

    def _last_plan(self) -> Vector | None:
        """Within our share of the site limit, since the others may have planned without us."""
        if (agreed := self.state.agreed) is None:
            return None
        slots, done = self.shared.horizon.slots, self._slot - self.slot_at(agreed.start_s + 1)
        if not 0 <= done < len(agreed.power_kw):
            return None
        schedule = self.model.follow(np.resize(np.roll(agreed.power_kw, -done), slots))
        if schedule is None:
            return None
        objective, self.shortfall = self.shared.objective_of_part(1, 0), schedule.shortfall
        share_kw = objective.allowance[1].clip(0) if objective.limited else np.inf
        return np.minimum(schedule.power_kw, share_kw)

    def _alone(self) -> Planner:
        planner = Planner(
            self._load.name, self._planned, self.shared, live_inputs=self._live_inputs
        )
        node = planner.node([], 0)
        while not node.done:
            node.poll(0 if planner.rounds < 100 else self.solver.deadline_s)
        return planner

    def _period(self, time_s: float) -> date:
        return period_of(time_s, self._home.zone, self._settings.billing_day)

    def _bill(self, start_s: float, average_kw: float) -> None:
        weight = float(self._tariff.peak_weight.on(self._home.moved(start_s, 1))[0])
        self.state.billed.add(self._period(start_s), weight * average_kw)
