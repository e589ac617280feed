"""Seeded runs of random fleets under random faults: PYTHONPATH=tests python -m support.campaign"""

import argparse
import contextlib
import math
import random
import sys
import time
from collections import Counter

from peakmesh.fleet.file import load_fleet
from peakmesh.simulation.network import Fault
from support.discrete_fleets import DiscreteOracle, made_discrete
from support.fleets import random_fleet
from support.oracle import Oracle
from support.trial import Trial

TIMEOUT_S = 30
FAILURES = ("hang", "infeasible schedule", "false proof", "member lost needlessly", "silent split")
SPLIT = "split while closing"


def draw_fleet(seed):
    rng = random.Random(f"fleet {seed}")
    method = "ddpm" if rng.random() < 0.1 else "admm"
    rounds = 60 if method == "ddpm" else 300
    solver = {"method": method, "max_rounds": rounds, "peer_timeout_s": TIMEOUT_S}
    solver["tolerance"] = rng.choice([0.001, 0.01, 0.01, 0.05])
    table = random_fleet(seed, rng.randint(2, 8), 6, solver=solver)
    if rng.random() < 0.3:
        least_kw = Oracle(table).optimum([load["name"] for load in table["load"]])
        table["tariff"] = {
            "price_per_kwh": [rng.uniform(0.05, 0.5) for _ in range(6)],
            "demand_charge_per_kw": rng.choice([0, 1, 10]),
            "billed_peak_kw": rng.choice([0, 0, 5]),
        }
        if rng.random() < 0.5:  # One in five cannot be kept.
            table["tariff"]["site_limit_kw"] = max(least_kw * rng.uniform(0.9, 1.4), 0.1)
    return table


def draw_conditions(seed):
    rng = random.Random(f"network {seed}")
    return {
        "delay_s": rng.choice([0.001, 0.01, 0.1]),
        "jitter_s": rng.choice([0, 0.02, 0.3]),
        "loss": rng.choice([0, 0.2, rng.uniform(0, 0.2)]),
        "repeat": rng.choice([0, rng.uniform(0, 0.3)]),
        "seed": seed,
    }


def draw_fault(rng, neighbours, at_s):
    kind = rng.choice(["kill", "kill", "freeze", "cut", "partition"])
    names = [rng.choice([min(neighbours), *neighbours])]  # The root is twice as likely.
    if kind == "cut":
        names.append(rng.choice(neighbours[names[0]]))
    elif kind == "partition":
        names = rng.sample(sorted(neighbours), rng.randint(1, len(neighbours) - 1))
    lengths = [rng.uniform(0.001, 0.2), rng.uniform(0.2, 2.5), math.inf]
    return Fault(kind, names, at_s, TIMEOUT_S * rng.choice(lengths))


def run(seed, discrete=False):
    """What happened, as a count of 1 for each thing, and the details of any failure."""
    rng = random.Random(seed)
    table = draw_fleet(seed)
    conditions = draw_conditions(seed)
    if discrete:
        table = made_discrete(table, seed)
        conditions["oracle"] = DiscreteOracle
    at_stop = rng.random() < 1 / 3
    if at_stop:  # A rehearsal shows when that is.
        rehearsal = Trial(table, **conditions)
        first_s = rng.uniform(rehearsal.decided_s, rehearsal.record.seconds)
    else:
        round_s = conditions["delay_s"] + conditions["jitter_s"] + 2 * conditions["loss"]
        rounds = 200 if discrete else 30  # So that faults strike the turns too.
        first_s = rng.choice([0, *(rng.uniform(0, rounds * round_s) for _ in range(5))])
    later_s = [first_s + rng.choice([1, 45]) * rng.random() for _ in range(rng.randint(0, 2))]
    neighbours = load_fleet(table).neighbours
    faults = [draw_fault(rng, neighbours, at_s) for at_s in (first_s, *later_s)]
    trial = Trial(table, *faults, **conditions)
    left_out = sorted({name for plan in trial.plans.values() for name in plan.missing})
    brief = sum(fault.for_s for fault in faults) < 0.6 * TIMEOUT_S
    split = trial.split()
    warned = any("now give up" in text for text in trial.record.warnings)
    away = {name for fault in faults if fault.kind in ("kill", "freeze") for name in fault.names}
    found = (trial.hung(), trial.infeasible(), trial.false_claims())
    found += (brief and left_out, not warned and split)
    failures = {what: detail for what, detail in zip(FAILURES, found, strict=True) if detail}
    struck = {fault.kind for fault in faults if fault.at_s <= trial.record.seconds}
    happened = {
        "runs": True,
        "with a tariff": "tariff" in table,
        "with a site limit": "site_limit_kw" in table.get("tariff", {}),
        "with loss": conditions["loss"],
        "with brief faults only": brief,
        "first fault during the stop": at_stop,
        "ended with someone missing": left_out,
        SPLIT: split,
        f"{SPLIT}, first fault during the stop": split and at_stop,
        f"{SPLIT}, only by agents that came back too late": split and away.issuperset(split),
        **{f"struck by a {kind}": True for kind in struck},
        **{f"a final plan is {plan.status}": True for plan in trial.plans.values()},
        **failures,
    }
    return Counter({what: 1 for what, so in happened.items() if so}), failures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--discrete", action="store_true", help="with cycles and on/off loads")
    options = parser.parse_args()
    counts = Counter(dict.fromkeys((*FAILURES, SPLIT), 0))
    with contextlib.suppress(KeyboardInterrupt):  # The figures so far are still worth having.
        for seed in range(options.first_seed, options.first_seed + options.runs):
            happened, failures = run(seed, options.discrete)
            counts.update(happened)
            if failures or happened[SPLIT]:
                print(f"seed {seed}: {failures or SPLIT}", flush=True)
    for what, count in sorted(counts.items()):
        print(f"{count:>6}  {what}")
    print(f"{time.process_time():>6.0f}  seconds of processor time")
    return int(any(counts[what] for what in FAILURES))


if __name__ == "__main__":
    sys.exit(main())
