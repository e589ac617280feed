"""Seeded sites in closed loop, under failures: PYTHONPATH=tests python -m support.holding_campaign

A run fails if any limit is exceeded for more than 30 s. Seconds in which the uncontrolled load and
the agreed fallbacks alone exceed it do not count, but only while something has failed.
"""

import argparse
import contextlib
import sys
import time
from collections import Counter

import numpy as np

from support.fleets import battery, car, fleet, room
from support.virtual_devices import Battery, Charger, Heater
from support.virtual_site import METER, ZERO_S, VirtualSite

LONGEST_OVER_S = 30
LASTS_S = 480
FAILURES = (
    "none",
    "silent meter",
    "frozen meter",
    "dead meter agent",
    "dead agent",
    "partition",
    "dead broker",
    "restart of everything",
)
OVER = f"over a limit for more than {LONGEST_OVER_S} s"
EXCUSED = "over for longer, as the uncontrolled load and the fallbacks alone exceeded the limit"


def draw_load(dice, name, supplies):
    """Its table and its device."""
    supply = supplies[dice.integers(len(supplies))]
    habits = {
        "late_s": dice.uniform(1, 6),
        "report_s": int(dice.choice([2, 5, 10])),
        "reports_power": dice.random() < 0.8,
    }
    kind = dice.choice(["car", "car", "car", "relay", "heat pump", "battery"])
    if kind == "battery":
        stored_kwh = dice.uniform(0, 8)
        table = battery(name, initial_kwh=stored_kwh)
        return table | supply, Battery(max_kw=4, stored_kwh=stored_kwh, **habits)
    if kind != "car":
        initial_c = dice.uniform(19.5, 20.5)
        device = {"relay": True, "min_run_s": 120, "min_rest_s": 60} if kind == "relay" else {}
        table = room(name, initial_c=initial_c, device=device)
        heater = Heater(max_kw=3, temperature_c=initial_c, relay=bool(device), **habits)
        return table | supply, heater
    phases = [int(dice.integers(1, 4))] if dice.random() < 0.5 else [1, 2, 3]
    max_kw = 3.68 * len(phases)
    min_kw = 1.38 * len(phases) if dice.random() < 0.7 else 0
    device = {"min_power_kw": min_kw, "min_run_s": 60, "min_rest_s": 30}
    table = car(name, power_max_kw=max_kw, energy_kwh=0, phases=phases, device=device)
    arrival_s = ZERO_S + max(dice.uniform(-300, 300), 0)
    stay_s = dice.uniform(200, 3000)
    charger = Charger(
        max_kw=max_kw,
        min_kw=min_kw,
        arrival_s=arrival_s,
        departure_s=arrival_s + stay_s,
        need_kwh=dice.uniform(0.4, 1.2) * max_kw * stay_s / 3600,
        takes=dice.choice([1, 0.95]),
        waking_s=dice.choice([0, 10, 40]),
        full_s=arrival_s + dice.uniform(0, 2000),
        **habits,
    )
    return table | supply, charger


def draw_rest(dice, most_kw):
    """A building's use in each second, with an oven or two. It may be exactly steady."""
    rest_kw = np.full(LASTS_S + 1, dice.uniform(0.1, 0.4) * most_kw)
    for _ in range(2):
        from_s = dice.integers(LASTS_S)
        rest_kw[from_s : from_s + dice.integers(20, 200)] += dice.uniform(0, 0.3) * most_kw
    if dice.random() < 0.7:
        rest_kw += dice.normal(0, 0.004 * most_kw, len(rest_kw))
    declared_kw = rest_kw.max() if dice.random() < 0.7 else 0
    return float(declared_kw), lambda time_s: float(rest_kw[abs(time_s)])


def draw_site(dice):
    limit_kw = dice.uniform(12, 35)
    meters, rests, circuits = [], {}, []

    def add_meter(table, most_kw):
        declared_kw, rests[table["name"]] = draw_rest(dice, most_kw)
        meters.append(table | {"power_kw": declared_kw})

    add_meter(METER, 0.6 * limit_kw)
    if dice.random() < 0.6:
        circuits = [
            {"name": "garage", "limit_a": dice.choice([16, 20, 25]).item()},
            {"name": "row", "parent": "garage", "limit_kw": dice.uniform(5, 12)},
        ]
        if dice.random() < 0.6:
            add_meter({"name": "sub", "kind": "meter", "circuit": "garage"}, 0.3 * limit_kw)
    supplies = [{}, *({"circuit": each["name"]} for each in circuits * 2)]
    loads = [draw_load(dice, f"load-{n}", supplies) for n in range(dice.integers(3, 7))]
    table = fleet(
        *meters,
        *(table for table, _ in loads),
        slot_minutes=5,
        tariff={"site_limit_kw": limit_kw, "demand_charge_per_kw": 1, "billed_peak_kw": limit_kw},
        live={"window_slots": 4},
        solver={"tolerance": 0.02, "max_rounds": 60},
        topology={"kind": str(dice.choice(["regular", "ring", "line"]))},
        circuit=circuits,
    )
    devices = {table["name"]: device for table, device in loads}
    meter_s = int(dice.choice([2, 5, 10]))
    return VirtualSite(table, devices, rests, meter_s=meter_s, delay_s=dice.uniform(0.001, 0.1))


