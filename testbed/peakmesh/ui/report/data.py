"""The numbers that report.js draws."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from peakmesh.fleet.definition import Fleet
from peakmesh.ui.report.cases import Case, Comparison
from peakmesh.ui.static.series import Json, block_row, packed, packed_run, stacked, state_chart
from peakmesh_agent.negotiation.convergence import Progress
from peakmesh_agent.negotiation.plan import Plan
from peakmesh_agent.problem.bill import paid_for_kw

MOST_LOAD_SLOTS = 2_100_000  # Charted. At some 8 bytes each, a browser still opens the file.
MOST_LINKS = 50_000
_MOST_POINTS = 1500


def totals(fleet: Fleet, plan: Plan, cases: Comparison) -> Json:
    def chart(case: Case) -> Json:
        kinds = ((fleet.members[name].load.kind, kw) for name, kw in case.loads_kw.items())
        return {"label": case.label, "total_kw": packed(case.total_kw), "layers": stacked(kinds)}

    horizon = fleet.shared.horizon
    tariff = fleet.shared.tariff
    data: Json = {
        "grid": {
            "start_s": horizon.start_utc.timestamp(),
            "slot_s": horizon.slot_minutes * 60,
            "slots": horizon.slots,
            "timezone": horizon.timezone,
        },
        "before": chart(cases.before),
        "after": chart(cases.after),
        "central": cases.central and chart(cases.central),
        "bound_kw": plan.peak_lower_bound_kw,
    }
    if tariff:
        data["price"] = packed(tariff.import_prices(horizon))
        if tariff.has_export_price:
            data["export_price"] = packed(tariff.export_prices(horizon))
        free_kw = paid_for_kw(tariff, horizon)
        drawn = (free_kw > 0) & np.isfinite(free_kw)
        data["billed_kw"] = packed(np.where(drawn, free_kw, np.nan))
        if tariff.site_limit_kw is not None:
            data["limit_kw"] = packed(tariff.site_limit_kw.on(horizon))
    return data


def loads(fleet: Fleet, plan: Plan, cases: Comparison) -> list[Json]:
    """In the fleet's order. If not all can have charts, those that fall short or are large do."""
    horizon = fleet.shared.horizon
    after_kw = cases.after.loads_kw
    ranked = sorted(
        plan.loads, key=lambda n: (plan.loads[n].shortfall is None, -np.abs(after_kw[n]).max())
    )
    sizes = np.cumsum([_slots_to_store(plan, cases, name) for name in ranked])
    charted = set(ranked[: np.searchsorted(sizes, MOST_LOAD_SLOTS, side="right")])
    entries = []
    for name, member in fleet.members.items():
        entry: Json = {"name": name, "kind": member.load.kind, "missing": name not in plan.loads}
        load = plan.loads.get(name)
        if load:
            entry["energy_kwh"] = round(float(after_kw[name].sum()) * horizon.slot_h, 3)
            entry["shortfall"] = load.shortfall and asdict(load.shortfall)
        if load and name in charted:
            bands = member.model.bands()
            entry["detail"] = {
                "power_kw": packed_run(after_kw[name]),
                "uncontrolled_kw": packed_run(cases.before.loads_kw[name]),
                "states": [
                    state_chart(key, path, *bands.get(key, ((), ())))
                    for key, path in load.states.items()
                ],
            }
        entries.append(entry)
    return entries


def blocks(fleet: Fleet, cases: Comparison) -> list[Json]:
    """The runs of appliances and switched loads, by kind and then by their first start."""
    rows = [
        block_row(name, load.kind, power_kw)
        for name, power_kw in cases.after.loads_kw.items()
        if (load := fleet.members[name].load).runs_in_blocks
    ]
    return sorted(rows, key=lambda row: (row["kind"], row["runs"][:1]))


def _slots_to_store(plan: Plan, cases: Comparison, name: str) -> int:
    before_kw, after_kw = cases.before.loads_kw[name], cases.after.loads_kw[name]
    drawing = np.flatnonzero((before_kw != 0) | (after_kw != 0))
    if plan.loads[name].states or not drawing.size:
        return len(after_kw)
    return int(drawing[-1] - drawing[0]) + 1


def links(fleet: Fleet) -> list[tuple[int, int]]:
    """By place in the fleet. None at all if there are too many to keep."""
    if link_count(fleet) > MOST_LINKS:
        return []
    place = {name: number for number, name in enumerate(fleet.members)}
    pairs = ((place[name], place[peer]) for name in place for peer in fleet.neighbours[name])
    return sorted(pair for pair in pairs if pair[0] < pair[1])


def link_count(fleet: Fleet) -> int:
    return sum(map(len, fleet.neighbours.values())) // 2


def convergence(progress: Sequence[Progress]) -> Json:
    """Rounds count on through restarts, and the last word on each round stands."""
    points: dict[int, Progress] = {}
    restarts = []
    offset = 0
    previous = 0
    for point in progress:
        if point.round < previous:
            offset += previous
            restarts.append(offset)
        points[offset + point.round] = point
        previous = point.round
    rounds = list(points)
    rounds = rounds[:: -(len(rounds) // _MOST_POINTS + 1)][::-1]  # The last always stays.
    return {
        "rounds": rounds,
        "upper": [points[r].upper for r in rounds],
        "lower": [points[r].lower for r in rounds],
        "peak_kw": [points[r].peak_kw for r in rounds],
        "gap": [points[r].gap for r in rounds],
        "restarts": restarts,
    }
