"""Small fleets with appliances and switched loads, and an oracle that lists all their choices."""

import itertools
import math
from datetime import timedelta
from functools import partial

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import Bounds, LinearConstraint, milp

from support.fleets import START
from support.oracle import Oracle, Physics


def appliance(name="washer", cycle=((60, 2), (30, 1)), earliest_h=0, finish_h=8, **keys):
    return {
        "name": name,
        "kind": "appliance",
        "cycle": [{"minutes": minutes, "kw": kw} for minutes, kw in cycle],
        "earliest": START + timedelta(hours=earliest_h),
        "finish_by": START + timedelta(hours=finish_h),
    } | keys


def made_discrete(table, seed):
    """The fleet with most of its loads switched, or replaced. Each can still meet its limits."""
    rng = np.random.default_rng([seed, 2])
    loads = []
    for load in table["load"]:
        changed = load
        if load["kind"] in ("ev", "thermal"):
            changed = load | switching_keys(rng, load["power_max_kw"])
        elif rng.random() < 0.6 or not loads:
            stages = [(int(rng.integers(10, 70)), rng.uniform(0, 3)) for _ in range(2)]
            changed = appliance(load["name"], stages, rng.uniform(0, 2), rng.uniform(4.5, 7))
        alone = DiscreteOracle({"horizon": table["horizon"], "load": [changed]})
        loads.append(changed if alone.optimum([load["name"]]) < math.inf else load)
    return table | {"load": loads}


def switching_keys(rng, power_max_kw):
    return {
        "power_min_kw": power_max_kw * rng.choice([0.2, 0.4, 0.7, 1]),
        "min_run_minutes": int(rng.choice([0, 90, 180])),
        "min_rest_minutes": int(rng.choice([0, 120])),
    }


class DiscreteOracle(Oracle):
    """A discrete load picks one of its `choices`: the least and the most power in each slot."""

    def __init__(self, table):
        horizon = table["horizon"]
        appliances = [load for load in table["load"] if load["kind"] == "appliance"]
        others = [load for load in table["load"] if load["kind"] != "appliance"]
        super().__init__(table | {"load": others})
        self.choices = {}
        for load in appliances:
            runs = _runs(load, horizon)
            self.choices[load["name"]] = [(run, run) for run in runs]
            zero = np.zeros(horizon["slots"])
            none = np.diag(zero)
            most = np.max(runs, axis=0)
            self.loads[load["name"]] = Physics(zero, most, zero, none, none, zero, zero, zero)
        for load in others:
            most = self.loads[load["name"]].most_drawn
            self.choices[load["name"]] = [(0 * most, most)]
            if load.get("power_min_kw"):
                self.choices[load["name"]] = [
                    (on * load["power_min_kw"], on * most) for on in _patterns(load, horizon)
                ]

    def violation(self, name, power_kw):
        return max(super().violation(name, power_kw), self.distance_from_whole(name, power_kw))

    def distance_from_whole(self, name, power_kw):
        drawn = (np.asarray(power_kw) - self.loads[name].base).clip(0)
        return min(np.max([least - drawn, drawn - most]) for least, most in self.choices[name])

    def optimum(self, names):
        """The variables are each load's (drawn, given, choices), and then the peak."""
        eye = np.eye(len(self._price))
        own, totals, low, high, most, whole = [], [], [], [], [], []
        for name in names:
            load = self.loads[name]
            least_kw, most_kw = np.transpose(self.choices[name], (1, 2, 0))
            count = least_kw.shape[1]
            rows = [
                [load.up, -load.down, 0 * least_kw],
                [eye, 0 * eye, -least_kw],
                [-eye, 0 * eye, most_kw],
                [np.zeros((1, 2 * len(eye))), np.ones((1, count))],
            ]
            own.append(np.block(rows))
            low += [*load.low - load.idle, *np.zeros(2 * len(eye)), 1]
            high += [*load.high - load.idle, *np.full(2 * len(eye), np.inf), 1]
            totals.append(np.hstack([eye, -eye, 0 * least_kw]))
            most += [*load.most_drawn, *load.most_given, *np.ones(count)]
            whole += [0] * 2 * len(eye) + [1] * count
        base = sum(self.loads[name].base for name in names)
        total = np.hstack(totals)
        solve = partial(
            milp,
            [*self._price @ total, self._charge],
            constraints=[
                LinearConstraint(np.pad(block_diag(*own), ((0, 0), (0, 1))), low, high),
                LinearConstraint(np.c_[total, -np.ones(len(eye))], ub=-base),
                LinearConstraint(np.c_[total, np.zeros(len(eye))], ub=self.limit_kw - base),
            ],
            bounds=Bounds([0] * len(most) + [self._billed_kw], [*most, np.inf]),
            integrality=[*whole, 0],
        )
        answer = solve(options={"mip_rel_gap": 0})
        if answer.status == 4:  # HiGHS's presolve fails on a few of these.
            answer = solve(options={"mip_rel_gap": 0, "presolve": False})
        assert answer.status in (0, 2), answer.message
        return answer.fun + self._price @ base if answer.success else np.inf


def _runs(load, horizon):
    by_minute = [stage["kw"] for stage in load["cycle"] for _ in range(stage["minutes"])]
    slot_minutes = horizon["slot_minutes"]
    day = horizon["slots"] * slot_minutes
    opens, closes = (
        (load[key] - horizon["start"]) / timedelta(minutes=1) for key in ("earliest", "finish_by")
    )
    return [
        np.pad(by_minute, (start, day - start - len(by_minute))).reshape(-1, slot_minutes).mean(1)
        for start in range(0, day, slot_minutes)
        if opens <= start <= min(closes, day) - len(by_minute)
    ]


def _patterns(load, horizon):
    """The last stretch may be cut short by the horizon, and a first rest has begun before it."""
    minutes = {1: load.get("min_run_minutes", 0), 0: load.get("min_rest_minutes", 0)}
    for pattern in itertools.product([0, 1], repeat=horizon["slots"]):
        stretches = [(on, len([*slots])) for on, slots in itertools.groupby(pattern)]
        ended = stretches[1 - pattern[0] : -1]
        if all(slots * horizon["slot_minutes"] >= minutes[on] for on, slots in ended):
            yield np.array(pattern)