def strike(site, failure, dice):
    """Returns what mends it."""
    names = site.fleet.names
    meter = str(dice.choice(list(site.rests)))
    if failure in ("silent meter", "frozen meter"):
        site.meter_faults[meter] = failure.split()[0]
        return site.meter_faults.clear
    if failure == "partition":
        site.agents.cut_off.update(dice.choice(names, dice.integers(1, len(names)), False).tolist())
        return site.agents.cut_off.clear
    if failure == "dead broker":
        site.set_broker(False)
        return lambda: site.set_broker(True)
    dead = {
        "none": [],
        "dead meter agent": [meter],
        "dead agent": [str(dice.choice(list(site.devices)))],
        "restart of everything": names,
    }[failure]
    for name in dead:
        site.kill(name)
    return lambda: [site.start(name) for name in dead]


class Referee:
    def __init__(self, site):
        self.site = site
        self.failing = False
        self.longest_s = 0
        self.longest_with_excuse_s = 0
        self._over_s = Counter()
        self._over_with_excuse_s = Counter()

    def __call__(self, time_s):
        site = self.site
        drawn_kw = {name: device.power_kw for name, device in site.devices.items()}
        fallback_kw = {n: (d.fallback_kw or 0) * self.failing for n, d in site.devices.items()}
        for limit, limit_kw in site.limits_kw.items():
            over = site.flow_kw(*limit, drawn_kw, time_s) > 1.01 * limit_kw
            excused = over and site.flow_kw(*limit, fallback_kw, time_s) > limit_kw
            self._over_with_excuse_s[limit] = over * (self._over_with_excuse_s[limit] + 1)
            self._over_s[limit] = over * (self._over_s[limit] + (not excused))
        self.longest_s = max(self.longest_s, *self._over_s.values())
        with_excuse_s = self._over_with_excuse_s.values()
        self.longest_with_excuse_s = max(self.longest_with_excuse_s, *with_excuse_s)


def run(seed, watch=None):
    """The failure that struck, and the referee."""
    dice = np.random.default_rng(seed)
    site = draw_site(dice)
    site.on_step = [referee := Referee(site), *([watch(site)] if watch else [])]
    failure = FAILURES[seed % len(FAILURES)]
    site.run(dice.integers(30, 250))
    mend = strike(site, failure, dice)
    referee.failing = failure != "none"
    site.run(min(site.time_s + dice.choice([3, 15, 60, 150, LASTS_S]), LASTS_S))
    mend()
    referee.failing = False
    site.run(LASTS_S)
    return failure, referee


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    counts, longest_s = Counter({OVER: 0, EXCUSED: 0}), []
    with contextlib.suppress(KeyboardInterrupt):  # The figures so far are still worth having.
        for seed in range(options.first_seed, options.first_seed + options.runs):
            failure, referee = run(seed)
            longest_s.append(referee.longest_s)
            counts["with circuits"] += bool(referee.site.fleet.shared.circuits)
            if referee.longest_s > LONGEST_OVER_S:
                counts[OVER] += 1
                print(f"seed {seed}, {failure}: {referee.longest_s} s over", flush=True)
            elif referee.longest_with_excuse_s > LONGEST_OVER_S:
                counts[EXCUSED] += 1
    for what, count in {"runs": len(longest_s), **counts}.items():
        print(f"{count:>6}  {what}")
    median_s, nearly_all_s, most_s = np.percentile(longest_s, [50, 95, 100])
    print(
        f"A run's longest excess: median {median_s:g} s, 95 % {nearly_all_s:g} s, most {most_s:g} s"
    )
    print(f"{time.process_time():>6.0f}  seconds of processor time")
    return int(counts[OVER] > 0)


if __name__ == "__main__":
    sys.exit(main())
