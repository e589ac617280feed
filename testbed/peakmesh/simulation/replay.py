"""A fleet's horizon in closed loop: the agents' live logic, on a site whose devices are exact."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from peakmesh.fleet.car_park import Visit, park
from peakmesh.fleet.definition import Fleet
from peakmesh.fleet.live_checks import live_load
from peakmesh.results.record import with_loads
from peakmesh.simulation.live_simulator import LiveSimulator
from peakmesh_agent.config.device import Device
from peakmesh_agent.config.live import Live
from peakmesh_agent.control.controller import LoadController
from peakmesh_agent.control.estimators.kinds import check_can_run_live
from peakmesh_agent.control.regulation.curves import NOISE_KW
from peakmesh_agent.loads.base import Model, Schedule
from peakmesh_agent.loads.storage import Storage
from peakmesh_agent.negotiation.plan import LoadPlan, Plan
from peakmesh_protocol.types import Vector

_MOST_WAVES = 6  # After one event. A raise that waits for a cut takes three.
_LIMIT_WINS = (
    "Live, loads are held back whenever serving them would exceed site_limit_kw. "
    "`peakmesh simulate` says whether hindsight could keep that limit, and else which it could."
)


@dataclass
class Replay:
    plan: Plan
    rounds: list[int] = field(default_factory=list)  # Of each negotiation.


class _Site:
    """Plays the devices and the meter, and keeps what each load drew.

    Nothing changes between the start of a slot, an arrival and a departure, so the fast loop runs
    only at those moments, each time until the commands have settled.
    """

    def __init__(self, fleet: Fleet) -> None:
        horizon = fleet.shared.horizon
        members = fleet.members
        visits = park(fleet)
        guests = {visit.car for visit in visits if visit.car != visit.charger}
        agents = [name for name in members if name not in guests]
        shared = replace(fleet.shared, roster=tuple(agents))
        live = fleet.live or Live()
        self.drawn_kw = {name: each.model.program.base_kw.copy() for name, each in members.items()}
        self._start_s = horizon.start_utc.timestamp()
        self._slot_s = 60 * horizon.slot_minutes
        self._lead_s = live.speed * live.lead(horizon, f"{fleet.title}: [live]")
        self._fleet = LiveSimulator(fleet.topology.connect(agents), self._start_s)
        for name in agents:
            own = replace(live_load(fleet, name), device=Device())
            controller = LoadController(own, shared, live, None, self._start_s, replaying=True)
            self._fleet.start(name, controller)
        controllers = self._fleet.controllers
        self._bidders = {name: each.bidder for name, each in controllers.items() if each.bidder}
        self._meters = [name for name, each in controllers.items() if each.meter]
        self._fixed_kw = np.sum(list(self.drawn_kw.values()), axis=0)
        self._import_kwh = 0.0
        self._serving = {name: name for name in self._bidders}  # The load that each agent has.
        self._arrivals: dict[float, list[Visit]] = defaultdict(list)
        self._departures: dict[float, list[Visit]] = defaultdict(list)
        for visit in visits:
            self._fleet.observe(visit.charger, "plugged", 0)
            if visit.departure_s > self._start_s:
                self._arrivals[max(visit.arrival_s, self._start_s)].append(visit)
                self._departures[visit.departure_s].append(visit)
        self._moments = sorted({*self._arrivals, *self._departures}, reverse=True)

    def plan_first_slot(self, warm: bool) -> int:
        self._plug_and_unplug()
        return self._fleet.replan(0, warm=warm) or 0

    def run_slot(self, slot: int, warm: bool, *, last: bool) -> int | None:
        """Returns the rounds in which the next slot was planned, unless the plan was kept."""
        start_s = self._start_s + slot * self._slot_s
        end_s = start_s + self._slot_s
        moments = {start_s}
        while self._moments and self._moments[-1] < end_s:
            moments.add(self._moments.pop())
        planning_s = end_s - self._lead_s
        rounds = None
        times_s = sorted({*moments, planning_s, end_s})
        for from_s, to_s in pairwise(times_s):
            if from_s in moments:
                power_changes = self._plug_and_unplug()
                if power_changes or from_s == start_s:
                    self._regulate(slot)
            if from_s == planning_s and not last:
                rounds = self._fleet.replan(slot + 1, warm=warm)
            self._draw(slot, to_s)
        return rounds

    def _plug_and_unplug(self) -> bool:
        """False if the only news is of cars that have left, and were drawing nothing."""
        fleet = self._fleet
        power_changes = fleet.now_s in self._arrivals
        for visit in self._departures.pop(fleet.now_s, []):
            power_changes |= self._bidders[visit.charger].draw_kw(fleet.now_s) > 0
            fleet.observe(visit.charger, "plugged", 0)
        for visit in self._arrivals.pop(fleet.now_s, []):
            self._serving[visit.charger] = visit.car
            fleet.observe(visit.charger, "plugged", 1)
            fleet.observe(visit.charger, "energy_kwh", visit.energy_kwh)
            fleet.observe(visit.charger, "departure", visit.departure_s)
        return power_changes

    def _regulate(self, slot: int) -> None:
        fleet = self._fleet
        for name in self._meters:
            fleet.observe(name, "import_kwh", self._import_kwh)
        for controller in fleet.controllers.values():
            controller.update_command(fleet.now_s)
        for _ in range(_MOST_WAVES):
            before_kw = self._powers_kw()
            for name in self._meters:
                fleet.observe(name, "power_kw", self._total_kw(slot))
            fleet.hurry()
            fleet.run(fleet.now_s)
            waiting = any(bidder.pending_kw > NOISE_KW for bidder in self._bidders.values())
            if not waiting and np.allclose(self._powers_kw(), before_kw, rtol=0, atol=NOISE_KW):
                return

    def _draw(self, slot: int, until_s: float) -> None:
        seconds = until_s - self._fleet.now_s
        for name, power_kw in zip(self._bidders, self._powers_kw(), strict=True):
            self.drawn_kw[self._serving[name]][slot] += power_kw * seconds / self._slot_s
        self._import_kwh += max(self._total_kw(slot), 0) * seconds / 3600
        self._fleet.run(until_s, inclusive=False)

    def _powers_kw(self) -> list[float]:
        return [bidder.draw_kw(self._fleet.now_s) for bidder in self._bidders.values()]

    def _total_kw(self, slot: int) -> float:
        return float(self._fixed_kw[slot]) + sum(self._powers_kw())


def replay_fleet(
    fleet: Fleet, *, warm: bool = True, on_slot: Callable[[int, float], None] | None = None
) -> Replay:
    shared, members = fleet.shared, fleet.members
    for name, member in members.items():
        check_can_run_live(member.load, f"{fleet.title}: load {name!r}")
    site = _Site(fleet)
    drawn_kw = site.drawn_kw
    rounds = [site.plan_first_slot(warm)]
    peak_kw = -np.inf
    for slot in range(shared.horizon.slots):
        planned_in = site.run_slot(slot, warm, last=slot + 1 == shared.horizon.slots)
        if planned_in is not None:
            rounds.append(planned_in)
        peak_kw = max(peak_kw, float(sum(power_kw[slot] for power_kw in drawn_kw.values())))
        if on_slot:
            on_slot(slot + 1, peak_kw)
    head = Plan(
        status="replayed",
        method=shared.solver.method,
        rounds=sum(rounds),
        peak_kw=None,
        slot_starts=shared.slot_starts,
        total_kw=None,
        loads={},
    )
    loads = {name: LoadPlan.of(_as_drawn(members[name].model, drawn_kw[name])) for name in members}
    if shared.objective.limited and any(load.shortfall for load in loads.values()):
        head = head.model_copy(update={"notes": [_LIMIT_WINS]})
    return Replay(with_loads(head, loads, fleet), rounds)


def _as_drawn(model: Model, power_kw: Vector) -> Schedule:
    if isinstance(model, Storage):
        return model.run_open_loop(power_kw)
    return Schedule(power_kw)
