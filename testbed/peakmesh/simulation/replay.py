"""A fleet's horizon in closed loop: the agents' live logic, on a site whose devices are exact."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from peakmesh.fleet.car_park import Told, Visit, park
from peakmesh.fleet.definition import Fleet, Member
from peakmesh.results.record import with_loads
from peakmesh.results.replay_record import Replay
from peakmesh.simulation.live_simulator import LiveSimulator
from peakmesh_agent.config.device import Device
from peakmesh_agent.config.live import Live
from peakmesh_agent.control.controller import LoadController
from peakmesh_agent.control.estimators.appliance import ApplianceEstimator
from peakmesh_agent.control.estimators.kinds import check_can_run_live
from peakmesh_agent.control.live_load import LiveLoad
from peakmesh_agent.control.regulation.bidder import Bidder
from peakmesh_agent.control.regulation.curves import NOISE_KW
from peakmesh_agent.loads.base import Model, Schedule
from peakmesh_agent.loads.charger import Charger
from peakmesh_agent.loads.custom import Decisions
from peakmesh_agent.loads.fixed import Fixed
from peakmesh_agent.loads.storage import Storage
from peakmesh_agent.negotiation.plan import LoadPlan, Plan
from peakmesh_agent.negotiation.shared_settings import SharedSettings
from peakmesh_protocol.types import Vector

_MOST_WAVES = 6  # After one event. A raise that waits for a cut takes three.
_LIMIT_WINS = (
    "Live, loads are held back whenever serving them would exceed site_limit_kw. "
    "`peakmesh simulate` says whether hindsight could keep that limit, and else which it could."
)


class _Site:
    """Plays the devices and the meter, and keeps what each load drew.

    Nothing changes between the start of a slot, an arrival, a departure and a car becoming full, so
    the fast loop runs only at those moments, each time until the commands have settled.
    """

    def __init__(self, fleet: Fleet, told: Told) -> None:
        horizon = fleet.shared.horizon
        members = fleet.members
        car_park = park(fleet, told)
        cars = {visit.car for visit in car_park.visits} - car_park.chargers.keys()
        self.agents = {name: each for name, each in members.items() if name not in cars}
        self.agents |= car_park.chargers
        self._definition = fleet
        self._live = fleet.live or Live()
        self.all_drawn_kw = np.array([_fixed_kw(each) for each in members.values()])
        self.drawn_kw = dict(zip(members, self.all_drawn_kw, strict=True))  # Views of its rows.
        self._start_s = horizon.start_utc.timestamp()
        self._slot_s = 60 * horizon.slot_minutes
        self._lead_s = self._live.speed * self._live.lead(horizon, f"{fleet.title}: [live]")
        self._bidders: dict[str, Bidder] = {}
        self._meters: list[str] = []
        self._fixed_kw = self.all_drawn_kw.sum(axis=0)
        self._import_kwh = 0.0
        self._serving = {name: name for name in self.agents if name in members}  # Each one's load.
        self._room_kwh: dict[str, float] = {}  # In the cars that may be offered more than that.
        first = [name for name in self.agents if name not in car_park.added_later]
        self._fleet = LiveSimulator(fleet.topology.connect(first), self._start_s)
        shared = replace(fleet.shared, roster=tuple(first))
        for name in first:
            self._start(name, shared)
        self._arrivals: dict[float, list[Visit]] = defaultdict(list)
        self._departures: dict[float, list[Visit]] = defaultdict(list)
        for visit in car_park.visits:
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
            self._draw_and_fill(slot, to_s)
        return rounds

    def as_drawn(self, name: str, model: Model) -> Schedule:
        power_kw = self.drawn_kw[name]
        if isinstance(model, Storage | Decisions):
            return model.run_open_loop(power_kw)
        controller = self._fleet.controllers.get(name)
        if controller and isinstance(controller.estimator, ApplianceEstimator):
            return Schedule(power_kw, shortfall=controller.estimator.lateness(self._fleet.now_s))
        return Schedule(power_kw)

    def _start(self, name: str, shared: SharedSettings) -> LoadController:
        member = self.agents[name]
        place = f"{self._definition.title}: load {name!r}"
        own = LiveLoad(member.load, member.model, Device(), member.placement, place)
        controller = LoadController(
            own, shared, self._live, None, self._fleet.now_s, replaying=True
        )
        self._fleet.start(name, controller)
        if controller.bidder:
            self._bidders[name] = controller.bidder
        if controller.meter:
            self._meters.append(name)
        return controller

    def _add_charger(self, name: str) -> None:
        """Had it been there all along, the fleet's size would have told of later cars."""
        fleet = self._fleet
        roster = [*fleet.controllers, name]
        fleet.rewire(self._definition.topology.connect(roster))
        controller = self._start(name, replace(self._definition.shared, roster=tuple(roster)))
        controller.prepare(controller.slots.at(fleet.now_s), fleet.now_s)
        controller.commit(None, fleet.now_s)

    def _plug_and_unplug(self) -> bool:
        """False if the only news is of cars that have left, and were drawing nothing."""
        fleet = self._fleet
        power_changes = fleet.now_s in self._arrivals
        for visit in self._departures.pop(fleet.now_s, []):
            power_changes |= self._bidders[visit.charger].draw_kw(fleet.now_s) > 0
            fleet.observe(visit.charger, "plugged", 0)
            self._room_kwh.pop(visit.charger, None)
        for visit in self._arrivals.pop(fleet.now_s, []):
            if visit.charger not in fleet.controllers:
                self._add_charger(visit.charger)
            self._serving[visit.charger] = visit.car
            fleet.observe(visit.charger, "plugged", 1)
            for key, value in visit.told.items():
                fleet.observe(visit.charger, key, value)
            # A car that cannot go below a minimum is offered more than it needs at the end.
            has_minimum = self.agents[visit.charger].load.runs_in_blocks
            if has_minimum or visit.told.get("energy_kwh") != visit.energy_kwh:
                self._room_kwh[visit.charger] = visit.energy_kwh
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
            if self._has_settled(slot, before_kw):
                return

    def _has_settled(self, slot: int, before_kw: list[float]) -> bool:
        """Whether one more wave would neither change a power nor tell the leader anything."""
        if any(bidder.pending_kw > NOISE_KW for bidder in self._bidders.values()):
            return False
        if np.allclose(self._powers_kw(), before_kw, rtol=0, atol=NOISE_KW):
            return True
        return not self._meters and any(
            each.regulator.last_wave.by_deadlines
            and abs(each.regulator.bill.trail[-1][1] - self._total_kw(slot)) <= NOISE_KW
            for each in self._fleet.controllers.values()
            if each.fast_loop.leads
        )

    def _draw_and_fill(self, slot: int, until_s: float) -> None:
        """A car that is full stops, and its charger says so."""
        fleet = self._fleet
        while True:
            full_s, name = until_s, None
            for charger, room_kwh in self._room_kwh.items():
                power_kw = self._bidders[charger].draw_kw(fleet.now_s)
                if power_kw > 0 and fleet.now_s + 3600 * room_kwh / power_kw < full_s:
                    full_s, name = fleet.now_s + 3600 * max(room_kwh, 0) / power_kw, charger
            self._draw(slot, full_s)
            if name is None:
                return
            del self._room_kwh[name]
            fleet.observe(name, "energy_kwh", 0)
            self._regulate(slot)

    def _draw(self, slot: int, until_s: float) -> None:
        seconds = until_s - self._fleet.now_s
        for name, power_kw in zip(self._bidders, self._powers_kw(), strict=True):
            if power_kw:
                self.drawn_kw[self._serving[name]][slot] += power_kw * seconds / self._slot_s
            if name in self._room_kwh:
                self._room_kwh[name] -= power_kw * seconds / 3600
        self._import_kwh += max(self._total_kw(slot), 0) * seconds / 3600
        self._fleet.run(until_s, inclusive=False)

    def _powers_kw(self) -> list[float]:
        return [bidder.draw_kw(self._fleet.now_s) for bidder in self._bidders.values()]

    def _total_kw(self, slot: int) -> float:
        return float(self._fixed_kw[slot]) + sum(self._powers_kw())


