"""The ways of running the fleet that a report sets side by side."""

from dataclasses import dataclass

import numpy as np

from peakmesh.fleet.definition import Fleet
from peakmesh_agent.negotiation.plan import Plan
from peakmesh_agent.problem.bill import Bill, bill_for
from peakmesh_protocol.types import Vector


@dataclass(frozen=True)
class Case:
    label: str
    total_kw: Vector
    loads_kw: dict[str, Vector]  # Empty where only the total is known.
    energy_kwh: float
    bill: Bill  # With no lines if there is no tariff.

    @property
    def peak_kw(self) -> float:
        return float(self.total_kw.max())

    @property
    def cost(self) -> float:
        return self.bill.total


@dataclass(frozen=True)
class Comparison:
    """All three count only the loads that are in the plan."""

    before: Case
    after: Case
    central: Case | None


def compare(fleet: Fleet, plan: Plan, central_kw: Vector | None) -> Comparison:
    horizon = fleet.shared.horizon
    tariff = fleet.shared.tariff

    def case(label: str, loads_kw: dict[str, Vector], total_kw: Vector | None = None) -> Case:
        if total_kw is None:
            total_kw = np.sum(list(loads_kw.values()), axis=0)
        energy_kwh = float(total_kw.sum()) * horizon.slot_h
        bill = bill_for(total_kw, tariff, horizon) if tariff else Bill(())
        return Case(label, total_kw, loads_kw, energy_kwh, bill)

    replayed = plan.status == "replayed"
    before_kw = {name: fleet.members[name].model.uncontrolled_kw() for name in plan.loads}
    after_kw = {name: np.array(load.power_kw) for name, load in plan.loads.items()}
    best = "Hindsight" if replayed else "Central optimum"
    return Comparison(
        case("Uncontrolled", before_kw),
        case("Live" if replayed else "Planned", after_kw),
        None if central_kw is None else case(best, {}, central_kw),
    )
