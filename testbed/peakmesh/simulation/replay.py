"""The live logic on a virtual clock, with each car unknown until the slot in which it arrives."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from peakmesh.fleet.car_park import park
from peakmesh.fleet.definition import Fleet
from peakmesh.results.record import with_loads
from peakmesh.simulation.network import Network
from peakmesh.simulation.simulator import Simulator
from peakmesh_agent.config.live import Live
from peakmesh_agent.control.controller import RecedingHorizonController, check_can_run_live
from peakmesh_agent.loads.base import Model, Schedule
from peakmesh_agent.loads.meter import Meter
from peakmesh_agent.loads.storage import Storage
from peakmesh_agent.negotiation.plan import LoadPlan, Plan
from peakmesh_coordinator.graphs import Neighbours
from peakmesh_protocol.types import Vector

_LIMIT_WINS = (
    "Live, loads are held back whenever serving them would exceed site_limit_kw. "
    "`peakmesh simulate` says whether hindsight could keep that limit, and else which it could."
)


@dataclass
class Replay:
    plan: Plan
    rounds: list[int] = field(default_factory=list)  # Of each replan.


def replan(
    controllers: dict[str, RecedingHorizonController],
    neighbours: Neighbours,
    slot: int,
    network: Network,
    warm: bool = True,
) -> int:
    """One slot's negotiation, committed by every pilot. Returns its rounds."""
    planners = {
        name: controller.prepare(slot, warm=warm) for name, controller in controllers.items()
    }
    record = Simulator(planners.__getitem__, neighbours, network).run()
    for name, controller in controllers.items():
        controller.commit(planners[name] if name in record.finished else None)
    return max((plan.rounds for plan in record.plans.values()), default=0)


def replay_fleet(
    fleet: Fleet, *, warm: bool = True, on_slot: Callable[[int, float], None] | None = None
) -> Replay:
    shared, members = fleet.shared, fleet.members
    for name, member in members.items():
        check_can_run_live(member.load, f"{fleet.title}: load {name!r}")
    visits = park(fleet)
    parked = {visit.car for visit in visits}
    agents = [
        name for name in members if name not in parked or any(v.charger == name for v in visits)
    ]
    neighbours, shared = fleet.topology.connect(agents), replace(shared, roster=tuple(agents))
    live = fleet.live or Live()  # Python 3.13.0 crashes if pydantic builds it in the comprehension.
    controllers = {
        name: RecedingHorizonController(members[name].load, shared, live, bounded=True)
        for name in agents
    }
    meters = [controllers[name] for name in agents if isinstance(members[name].load, Meter)]
    drawn_kw = {name: member.model.program.base_kw.copy() for name, member in members.items()}
    rounds, peak_kw = [], -np.inf
    for slot in range(shared.horizon.slots):
        serving = {name: name for name in agents if name not in parked}
        for visit in visits:
            visit.tell(controllers[visit.charger], slot)
            if slot in visit.slots:
                serving[visit.car] = visit.charger
        if serving:
            rounds.append(replan(controllers, neighbours, slot, Network(), warm))
        for name, controller in ((name, controllers[agent]) for name, agent in serving.items()):
            if controller.controllable and controller.course:
                drawn_kw[name][slot] = controller.course.power_kw[0]
        total_kw = float(sum(power_kw[slot] for power_kw in drawn_kw.values()))
        for meter in meters:
            for time_s in (meter.start_of(slot), meter.start_of(slot + 1)):
                meter.observe("power_kw", total_kw, time_s)
        peak_kw = max(peak_kw, total_kw)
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
