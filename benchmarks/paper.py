"""`python -m benchmarks.paper`: the experiment of the paper, and its five results."""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import peakmesh
from benchmarks.peers import EXAMPLES
from peakmesh.results.central import central_total_kw
from peakmesh.simulation.network import Network
from peakmesh.simulation.simulator import Simulator
from peakmesh_agent.negotiation.planner import Planner


@dataclass
class History:
    power_kw: np.ndarray  # By round, agent and slot.
    rho: np.ndarray  # By round and agent.

    @property
    def peak_kw(self) -> np.ndarray:
        return self.power_kw.sum(axis=1).max(axis=1)


def negotiate(fleet: peakmesh.Fleet) -> History:
    seen: dict[str, list] = {name: [] for name in fleet.names}

    def watched(name: str) -> Planner:
        planner = Planner(name, fleet.members[name].model, fleet.shared)
        planner.on_round = lambda _: seen[name].append(planner.trace())
        return planner

    Simulator(watched, fleet.neighbours, Network()).run()
    rounds = list(zip(*seen.values(), strict=False))
    return History(
        np.array([[power_kw for power_kw, _ in agents] for agents in rounds]),
        np.array([[rho for _, rho in agents] for agents in rounds], float),
    )


def draw(ddpm: History, admm: History, best_kw: float, largest_kw: float) -> Figure:
    figure = Figure(figsize=(13, 7.5), layout="constrained")
    rho, profiles, iterates, coupling, slack, error = figure.subplots(2, 3).flat
    t = np.arange(1, len(ddpm.rho) + 1)
    total_kw = ddpm.power_kw.sum(1)
    rho_sum = ddpm.rho.sum(1)
    thin = {"linewidth": 0.5}
    rho.semilogx(t, ddpm.rho, **thin)
    rho.semilogx(t, rho_sum, "k--", label="Σρ", linewidth=0.8)
    rho.semilogx(t, ddpm.peak_kw, "b:", label="P(t)")
    rho.axhline(best_kw, color="r", linestyle="-.", label="P*")
    rho.set(title="1. Each ρ, their sum, and the peak", ylabel="kW")
    profiles.plot(ddpm.power_kw[-1].T, drawstyle="steps-post", **thin)
    profiles.plot(total_kw[-1], "k--", drawstyle="steps-post", label="total")
    profiles.set(title="2. The final profiles", ylabel="kW")
    iterates.semilogx(t, ddpm.power_kw[:, 0] / largest_kw, **thin)
    iterates.set(title="3. The first agent's x, a line per slot")
    coupling.semilogx(t, total_kw - best_kw, **thin)
    coupling.set(title="4a. Coupling violations, Σg − P*", ylabel="kW")
    slack.semilogx(t, total_kw - rho_sum[:, None], **thin)
    slack.set(title="4b. Σ(g − ρ), never positive", ylabel="kW")
    error.loglog(t, rho_sum - best_kw, label="ddpm: Σρ − P*", **thin)
    error.loglog(t, ddpm.peak_kw - best_kw, label="ddpm: P(t) − P*", **thin)
    error.loglog(np.arange(1, len(admm.rho) + 1), admm.peak_kw - best_kw, label="admm: P(t) − P*")
    error.set(title="5. The cost error", ylabel="kW")
    for axes in figure.axes:
        axes.set_xlabel("slot" if axes is profiles else "round")
    for axes in (rho, profiles, error):
        axes.legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/paper.png"))
    parser.add_argument("--rounds", type=int, default=5000)
    parser.add_argument("--step-scale", type=float, default=1, help="the paper's is 1")
    parser.add_argument("--step-decay", type=float, default=0.8, help="the paper's is 0.8")
    options = parser.parse_args()
    fleet = peakmesh.load_fleet(EXAMPLES / "paper-20.toml")
    models = [member.model for member in fleet.members.values()]
    best_kw = float(central_total_kw(fleet).max())
    step = {"step_scale": options.step_scale, "step_decay": options.step_decay}
    runs = {
        "ddpm": negotiate(
            fleet.with_solver(method="ddpm", stop="rounds", max_rounds=options.rounds, **step)
        ),
        "admm": negotiate(fleet.with_solver(tolerance=1e-5, max_rounds=min(options.rounds, 2000))),
    }
    print(f"P* = {best_kw:.4f} kW")
    for method, history in runs.items():
        error = history.peak_kw / best_kw - 1
        first = np.flatnonzero(error <= 1e-3)
        print(
            f"{method}: {error[-1]:.3%} above it at round {len(error)}, {error.min():.3%} at best; "
            + (f"first within 0.1% at round {first[0] + 1}" if len(first) else "never within 0.1%")
        )
    options.out.parent.mkdir(parents=True, exist_ok=True)
    draw(*runs.values(), best_kw, float(models[0].program.upper.max())).savefig(options.out, dpi=90)
    print(f"wrote {options.out}")


if __name__ == "__main__":
    main()
