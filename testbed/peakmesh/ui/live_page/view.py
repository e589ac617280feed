"""The fleet's status as the JSON that watch.js draws."""

from collections.abc import Iterable
from dataclasses import asdict
from statistics import median_low

import numpy as np

from peakmesh.ui.live_page.fleet_status import FleetStatus, ObservedAgent
from peakmesh.ui.live_page.history import SlotAxis, past_slots
from peakmesh.ui.live_page.window_bill import window_bill
from peakmesh.ui.static.series import Json, billed_line, block_row, packed, stacked, state_chart
from peakmesh_agent.monitoring.status import Outlook, Status
from peakmesh_protocol.types import Vector

MOST_DETAILED = 24
_ON_A_CARD = {"kind", "setpoint_kw", "draw_kw", "command_kw", "held_back", "state", "shortfall"}
_METER_SLOTS = 4  # How far back the meter's chart reaches.


def view(fleet: FleetStatus, now_s: float, detailed: Iterable[str] = ()) -> Json:
    """`detailed` names the loads whose charts are wanted."""
    agents = fleet.agents
    data: Json = {
        "agents": [_agent(name, agent, now_s) for name, agent in agents.items()],
        "links": _links(fleet, now_s),
        "gaps": list(fleet.gaps.values()),
    }
    reference = _reference_agent(fleet, now_s)
    if reference is None:
        return data
    agent, status, outlook = reference
    window = len(outlook.power_kw) // 8
    first_s = min(a.history.axis.start_s for a in agents.values() if a.outlook)
    past = min(round((outlook.start_s - first_s) / outlook.slot_s), past_slots(window))
    axis = SlotAxis(outlook.start_s - past * outlook.slot_s, outlook.slot_s, past + window)
    clock_s = status.now_s
    if clock_s is not None and agent.health(now_s) != "lost":
        clock_s += (now_s - agent.heard_s) * status.speed
    agreement = outlook.agreement
    return data | {
        "grid": asdict(axis) | {"timezone": status.timezone},
        "now_s": clock_s,
        "speed": status.speed,
        "tolerance": status.tolerance,
        "plan": agreement and agreement.model_dump(exclude={"total_kw"}),
        "total": _total(fleet, axis, agent, now_s),
        "site": _site(fleet, now_s),
        "blocks": [
            block_row(name, "appliance", each.history.read("power_kw", axis))
            for name, each in agents.items()
            if each.status and each.status.kind == "appliance"
        ],
        "details": {
            name: _detail(agents[name], axis)
            for name in list(detailed)[:MOST_DETAILED]
            if name in agents and agents[name].outlook
        },
    }


def _reference_agent(
    fleet: FleetStatus, now_s: float
) -> tuple[ObservedAgent, Status, Outlook] | None:
    """Whose clock and slots the page follows: a typical agent's, as one host's may be wrong."""
    for agents in (fleet.present(now_s), fleet.agents.values()):
        known = [(a, a.status, a.outlook) for a in agents if a.status and a.outlook]
        if known:
            start_s = median_low(outlook.start_s for _, _, outlook in known)
            typical = [(a, status, o) for a, status, o in known if o.start_s == start_s]
            return max(typical, key=_members_in_plan)
    return None


def _members_in_plan(known: tuple[ObservedAgent, Status, Outlook]) -> int:
    _, _, outlook = known
    return outlook.agreement.members if outlook.agreement else 0


def _agent(name: str, agent: ObservedAgent, now_s: float) -> Json:
    entry: Json = {"name": name, "health": agent.health(now_s)}
    if agent.status:
        entry |= agent.status.model_dump(include=_ON_A_CARD)
        entry["silent_s"] = int(now_s - agent.heard_s)
    return entry


