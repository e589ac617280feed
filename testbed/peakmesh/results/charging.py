"""What the cars got in a replay, so that no lower peak is bought in silence."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from peakmesh.fleet.definition import Fleet
from peakmesh_agent.loads.ev import Ev
from peakmesh_agent.negotiation.plan import Plan

_NOTICED_KWH = 0.1  # A car that misses less is not counted as short.


@dataclass(frozen=True)
class Charging:
    cars: int
    cars_short: int
    needed_kwh: float
    delivered_kwh: float

    @property
    def delivered_percent(self) -> float:
        """Rounded down to a tenth, so that 100 means all."""
        share = self.delivered_kwh / self.needed_kwh if self.needed_kwh else 1
        return math.floor(1000 * share + 1e-3) / 10


@dataclass(frozen=True)
class LimitTrial:
    """A replay under a site limit."""

    limit_kw: float
    peak_kw: float
    charging: Charging
    loads_short: int  # Cars or not.
    is_enough: bool  # The limit held, and left nobody worse off than in the replay without it.


def charging_of(fleet: Fleet, plan: Plan) -> Charging:
    needs_kwh = []
    missed_kwh = []
    for name, member in fleet.members.items():
        if isinstance(member.load, Ev):
            shortfall = plan.loads[name].shortfall
            needs_kwh.append(member.load.energy_kwh)
            missed_kwh.append(shortfall.amount if shortfall else 0)
    short = sum(kwh > _NOTICED_KWH for kwh in missed_kwh)
    return Charging(len(needs_kwh), short, sum(needs_kwh), sum(needs_kwh) - sum(missed_kwh))


def trial_of(fleet: Fleet, limit_kw: float, limited: Plan, usual: Plan) -> LimitTrial:
    assert limited.peak_kw is not None
    short = worse = 0
    for name, load in limited.loads.items():
        before = usual.loads[name].shortfall
        missed = load.shortfall.amount if load.shortfall else 0
        short += missed > _NOTICED_KWH
        is_car = isinstance(fleet.members[name].load, Ev)
        worse += not is_car and missed > (before.amount if before else 0) + _NOTICED_KWH
    charging = charging_of(fleet, limited)
    lost_kwh = charging_of(fleet, usual).delivered_kwh - charging.delivered_kwh
    is_enough = not (worse or limited.limit_excess_kw or lost_kwh > _NOTICED_KWH)
    return LimitTrial(limit_kw, limited.peak_kw, charging, short, is_enough)


def connection_verdict(trials: Sequence[LimitTrial]) -> str:
    enough = [trial.limit_kw for trial in trials if trial.is_enough]
    if not enough:
        return "none of these limits would do: each is exceeded, or leaves loads shorter"
    return f"{min(enough):g} kW is the smallest of these that would do"
