"""The lines that a replay adds to a plan's summary."""

from statistics import median

from peakmesh.fleet.definition import Fleet
from peakmesh.results.charging import charging_of, connection_verdict
from peakmesh.results.replay_record import Replay
from peakmesh.ui.console.plan_summary import hindsight
from peakmesh.ui.phrases import count, what_agents_knew
from peakmesh_protocol.types import Vector


def replay_rows(fleet: Fleet, replay: Replay, hindsight_kw: Vector | None) -> list[tuple[str, str]]:
    rounds = replay.rounds
    rows = [("replans", f"{len(rounds)}, of a median of {median(rounds or [0]):g} rounds")]
    if charging_of(fleet, replay.plan).cars:
        rows.append(("told", what_agents_knew(replay.told, replay.past_stays)))
    if hindsight_kw is not None:
        rows.append(("hindsight", hindsight(fleet, hindsight_kw)))
    if replay.trials:
        rows.append(("limits", connection_verdict(replay.trials)))
    for trial in replay.trials:
        figures = [f"peak {trial.peak_kw:z.1f} kW", f"{count(trial.loads_short, 'load')} short"]
        if trial.charging.cars:
            figures.append(f"{trial.charging.delivered_percent:g} % of the cars' energy delivered")
        rows.append(("", f"{trial.limit_kw:>6g} kW: {', '.join(figures)}"))
    return rows
