"""What a report says, as plain text. It claims no more than the plan proves."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from peakmesh.fleet.definition import Fleet
from peakmesh.results.charging import LimitTrial, charging_of
from peakmesh.results.limits import limit_uses
from peakmesh.results.record import saves_by_falling_short
from peakmesh.ui.bill_rows import BillRow, bill_rows
from peakmesh.ui.phrases import count, excess, percent, shortfalls, stopped_on_relaxation, usage
from peakmesh.ui.report.cases import Case, Comparison
from peakmesh_agent.config.tariff import Tariff
from peakmesh_agent.config.wiring import SITE_IMPORT
from peakmesh_agent.negotiation.plan import Plan
from peakmesh_agent.timeseries.horizon import Horizon

_MOST_NAMED = 8
_VERDICTS = {
    "optimal": ("good", "Optimal to within {percent:g} %"),
    "round_limit": ("warn", "Stopped before the proof"),
    "deadline": ("warn", "Stopped before the proof"),
    "limit_unreachable": ("bad", "Site limit out of reach"),
    "best_found": ("warn", "The best plan found, with no proof"),
    "replayed": ("muted", "Replayed in closed loop"),
}


class Tile(NamedTuple):
    label: str
    value: str
    note: str
    tone: str = ""


class Notice(NamedTuple):
    tone: str
    lead: str
    text: str


def figure(value: float, unit: str = "") -> str:
    return _signed(value, _digits(value)) + (unit and f"\N{NO-BREAK SPACE}{unit}")


def money(value: float) -> str:
    return _signed(value, 2)


def verdict(fleet: Fleet, plan: Plan) -> tuple[str, str]:
    """A tone and a few words."""
    tone, text = _VERDICTS[plan.status]
    if any(each.limit != SITE_IMPORT for each in plan.exceeded):
        return "bad", "A limit is out of reach" if tone == "bad" else "Over a limit"
    if plan.limit_excess_kw and tone != "bad":
        return "bad", "Over the site limit"
    if plan.missing and tone == "good":
        return "warn", "Optimal for part of the fleet"
    return tone, text.format(percent=100 * fleet.shared.solver.tolerance)


def headline(fleet: Fleet, plan: Plan, cases: Comparison) -> str:
    caveat = ", but loads fall short" if saves_by_falling_short(plan) else ""
    return _outcome(fleet, cases) + caveat


def _outcome(fleet: Fleet, cases: Comparison) -> str:
    before, after = cases.before, cases.after
    if fleet.shared.tariff and money(before.cost) != money(after.cost):
        change = _change(before.cost, after.cost)
        return f"The bill {change} from {money(before.cost)} to {money(after.cost)}"
    old, new = figure(before.peak_kw, "kW"), figure(after.peak_kw, "kW")
    if old == new:
        return f"The peak stays at {new}"
    return f"The peak {_change(before.peak_kw, after.peak_kw)} from {old} to {new}"


def setting(fleet: Fleet) -> str:
    horizon = fleet.shared.horizon
    start = horizon.start_utc.astimezone(horizon.zone)
    return (
        f"{count(len(fleet.members), 'load')} · {count(horizon.slots, 'slot')} of "
        f"{horizon.slot_minutes:g} minutes from {start:%a} {start.day} {start:%b %Y, %H:%M} "
        f"({horizon.timezone})"
    )


def billing(tariff: Tariff, horizon: Horizon) -> str:
    text = f"Energy is priced over these {horizon.slots * horizon.slot_h:g} hours."
    if tariff.demand_charge_per_kw:
        weighted = "weighted " if (tariff.peak_weight.on(horizon) != 1).any() else ""
        text += f" The demand charge of {tariff.demand_charge_per_kw:g} per kW counts once, on the "
        text += f"{weighted}peak"
        if tariff.billed_peak_kw:
            text += f" or on the {tariff.billed_peak_kw:g} kW already billed if that is higher"
        text += "."
    if any(charge.period for charge in tariff.demand):
        text += " Each billing period that they touch pays its demand charges in full."
    if tariff.fixed_per_month or tariff.fixed_per_day:
        text += " Fixed fees are shared out by time."
    return text


def tiles(fleet: Fleet, plan: Plan, cases: Comparison) -> list[Tile]:
    before, after = cases.before, cases.after
    priced = fleet.shared.tariff is not None
    against = f"against {figure(before.peak_kw, 'kW')} uncontrolled"
    found = [Tile(f"{after.label} peak", figure(after.peak_kw, "kW"), against)]
    charging = charging_of(fleet, plan) if plan.status == "replayed" else None
    if charging and charging.cars:
        note = (
            f"of {figure(charging.needed_kwh, 'kWh')}; {charging.cars_short:,} of "
            f"{count(charging.cars, 'car')} left short"
        )
        share = f"{charging.delivered_percent:g}\N{NO-BREAK SPACE}%"
        found.append(Tile("Energy delivered", share, note, "warn" if charging.cars_short else ""))
    if priced:
        saved = before.cost - after.cost
        label, tone = ("Extra cost", "warn") if saved <= -0.005 else ("Money saved", "good")
        note = "in the currency of the tariff"
        if saves_by_falling_short(plan):
            note, tone = "with loads falling short", "warn"
        found.insert(0, Tile(label, money(abs(saved)), note, tone))
    if plan.gap is not None:
        bound = plan.cost_lower_bound if priced else plan.peak_lower_bound_kw
        assert bound is not None
        scale = 10 ** (2 if priced else _digits(bound))
        bound = math.floor(bound * scale) / scale  # Rounded down, so that the claim stays true.
        claim = f"costs under {money(bound)}" if priced else f"peaks under {figure(bound, 'kW')}"
        within = percent(plan.gap).replace(" ", "\N{NO-BREAK SPACE}")
        found.append(Tile("Proven within", within, f"of the best: no plan {claim}"))
    elif plan.status != "replayed":
        found.append(Tile("Proven within", "no proof", "the agents found no lower bound", "warn"))
    central = cases.central
    if central:
        value = money(central.cost) if priced else figure(central.peak_kw, "kW")
        knowing = "the future" if plan.status == "replayed" else "every load"
        found.append(Tile(central.label, value, f"for one solver that knows {knowing}"))
    kept = sum(load.shortfall is None for load in plan.loads.values())
    tone = "" if kept == len(fleet.members) else "warn"
    served = f"{kept:,} of {len(fleet.members):,}"
    return [*found, Tile("Loads served", served, "within all their own limits", tone)]


def notices(fleet: Fleet, plan: Plan) -> list[Notice]:
    found = []
    for each in plan.exceeded[:_MOST_NAMED]:
        text = f"The plan goes over it {excess(each, plan)}."
        if plan.lowest_limit_kw is not None:
            text += f" The lowest limit that can be met is {figure(plan.lowest_limit_kw, 'kW')}."
        which = "The site limit" if each.limit == SITE_IMPORT else f"The limit of {each.limit}"
        found.append(Notice("bad", f"{which} is exceeded.", text))
    if plan.status in ("round_limit", "deadline"):
        text = (
            f"The agents stopped after {count(plan.rounds, 'round')}, with the status "
            f"{plan.status}. The plan can be used, but a better one may exist."
        )
        if stopped_on_relaxation(plan, fleet.shared.solver):
            text += " No limit on rounds was reached: the note below says why they stopped."
        found.append(Notice("warn", "Not proven optimal.", text))
    if plan.missing:
        text = f"{_some(plan.missing)}. No total or proof on this page includes them."
        found.append(Notice("bad", f"{count(len(plan.missing), 'load')} left out:", text))
    short = shortfalls(plan)
    if short:
        fall = "falls" if len(short) == 1 else "fall"
        lead = f"{count(len(short), 'load')} {fall} short:"
        found.append(Notice("warn", lead, f"{_some(short)}."))
    return found + [Notice("muted", "Note.", note) for note in plan.notes]


def table(fleet: Fleet, cases: Comparison) -> list[list[str]]:
    shown: list[Case] = [cases.before, cases.after, *filter(None, [cases.central])]
    rows = [
        ["", *(case.label for case in shown)],
        ["Peak, kW", *(figure(case.peak_kw) for case in shown)],
        ["Net energy, kWh", *(_signed(case.energy_kwh, 1) for case in shown)],
    ]
    objective = fleet.shared.objective
    if objective.limited:
        excesses = (max(objective.excess_kw(case.total_kw), 0) for case in shown)
        rows.append(["Over the limit, kW", *(figure(kw) if kw > 1e-4 else "no" for kw in excesses)])
    if fleet.shared.tariff:
        rows += [
            *map(_bill_cells, bill_rows([case.bill for case in shown])),
            ["Bill", *(money(case.cost) for case in shown)],
            ["Saved", "", *(money(cases.before.cost - case.cost) for case in shown[1:])],
        ]
    return rows


def limit_table(fleet: Fleet, cases: Comparison) -> list[list[str]]:
    shown = [cases.before, cases.after]
    rows = [["", *(case.label for case in shown)]]
    for uses in zip(*(limit_uses(fleet, case.loads_kw) for case in shown), strict=True):
        rows.append([uses[0].name, *map(usage, uses)])
    return rows


def trial_table(trials: Sequence[LimitTrial]) -> list[list[str]]:
    rows = [
        ["Site limit, kW", *(f"{each.limit_kw:g}" for each in trials)],
        ["Peak, kW", *(figure(each.peak_kw) for each in trials)],
        ["Loads left short", *(f"{each.loads_short:,}" for each in trials)],
        ["Would do", *("yes" if each.is_enough else "no" for each in trials)],
    ]
    if trials[0].charging.cars:
        shares = (f"{each.charging.delivered_percent:g}" for each in trials)
        rows.insert(2, ["Cars' energy delivered, %", *shares])
    return rows


def _bill_cells(row: BillRow) -> list[str]:
    """The quantity that is billed goes on a second line."""
    cells = [row.label[0].upper() + row.label[1:]]
    for line in row.lines:
        quantity = f"\n{figure(line.quantity, row.unit)}" if row.unit else ""
        cells.append(money(line.cost) + quantity)
    return cells


def _digits(value: float) -> int:
    return 0 if abs(value) >= 10_000 else 1 if abs(value) >= 100 else 2 if abs(value) >= 1 else 3


def _signed(value: float, digits: int) -> str:
    return f"{value:z,.{digits}f}".replace("-", "−")


def _change(before: float, after: float) -> str:
    verb = "falls" if after < before else "rises"
    if before <= 0 or after < 0:  # A percentage would mean nothing.
        return verb
    change = 100 * abs(after - before) / before
    return f"{verb} by {change:.{0 if 10 <= change < 99 else 1}f}\N{NO-BREAK SPACE}%,"


def _some(items: Sequence[str]) -> str:
    more = len(items) - _MOST_NAMED
    return ", ".join(items[:_MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")
