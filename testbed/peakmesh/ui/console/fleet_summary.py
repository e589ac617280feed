"""What was understood of a fleet: a line for every command, and more for `peakmesh check`."""

from collections import Counter

import numpy as np

from peakmesh.fleet.definition import Fleet
from peakmesh.results.limits import has_wiring
from peakmesh.ui.phrases import count, percent
from peakmesh_agent.config.demand import DemandCharge
from peakmesh_agent.config.live import Live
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


def check_summary(fleet: Fleet, fallbacks_kw: dict[str, float], warnings: int) -> str:
    models = {name: member.model for name, member in fleet.members.items()}
    total_kw = np.sum([model.uncontrolled_kw() for model in models.values()], axis=0)
    solver = fleet.shared.solver
    objective = fleet.shared.objective
    aim = "the peak" if fleet.shared.tariff is None else "the bill"
    if has_wiring(fleet):
        aim += f" within {count(len(fleet.shared.wiring.limits), 'limit')}"
    elif objective.limited:
        aim += " under the site limit"
    busiest = fleet.shared.slot_starts[total_kw.argmax()]
    lines = [
        describe_fleet(fleet),
        *(f"read {line}" for line in fleet.understood),
        f"uncontrolled: peak {total_kw.max():z.3f} kW at {busiest}"
        f", {total_kw.sum() * fleet.shared.horizon.slot_h:z.3f} kWh",
        f"{solver.method} will minimise {aim}, to within {percent(solver.tolerance)}",
    ]
    if fleet.shared.tariff:
        lines += map(_describe_charge, fleet.shared.tariff.demand)
    if fleet.live:
        lines += _describe_live(fleet, fleet.live)
    lines += [f"fallback of {name}: {power_kw:g} kW" for name, power_kw in fallbacks_kw.items()]
    for name, model in models.items():
        short = model.schedule(model.start()).shortfall
        if short:
            lines.append(f"{name} cannot meet its limits: it misses them by {short}")
    least_kw = np.sum([model.program.least_kw() for model in models.values()], axis=0)
    excess_kw = objective.excess_kw(least_kw)
    if excess_kw > LIMIT_SLACK_KW:
        lines.append(f"site_limit_kw cannot be met: any plan is {excess_kw:.3f} kW or more over it")
    verdict = "the fleet is valid"
    if warnings:
        verdict = f"the fleet can be planned, but read the {count(warnings, 'warning')} first"
    return "\n".join([*lines, verdict])


def _describe_charge(charge: DemandCharge) -> str:
    price = count(len(charge.steps), "step") if charge.steps else f"{charge.per_kw:g} per kW"
    peak = f"{charge.minutes:g}-minute mean" if charge.minutes else "slot"
    basis = f"the highest {peak}"
    if charge.top_days > 1:
        basis += f" of a day, averaged over the top {charge.top_days} days"
    parts = [f"{charge.name}: {price} on {basis}"]
    if charge.period:
        parts.append(f"each {charge.period}")
    if charge.months:
        parts.append(f"in months {' '.join(map(str, charge.months))}")
    if charge.billed_kw:
        parts.append(f"for at least {charge.billed_kw:g} kW")
    if charge.ratchet:
        parts.append(f"with a ratchet of {100 * charge.ratchet.share:g} %")
    return ", ".join(parts)


def _describe_live(fleet: Fleet, live: Live) -> list[str]:
    horizon = fleet.shared.horizon
    window = count(live.window_slots, "slot") if live.window_slots else "a day"
    lines = [
        f"live: agents plan {window} ahead, starting {live.lead(horizon, fleet.title):g} s before "
        f"each slot; a billing period begins on day {live.billing_day} of the month"
    ]
    if live.speed != 1:
        lines.append(f"live: the clock runs {live.speed:g} times as fast, which is for demos only")
    meters = [name for name, member in fleet.members.items() if member.load.kind == "meter"]
    if meters:
        lines.append(f"live: metered by {', '.join(meters)}")
    else:
        lines.append("live: there is no meter, so power that is in no load goes unseen")
    if fleet.mqtt:
        security = "with" if fleet.mqtt.tls else "without"
        lines.append(f"live: the broker is {fleet.mqtt.host}:{fleet.mqtt.port}, {security} TLS")
    else:
        lines.append("live: there is no [mqtt], so no device is reached through a broker")
    return lines
