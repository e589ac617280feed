"""The report's HTML. All text goes through `_tag`, which escapes it."""

from collections.abc import Sequence
from html import escape
from statistics import median

from peakmesh.fleet.definition import Fleet
from peakmesh.results.charging import charging_of, connection_verdict
from peakmesh.results.limits import has_wiring
from peakmesh.results.replay_record import Replay
from peakmesh.ui.phrases import count, what_agents_knew
from peakmesh.ui.report import data, words
from peakmesh.ui.report.cases import Comparison, compare
from peakmesh.ui.report.words import figure
from peakmesh.ui.static.page import asset, document
from peakmesh.ui.static.series import Json
from peakmesh_agent.negotiation.convergence import Progress
from peakmesh_agent.negotiation.plan import Plan
from peakmesh_protocol.types import Vector


class _Markup(str):
    """Text that is already HTML."""


def render_report(
    fleet: Fleet,
    plan: Plan,
    *,
    progress: Sequence[Progress] = (),
    replay: Replay | None = None,
    central_kw: Vector | None = None,
) -> str:
    replans = replay.rounds if replay else []
    cases = compare(fleet, plan, central_kw)
    convergence = data.convergence(progress)
    blocks = data.blocks(fleet, cases)
    numbers = data.totals(fleet, plan, cases) | {
        "loads": data.loads(fleet, plan, cases),
        "blocks": blocks,
        "links": data.links(fleet),
        "convergence": convergence,
        "replans": list(replans),
        "tolerance": fleet.shared.solver.tolerance,
        "priced": fleet.shared.tariff is not None,
    }
    negotiation = _replans(replans) if replans else _convergence(fleet, plan, convergence)
    # Where cars took turns at chargers, the fleet file's graph is not the one that was used.
    graph = [] if replay and replay.agents != len(fleet.members) else [_graph(fleet)]
    main = _tag(
        "main",
        *_summary(fleet, plan, cases),
        _totals(fleet, plan, cases, replay),
        *([_connection(replay)] if replay and replay.trials else []),
        _comparison(fleet, plan, cases),
        *([_limits(fleet, cases)] if has_wiring(fleet) else []),
        *([_blocks()] if blocks else []),
        _tag("div", negotiation, *graph, css="columns"),
        _section(
            "Each load",
            "Its power, with the uncontrolled power dashed, and its state inside the allowed band.",
            _tag("div", id="loads"),
        ),
    )
    tone, verdict = words.verdict(fleet, plan)
    pill = _tag("span", verdict, css=f"pill {tone}", id="verdict")
    body = [
        _tag("header", _tag("b", "peakmesh"), _tag("span", fleet.title), pill, css="masthead"),
        main,
        _tag(
            "footer",
            "These figures come from models of the loads, not from a meter. plan.json and "
            "schedule.csv hold them in full.",
        ),
    ]
    script = asset("report", "report.js")
    return document(f"{fleet.title} · peakmesh report", "\n".join(body), script, numbers)


def _summary(fleet: Fleet, plan: Plan, cases: Comparison) -> list[_Markup]:
    tiles = (
        _tag("div", _tag("span", label), _tag("b", value, css=tone), _tag("span", note), css="tile")
        for label, value, note, tone in words.tiles(fleet, plan, cases)
    )
    return [
        _tag("h1", words.headline(fleet, plan, cases)),
        _tag("p", words.setting(fleet), css="muted"),
        _tag("div", *tiles, css="tiles"),
        *(
            _tag("p", _tag("b", lead), " ", _tag("span", text), css=f"notice {tone}")
            for tone, lead, text in words.notices(fleet, plan)
        ),
    ]


def _totals(fleet: Fleet, plan: Plan, cases: Comparison, replay: Replay | None) -> _Markup:
    shown = {"before": cases.before, "after": cases.after}
    text = "With no control, cars charge on arrival, thermostats hold mid-band and batteries rest."
    if any(power_kw.min() < -1e-6 for power_kw in cases.after.loads_kw.values()):
        text += " What is below zero is fed in, and the net total is what the connection carries."
    if plan.status == "replayed":
        text += " Live, the agents know of no car until it arrives."
        if replay and charging_of(fleet, plan).cars:
            text += f" They were told {what_agents_knew(replay.told, replay.past_stays)}."
        if cases.central:
            shown["central"] = cases.central
            text += " Hindsight knows everything in advance, as no real controller can."
    charts = (
        _tag(
            "div",
            _tag("h3", case.label, _tag("span", f"peak {figure(case.peak_kw, 'kW')}", css="muted")),
            _tag("div", id=key),
        )
        for key, case in shown.items()
    )
    zoom = _tag("div", id="zoom")
    return _section(
        "Total load", text, zoom, _tag("div", *charts, css="columns"), _tag("div", id="key")
    )


