"""Plans with appliances and switched loads, beside HiGHS's for the whole fleet."""

import json
import math
import tempfile
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from hashlib import sha256
from pathlib import Path
from statistics import median

import peakmesh
from benchmarks.cycle_fleets import variety, with_cycles
from benchmarks.fleets import Table
from benchmarks.milp import Reference, solve_milp
from peakmesh.fleet.definition import Fleet
from peakmesh.simulation.network import Network
from peakmesh.simulation.simulator import Simulator
from peakmesh_agent.loads.base import Model, Schedule
from peakmesh_agent.loads.discrete import Discrete
from peakmesh_agent.negotiation.plan import Plan
from peakmesh_agent.negotiation.planner import Planner
from peakmesh_protocol.types import Vector

_HIGHS_S = 120
_CACHE = Path(tempfile.gettempdir(), "peakmesh-milp")  # Delete it to run HiGHS again.


class _Relaxed(Model):
    """A discrete load as if it could follow any mixture of its schedules."""

    def __init__(self, model: Discrete) -> None:
        self.program = model.program
        self._model = model

    def schedule(self, x: Vector) -> Schedule:
        return Schedule(self._model.relaxed_kw(x))

    def uncontrolled_kw(self) -> Vector:
        return self._model.uncontrolled_kw()


@dataclass(frozen=True)
class _Result:
    plan: Plan
    cpu_s: float
    relaxed_rounds: int
    highs: Reference

    @property
    def value(self) -> float:
        assert self.plan.peak_kw is not None
        return self.plan.peak_kw if self.plan.cost is None else self.plan.cost

    def above(self, reference: float) -> float:
        """A plan that exceeds a limit is infinitely far from one that keeps them."""
        return math.inf if self.plan.exceeded else (self.value - reference) / abs(reference)

    def __str__(self) -> str:
        highs = self.highs
        distance = f"{self.above(highs.bound):+.2%} on its bound, as it found no plan"
        if math.isfinite(highs.best):
            distance = f"{self.above(highs.best):+.2%}"
        return (
            f"{self.value:8.2f} {self.plan.status:<10} in {self.plan.rounds:4} rounds "
            f"({self.relaxed_rounds:4} relaxed), {self.cpu_s:3.0f} s; HiGHS {highs.best:8.2f}, "
            f"bound {highs.bound:8.2f}, {highs.cpu_s:3.0f} s; {distance}"
        )


def _reference(table: Table) -> Reference:
    path = _CACHE / f"{sha256(repr(table).encode()).hexdigest()[:16]}.json"
    if path.exists():
        known = Reference(**json.loads(path.read_text()))
        if known.finished or known.cpu_s >= _HIGHS_S:
            return known
    reference = solve_milp(peakmesh.load_fleet(table), _HIGHS_S)
    _CACHE.mkdir(exist_ok=True)
    path.write_text(json.dumps(asdict(reference)))
    return reference


def _negotiate(fleet: Fleet) -> Plan:
    def planner(name: str) -> Planner:
        member = fleet.members[name]
        return Planner(name, member.model, fleet.shared, supply=member.placement)

    return Simulator(planner, fleet.neighbours, Network()).run().fleet_plans(fleet)[0]


def _compare(table: Table) -> _Result:
    fleet = peakmesh.load_fleet(table)
    started_s = time.process_time()
    plan = _negotiate(fleet)
    cpu_s = time.process_time() - started_s
    relaxed = {
        name: replace(member, model=_Relaxed(member.model))
        for name, member in fleet.members.items()
        if isinstance(member.model, Discrete)
    }
    relaxed_plan = _negotiate(replace(fleet, members=fleet.members | relaxed))
    return _Result(plan, cpu_s, relaxed_plan.rounds, _reference(table))


def cycles() -> Iterator[str]:
    results = []
    for title, table in variety(0, (10, 14, 20)).items():
        if math.isinf(_reference(table).best):
            yield f"{title:<22} left out: HiGHS found no whole schedules within its limits"
            continue
        results.append(_compare(table))
        yield f"{title:<22} {results[-1]}"
    above = [result.above(result.highs.best) for result in results]
    above_bound = [result.above(result.highs.bound) for result in results]
    ratios = [result.plan.rounds / result.relaxed_rounds for result in results]
    yield (
        f"{len(results)} fleets: median {median(above):.2%} above HiGHS, worst {max(above):.2%}; "
        f"median {median(above_bound):.2%} above its bound; "
        f"median {median(ratios):.1f} times the relaxed rounds, worst {max(ratios):.1f}"
    )


def cycles_large() -> Iterator[str]:
    yield f"300 street, peak {_compare(with_cycles(300, seed=0, mix='street'))}"