def _links(fleet: FleetStatus, now_s: float) -> list[tuple[int, int, bool]]:
    """The two agents' indices, and whether the link is down, as the ends that we hear tell it."""
    place = {name: number for number, name in enumerate(fleet.agents)}
    works: dict[tuple[int, int], list[bool]] = {}
    for name, agent in fleet.agents.items():
        lost = agent.health(now_s) == "lost"
        for peer, up in agent.status.neighbours.items() if agent.status else ():
            if peer in place and peer != name:
                ends = min(place[name], place[peer]), max(place[name], place[peer])
                works.setdefault(ends, []).extend([] if lost else [up])
    return [(*ends, not (said and all(said))) for ends, said in sorted(works.items())]


def _site(fleet: FleetStatus, now_s: float) -> Json | None:
    leader = fleet.leader
    if not (leader and leader.status and leader.outlook and fleet.site_kw):
        return None
    site, outlook = leader.status.site, leader.outlook
    since_s = fleet.site_kw[-1][0] - _METER_SLOTS * outlook.slot_s
    window = SlotAxis(outlook.start_s, outlook.slot_s, len(outlook.power_kw) // 8)
    planned_kw, before_kw, _ = _totals_kw(fleet, window)
    current = site and leader.health(now_s) != "lost"
    return {
        "trail": [(time_s, round(kw, 3)) for time_s, kw in fleet.site_kw if time_s >= since_s],
        "now": site.model_dump(exclude={"trail"}) if site and current else None,
        "bill": window_bill(outlook, leader.status.timezone, [before_kw, planned_kw]),
    }


def _totals_kw(
    fleet: FleetStatus, axis: SlotAxis
) -> tuple[Vector, Vector, list[tuple[str, Vector]]]:
    """Planned, uncontrolled, and the planned power of each load with its kind."""
    heard = [(agent.status.kind, agent.history) for agent in fleet.agents.values() if agent.status]
    powers_kw = [(kind, history.read("power_kw", axis)) for kind, history in heard]
    rest_kw = np.nan_to_num(fleet.unobserved.read("power_kw", axis))
    known = np.where(np.isnan([kw for _, kw in powers_kw]).all(axis=0), np.nan, 0)
    planned_kw = np.nansum([kw for _, kw in powers_kw], axis=0)
    before_kw = np.nansum([history.read("uncontrolled_kw", axis) for _, history in heard], axis=0)
    return planned_kw + rest_kw + known, before_kw + rest_kw + known, [*powers_kw, ("", rest_kw)]


def _total(fleet: FleetStatus, axis: SlotAxis, reference: ObservedAgent, now_s: float) -> Json:
    planned_kw, before_kw, powers_kw = _totals_kw(fleet, axis)
    statuses = [agent.status for agent in fleet.present(now_s) or [reference] if agent.status]
    billed_kw = max(status.billed_kw for status in statuses)
    weight = _tariff_series(reference, "peak_weight", axis)
    return {
        "layers": stacked(powers_kw),
        "total_kw": packed(planned_kw),
        "uncontrolled_kw": packed(before_kw),
        "limit_kw": packed(_tariff_series(reference, "limit_kw", axis)),
        "billed_kw": packed(billed_line(billed_kw, weight)),
        "billed_peak_kw": billed_kw,
    }


def _tariff_series(agent: ObservedAgent, key: str, axis: SlotAxis) -> Vector:
    """A constant of the tariff also held before this agent began to report."""
    values = agent.history.read(key, axis)
    seen = np.unique(values[~np.isnan(values)])
    return np.full(axis.slots, seen[0]) if len(seen) == 1 else values


def _detail(agent: ObservedAgent, axis: SlotAxis) -> Json:
    read = agent.history.read
    return {
        "power_kw": packed(read("power_kw", axis)),
        "uncontrolled_kw": packed(read("uncontrolled_kw", axis)),
        "states": [
            state_chart(key, *(read(f"{part} {key}", axis) for part in ("path", "low", "high")))
            for key in (agent.outlook.states if agent.outlook else ())
        ],
    }
