"""plan.json: what a run produces."""

import json
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from peakmesh_agent.loads.base import Schedule, Shortfall

PlanStatus = Literal[
    "optimal", "round_limit", "deadline", "limit_unreachable", "best_found", "replayed"
]
_MOST_NAMED = 10  # Missing agents, in a headline.


def relative_gap(upper: float | None, lower: float | None) -> float | None:
    """How far apart two bounds are, as a fraction of the upper one. None if either is unknown."""
    if upper is None or lower is None:
        return None
    return (upper - lower) / max(abs(upper), 1)


class LoadPlan(BaseModel):
    """Each state of the load, such as `temperature_c`, is a further attribute."""

    model_config = ConfigDict(extra="allow", frozen=True, defer_build=True)

    power_kw: list[float]
    shortfall: Shortfall | None = None

    @classmethod
    def of(cls, schedule: Schedule) -> "LoadPlan":
        states: dict[str, Any] = {key: path.tolist() for key, path in schedule.states.items()}
        power_kw = (schedule.power_kw + 0.0).tolist()  # Adding 0 turns −0 into 0.
        return cls(power_kw=power_kw, shortfall=schedule.shortfall, **states)

    @property
    def states(self) -> dict[str, list[float]]:
        return dict(self.model_extra or {})


class ExceededLimit(BaseModel):
    """A limit that a plan goes over, such as "site import" or "garage L2"."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    limit: str
    slots: list[int]  # From 0, as in `slot_starts`.
    excess_kw: list[float]  # In each of them.


class Plan(BaseModel):
    """The keys of plan.json, as attributes. docs/usage.md describes each."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    format: Literal[1] = 1
    status: PlanStatus
    method: str
    rounds: int
    adopted_round: int | None = None
    peak_kw: float | None
    peak_lower_bound_kw: float | None = None
    cost: float | None = None
    cost_lower_bound: float | None = None
    uncontrolled_peak_kw: float | None = None
    uncontrolled_cost: float | None = None
    limit_excess_kw: float | None = None
    lowest_limit_kw: float | None = None
    exceeded: list[ExceededLimit] = []
    notes: list[str] = []
    missing: list[str] = []
    slot_starts: list[str]
    total_kw: list[float] | None
    loads: dict[str, LoadPlan]

    @property
    def gap(self) -> float | None:
        """How far above the best possible the plan can be at most, as a fraction."""
        if self.cost is not None:
            return relative_gap(self.cost, self.cost_lower_bound)
        return relative_gap(self.peak_kw, self.peak_lower_bound_kw)

    def headline(self) -> str:
        peak = "" if self.peak_kw is None else f", peak {self.peak_kw:.6g} kW"
        missing = f", without {', '.join(self.missing[:_MOST_NAMED])}" if self.missing else ""
        unnamed = len(self.missing) - _MOST_NAMED
        more = f" and {unnamed} more" if unnamed > 0 else ""
        return f"{self.status} after {self.rounds} rounds{peak}{missing}{more}"

    def to_json(self) -> str:
        """A line for each key and each load, so that it can be read and compared."""
        fields = self.model_dump(exclude=None if self.exceeded else {"exceeded"})
        loads = [f"    {json.dumps(k)}: {json.dumps(v)}" for k, v in fields.pop("loads").items()]
        head = "".join(f'  "{key}": {json.dumps(value)},\n' for key, value in fields.items())
        return "{\n" + head + '  "loads": {\n' + ",\n".join(loads) + "\n  }\n}\n"