def _connection(replay: Replay) -> _Markup:
    verdict = connection_verdict(replay.trials)
    text = (
        f"The same replay under other site limits: {verdict}. A limit holds at every moment, "
        "and a peak is the mean of a slot."
    )
    return _section(
        "How small a connection would do?", text, _table(words.trial_table(replay.trials), "even")
    )


def _table(cells: list[list[str]], css: str = "") -> _Markup:
    """Its second column of figures stands out, unless `css` is "even"."""
    head, *rows = cells
    table = _tag(
        "table",
        _tag("tr", *(_tag("th", cell) for cell in head)),
        *(_tag("tr", _tag("th", row[0]), *map(_cell, row[1:])) for row in rows),
        css=css,
    )
    return _tag("div", table, css="scroll")


def _limits(fleet: Fleet, cases: Comparison) -> _Markup:
    text = "What each circuit or phase carries, against its limit, when it has the least room."
    return _section("Circuits and limits", text, _table(words.limit_table(fleet, cases)))


def _blocks() -> _Markup:
    text = "When each appliance runs its cycle, and when each load with a minimum power is on."
    return _section("Cycles and runs", text, _tag("div", id="blocks"))


def _comparison(fleet: Fleet, plan: Plan, cases: Comparison) -> _Markup:
    parts = [_table(words.table(fleet, cases))]
    text = "The central optimum is solved separately, as a check: the agents never see it."
    if any(member.load.runs_in_blocks for member in fleet.members.values()):
        text = "No central optimum is sought for a fleet with appliances or on/off loads."
    elif cases.central is None:
        text = "There is no central optimum: the fleet is too large, or none was found."
    elif plan.status == "replayed":
        text = "The gap between live and hindsight is mostly the price of not knowing the future."
    elif not fleet.shared.tariff:
        text += " It minimises the peak alone, so elsewhere the two may differ."
    tariff = fleet.shared.tariff
    if tariff:
        text = f"{words.billing(tariff, fleet.shared.horizon)} {text}"
        parts.append(_tag("div", id="price"))
    elif cases.central:
        parts.append(_tag("div", id="check"))
    return _section("The bill" if tariff else "Compared", text, _tag("div", *parts, css="columns"))


def _cell(text: str) -> _Markup:
    first, *details = text.split("\n")
    return _tag("td", first, *(_tag("small", detail) for detail in details))


def _convergence(fleet: Fleet, plan: Plan, convergence: Json) -> _Markup:
    text = f"The agents ran {count(plan.rounds, 'round')} of {plan.method}. "
    if not convergence["rounds"]:
        silent = fleet.shared.solver.stop == "rounds"
        why = 'With stop = "rounds" they add up no totals' if silent else "No progress was recorded"
        return _section("Convergence", f"{text}{why}, so there is nothing to plot.")
    text += "The best possible lies between their best plan and their lower bound."
    restarts = len(convergence["restarts"])
    if restarts:
        text += f" Faults made the proof begin anew {count(restarts, 'time')}."
    return _section("Convergence", text, _tag("div", id="bounds"), _tag("div", id="gap"))


def _replans(replans: Sequence[int]) -> _Markup:
    text = (
        f"{count(len(replans), 'replan')}, with a median of {median(replans):g} rounds and at "
        f"most {max(replans):,}."
    )
    return _section("Replanning", text, _tag("div", id="replans"))


def _graph(fleet: Fleet) -> _Markup:
    links = data.link_count(fleet)
    hidden = ", too many to show" if links > data.MOST_LINKS else ""
    text = (
        f"{count(len(fleet.members), 'agent')} and {count(links, 'link')}"
        f"{hidden}. Each agent talks only to its "
        "neighbours, and keeps its load's model to itself."
    )
    return _section("Who talks to whom", text, _tag("div", id="graph"), _tag("div", id="kinds"))


def _section(title: str, text: str, *content: _Markup) -> _Markup:
    return _tag("section", _tag("h2", title), _tag("p", text), *content)


def _tag(name: str, *content: str, css: str = "", id: str = "") -> _Markup:
    given = [("class", css), ("id", id)]
    attributes = "".join(f' {key}="{escape(value)}"' for key, value in given if value)
    inner = "".join(part if isinstance(part, _Markup) else escape(part) for part in content)
    return _Markup(f"<{name}{attributes}>{inner}</{name}>")
