"""What control needs to know of a load, whatever its kind."""

import math
from dataclasses import dataclass

import numpy as np

from peakmesh_agent.control.outlook import Outlook
from peakmesh_agent.control.slot_plan import SlotPlan
from peakmesh_agent.control.slots import Slots
from peakmesh_agent.control.state import Estimate, EstimatorState
from peakmesh_agent.loads.base import Load, Model, Shortfall
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_protocol.types import Vector

_SAME_KW = 0.05


@dataclass(frozen=True, kw_only=True)
class Signal:
    """Something that a device reports, and the range in which it is believed."""

    low: float
    high: float
    optional: bool = False


@dataclass(frozen=True, kw_only=True)
class Flexibility:
    """What a load can do from now until `until_s`: the slot's end, or its own if that is sooner."""

    min_kw: float = 0
    max_kw: float = 0
    from_s: float  # The slot's start, or its own if that is later.
    until_s: float
    least_kwh: float = 0  # With less it falls short of its limits.
    most_kwh: float = 0
    planned_kwh: float = 0  # The plan's energy for this slot, including what has been drawn.
    spare_kwh: float = 0  # Further energy that it would otherwise draw later, at no better price.
    unplanned_kw: float = 0  # The even rate that it needs, if the plan knows nothing of it.
    slack_s: float = math.inf  # How long it could draw nothing and still meet its limits.


class StateEstimator:
    """The estimator of a load with no state, and the base of the others.

    The controller calls `advance` whenever time has passed, and `observe` for each reading. For a
    negotiation it asks for a `model`, and for the fast loop for the load's `flexibility`.
    """

    controllable = False
    generates = False  # Whether its power is the weather's, which a command can only cap.
    likes_to_be_early = False  # Whether it should use free headroom before others turn up.

    def __init__(self, load: Load, stored: EstimatorState, slots: Slots) -> None:
        self.load = load
        self.signals: dict[str, Signal] = {}
        self.revision = 0  # Rises whenever earlier plans no longer apply.
        self.outlook = Outlook()  # The replanner renews it before it asks for a model.
        self.is_measured = False  # Whether the power that it is told of is known to be real.
        self.by_deadlines = False  # Whether the fast loop serves the cars by their slack alone.
        self.response_s = 0.0  # How long its device may take to follow a command.
        self._stored = stored
        self._slots = slots

    @property
    def needs_no_plan(self) -> bool:
        """Whether `due_kwh` says all that matters of the load, where every slot is alike."""
        return not self.controllable

    def rated_kw(self, model: Model) -> float:
        """The most that the load ever draws. `model` is the one on the config's horizon."""
        program = model.program
        charging_kw = program.draw_kw.clip(0) * program.upper
        return float(
            (program.base_kw + np.bincount(program.slot, charging_kw, len(program.base_kw))).max()
        )

    def observe(self, key: str, value: float, measured_s: float) -> None:
        """A reading within its signal's range."""

    def advance(self, from_s: float, to_s: float, power_kw: float) -> None:
        """The load drew this power for a stretch of one slot."""

    def model(self, horizon: Horizon, now_s: float, power_kw: float) -> Model:
        """From the state at the horizon's start, if the load draws this power until then."""
        return self.load.model(horizon)

    def reserve_kw(self, draft: SlotPlan, now_s: float) -> Vector:
        """Power to plan around, for needs that may come. It is 0 in the first slot."""
        return np.zeros(len(draft.wanted_kw))

    def note_negotiation(self, plan: SlotPlan) -> None:
        """Its `total_kw` includes what was reserved."""

    def flexibility(self, plan: SlotPlan, now_s: float) -> Flexibility:
        return Flexibility(from_s=plan.start_s, until_s=plan.end_s)

    def due_kwh(self, plan: SlotPlan, times_s: Vector, now_s: float) -> Vector:
        """The least that it must draw from now until each of these ends of slots.

        Past the window that was negotiated, a forecast is taken to repeat.
        """
        slot_s = self._slots.slot_s
        counts = np.rint((times_s - plan.start_s) / slot_s).astype(int)
        forecast_kw = np.resize(np.roll(plan.model.uncontrolled_kw(), -plan.age), counts[-1])
        past_kw_s = forecast_kw[0] * (now_s - plan.start_s)
        due_kw_s: Vector = slot_s * forecast_kw.cumsum()[counts - 1] - past_kw_s
        return due_kw_s / 3600

    def can_keep(self, plan: SlotPlan, now_s: float, power_kw: float) -> bool:
        """Whether this plan of an earlier negotiation still suits the load."""
        if self.controllable:
            return False
        forecast_kw = self.model(plan.shared.horizon, now_s, power_kw).uncontrolled_kw()
        negotiated = max(len(forecast_kw) - plan.age, 1)
        return bool(np.abs(forecast_kw - plan.wanted_kw)[:negotiated].max() <= _SAME_KW)

    def limit_rate(self, ratio: float, takes_kw: float | None) -> None:
        """The device draws only this fraction of an offer, and no more than `takes_kw`."""

    def shortfall(self, plan: SlotPlan, now_s: float) -> Shortfall | None:
        """How far the load will stay from its limits at best."""
        return plan.shortfall

    def remember(self, plan: SlotPlan, now_s: float) -> None:
        """Brings the stored state up to date."""

    def state(self) -> dict[str, float]:
        return {}


def stored_value(estimate: Estimate, now_s: float) -> float:
    times_s, values = np.transpose(estimate.knots)
    return float(np.interp(now_s, times_s, values))
