"""What was understood of a fleet: a line for every command, and more for `peakmesh check`."""

from collections import Counter

import numpy as np

from peakmesh.fleet.definition import Fleet
from peakmesh.ui.phrases import count, percent
from peakmesh_agent.negotiation.proof import LIMIT_SLACK_KW


def describe_fleet(fleet: Fleet) -> str:
    horizon = fleet.shared.horizon
    degrees = [len(peers) for peers in fleet.neighbours.values()]
    kinds = Counter(member.load.kind for member in fleet.members.values())
    return (
        f"{fleet.title}: {count(len(degrees), 'load')} "
        f"({', '.join(f'{many} {kind}' for kind, many in kinds.most_common())}), "
        f"{count(sum(degrees) // 2, 'link')}, {count(horizon.slots, 'slot')} of "
        f"{horizon.slot_minutes:g} min from {fleet.shared.slot_starts[0]}"
    )


def check_summary(fleet: Fleet) -> str:
    models = {name: member.model for name, member in fleet.members.items()}
    total_kw = np.sum([model.uncontrolled_kw() for model in models.values()], axis=0)
    solver = fleet.shared.solver
    objective = fleet.shared.objective
    aim = "the peak" if fleet.shared.tariff is None else "the bill"
    if objective.limited:
        aim += " under the site limit"
    busiest = fleet.shared.slot_starts[total_kw.argmax()]
    lines = [
        describe_fleet(fleet),
        *(f"read {line}" for line in fleet.understood),
        f"uncontrolled: peak {total_kw.max():.3f} kW at {busiest}"
        f", {total_kw.sum() * fleet.shared.horizon.slot_h:.3f} kWh",
        f"{solver.method} will minimise {aim}, to within {percent(solver.tolerance)}",
    ]
    for name, model in models.items():
        short = model.schedule(model.start()).shortfall
        if short:
            lines.append(f"{name} cannot meet its limits: it misses them by {short}")
    least_kw = np.sum([model.program.least_kw() for model in models.values()], axis=0)
    excess_kw = objective.excess_kw(least_kw)
    if excess_kw > LIMIT_SLACK_KW:
        lines.append(f"site_limit_kw cannot be met: any plan is {excess_kw:.3f} kW or more over it")
    return "\n".join([*lines, "the fleet is valid"])