def replay_fleet(
    fleet: Fleet,
    *,
    told: Told = "truth",
    warm: bool = True,
    on_slot: Callable[[int, float], None] | None = None,
) -> Replay:
    shared, members = fleet.shared, fleet.members
    for name, member in members.items():
        check_can_run_live(member.load, shared.horizon, f"{fleet.title}: load {name!r}")
    site = _Site(fleet, told)
    rounds = [site.plan_first_slot(warm)]
    peak_kw = -np.inf
    for slot in range(shared.horizon.slots):
        planned_in = site.run_slot(slot, warm, last=slot + 1 == shared.horizon.slots)
        if planned_in is not None:
            rounds.append(planned_in)
        peak_kw = max(peak_kw, float(site.all_drawn_kw[:, slot].sum()))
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
    loads = {name: LoadPlan.of(site.as_drawn(name, members[name].model)) for name in members}
    if shared.objective.limited and any(load.shortfall for load in loads.values()):
        head = head.model_copy(update={"notes": [_LIMIT_WINS]})
    chargers = [each.load for each in site.agents.values() if isinstance(each.load, Charger)]
    past_stays = sum(len(charger.history.stays) for charger in chargers if charger.history)
    return Replay(with_loads(head, loads, fleet), rounds, told, len(site.agents), past_stays)


def _fixed_kw(member: Member) -> Vector:
    """What a load draws whatever it is told."""
    base_kw = member.model.program.base_kw
    return base_kw.copy() if isinstance(member.load, Fixed) else np.zeros(len(base_kw))
