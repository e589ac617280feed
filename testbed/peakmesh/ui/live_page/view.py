"""The board as the JSON that watch.js draws."""

from collections.abc import Iterable
from dataclasses import asdict
from statistics import median_low

import numpy as np

from peakmesh.ui.live_page.board import Agent, Board
from peakmesh.ui.live_page.history import Grid, past_slots
from peakmesh.ui.static.series import Json, billed_line, packed, stacked, state_chart
from peakmesh_agent.monitoring.status import Outlook, Status
from peakmesh_protocol.types import Vector

MOST_DETAILED = 24


def view(board: Board, now_s: float, detailed: Iterable[str] = ()) -> Json:
    """`detailed` names the loads whose charts are wanted."""
    agents = board.agents
    data: Json = {
        "agents": [_agent(name, agent, now_s) for name, agent in agents.items()],
        "links": _links(board, now_s),
        "gaps": list(board.gaps.values()),
    }
    if (guide := _guide(board, now_s)) is None:
        return data
    agent, status, outlook = guide
    window = len(outlook.power_kw) // 8
    first_s = min(a.track.grid.start_s for a in agents.values() if a.outlook)
    past = min(round((outlook.start_s - first_s) / outlook.slot_s), past_slots(window))
    grid = Grid(outlook.start_s - past * outlook.slot_s, outlook.slot_s, past + window)
    clock_s = status.now_s
    if clock_s is not None and agent.health(now_s) != "lost":
        clock_s += (now_s - agent.heard_s) * status.speed
    agreement = outlook.agreement
    return data | {
        "grid": asdict(grid) | {"timezone": status.timezone},
        "now_s": clock_s,
        "speed": status.speed,
        "tolerance": status.tolerance,
        "plan": agreement and agreement.model_dump(exclude={"total_kw"}),
        "total": _total(board, grid, agent, now_s),
        "details": {
            name: _detail(agents[name], grid)
            for name in list(detailed)[:MOST_DETAILED]
            if name in agents and agents[name].outlook
        },
    }


def _guide(board: Board, now_s: float) -> tuple[Agent, Status, Outlook] | None:
    """Whose clock and slots the page follows: a typical agent's, as one host's may be wrong."""
    for agents in (board.present(now_s), board.agents.values()):
        if known := [(a, a.status, a.outlook) for a in agents if a.status and a.outlook]:
            start_s = median_low(outlook.start_s for _, _, outlook in known)
            typical = (each for each in known if each[2].start_s == start_s)
            return max(typical, key=lambda each: a.members if (a := each[2].agreement) else 0)
    return None


def _agent(name: str, agent: Agent, now_s: float) -> Json:
    entry: Json = {"name": name, "health": agent.health(now_s)}
    if agent.status:
        entry |= agent.status.model_dump(include={"kind", "setpoint_kw", "state", "shortfall"})
        entry["silent_s"] = int(now_s - agent.heard_s)
    return entry


def _links(board: Board, now_s: float) -> list[tuple[int, int, bool]]:
    """By place on the board, and whether the link is down, as the ends that we hear tell it."""
    place = {name: number for number, name in enumerate(board.agents)}
    works: dict[tuple[int, int], list[bool]] = {}
    for name, agent in board.agents.items():
        lost = agent.health(now_s) == "lost"
        for peer, up in agent.status.neighbours.items() if agent.status else ():
            if peer in place and peer != name:
                ends = min(place[name], place[peer]), max(place[name], place[peer])
                works.setdefault(ends, []).extend([] if lost else [up])
    return [(*ends, not (said and all(said))) for ends, said in sorted(works.items())]


def _total(board: Board, grid: Grid, guide: Agent, now_s: float) -> Json:
    heard = [(agent.status.kind, agent.track) for agent in board.agents.values() if agent.status]
    powers_kw = [(kind, track.read("power_kw", grid)) for kind, track in heard]
    rest_kw = np.nan_to_num(board.rest.read("power_kw", grid))
    known = np.where(np.isnan([kw for _, kw in powers_kw]).all(axis=0), np.nan, 0)
    before_kw = np.nansum([track.read("uncontrolled_kw", grid) for _, track in heard], axis=0)
    statuses = [agent.status for agent in board.present(now_s) or [guide] if agent.status]
    billed_kw = max(status.billed_kw for status in statuses)
    weight = _held(guide, "peak_weight", grid)
    return {
        "layers": stacked([*powers_kw, ("", rest_kw)]),
        "total_kw": packed(np.nansum([kw for _, kw in powers_kw], axis=0) + rest_kw + known),
        "uncontrolled_kw": packed(before_kw + rest_kw + known),
        "limit_kw": packed(_held(guide, "limit_kw", grid)),
        "billed_kw": packed(billed_line(billed_kw, weight)),
        "billed_peak_kw": billed_kw,
    }


def _held(agent: Agent, key: str, grid: Grid) -> Vector:
    """A constant of the tariff also held before this agent began to report."""
    values = agent.track.read(key, grid)
    seen = np.unique(values[~np.isnan(values)])
    return np.full(grid.slots, seen[0]) if len(seen) == 1 else values


def _detail(agent: Agent, grid: Grid) -> Json:
    read = agent.track.read
    return {
        "power_kw": packed(read("power_kw", grid)),
        "uncontrolled_kw": packed(read("uncontrolled_kw", grid)),
        "states": [
            state_chart(key, *(read(f"{part} {key}", grid) for part in ("path", "low", "high")))
            for key in (agent.outlook.states if agent.outlook else ())
        ],
    }
