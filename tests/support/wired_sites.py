"""Random wirings and tariffs, and their optimum by a linear programme with none of the product's
code. The top days are found by trying every set of days, which the product does not do."""

from itertools import combinations

import numpy as np
from scipy.optimize import linprog

from support.fleets import START, random_fleet
from support.oracle import Physics, physics

SLOTS = 12  # Of an hour, so midnight is in the middle.


def wired_fleet(seed, count=6):
    """Each limit leaves a little room above one plan, so all can be met and many bind."""
    dice = np.random.default_rng([seed, 1])
    table = random_fleet(seed, count, SLOTS)
    sun_kw = dice.uniform(-3, 8, SLOTS).clip(0).tolist()
    table["load"].append({"name": "roof", "kind": "solar", "power_max_kw": sun_kw})
    names = ["a", "b", "c"][: dice.integers(1, 4)]
    table["circuit"] = [{"name": name} for name in names]
    for at, circuit in enumerate(table["circuit"]):
        if at and dice.random() < 0.6:
            circuit["parent"] = names[dice.integers(at)]
    for load in table["load"]:
        load["phases"] = sorted(dice.permutation([1, 2, 3])[: dice.integers(1, 4)].tolist())
        if dice.random() < 0.8:
            load["circuit"] = names[dice.integers(len(names))]
    table["tariff"] = {"demand_charge_per_kw": 1}
    _, powers = Site(table).solve()
    for circuit in table["circuit"]:
        room = dice.uniform(1.02, 1.3)
        if dice.random() < 0.5:
            most_kw = np.abs(shares(table, circuit["name"]) @ powers).max()
            circuit["limit_kw"] = room * most_kw + 0.1
        else:
            phases = [shares(table, circuit["name"], phase) for phase in (1, 2, 3)]
            circuit["limit_a"] = (room * np.abs(phases @ powers).max() + 0.1) / 0.23
    table["tariff"] = _tariff(dice, powers.sum(axis=0))
    if dice.random() < 0.15:
        del table["tariff"]
    return table


def _tariff(dice, total_kw):
    price = dice.uniform(0.1, 0.4, SLOTS)
    tariff = {"price_per_kwh": price.tolist(), "demand": []}
    optional = {
        "export_price_per_kwh": (price * dice.uniform(0, 1, SLOTS)).tolist(),
        "export_limit_kw": max(-total_kw.min(), 0) + dice.uniform(0.1, 1),
        "site_limit_kw": max(total_kw.max(), 0) + dice.uniform(0.2, 3),
        "demand_charge_per_kw": dice.uniform(0, 1),
    }
    tariff |= {key: value for key, value in optional.items() if dice.random() < 0.5}
    for _ in range(dice.integers(3)):
        charge = {
            "per_kw": dice.uniform(0.1, 4),
            "weight": dice.choice([0, 0.5, 1, 1], SLOTS).tolist(),
            "minutes": int(dice.choice([60, 120, 240])),
            "top_days": int(dice.integers(1, 4)),
            "billed_kw": float(dice.choice([0, dice.uniform(0, 6)])),
            "earlier_peaks_kw": dice.uniform(0, 8, dice.integers(4)).tolist(),
        }
        tariff["demand"].append(charge)
    return tariff


def shares(table, circuit, phase=None):
    """Of each load's power, in a circuit or in one of its phases."""
    parents = {each["name"]: each.get("parent") for each in table["circuit"]}
    found = []
    for load in table["load"]:
        above = load.get("circuit")
        while above not in (None, circuit):
            above = parents[above]
        phases = load.get("phases", [1, 2, 3])
        found.append((above == circuit) * (phases.count(phase) / len(phases) if phase else 1))
    return np.array(found, float)


class Site:
    """For hourly slots from START, in UTC."""

    def __init__(self, table):
        self._table = table
        self._slots = table["horizon"]["slots"]
        self._tariff = table.get("tariff", {"demand_charge_per_kw": 1, "billed_peak_kw": -1e9})
        self.loads = [self._physics(load) for load in table["load"]]
        flat = np.ones(self._slots)
        self._buy = flat * self._tariff.get("price_per_kwh", 0)
        self._sell = flat * self._tariff.get("export_price_per_kwh", self._buy)

    def _physics(self, load):
        if load["kind"] != "solar":
            return physics(load, self._table["horizon"])
        zero = np.zeros(self._slots)
        none = np.diag(zero)
        return Physics(zero, zero, zero + load["power_max_kw"], none, none, zero, zero, zero)

    def limits(self):
        """Each load's share, and the most that they may add up to."""
        everyone = np.ones(len(self.loads))
        yield everyone, self._tariff.get("site_limit_kw", 1e6)
        yield -everyone, self._tariff.get("export_limit_kw", 1e6)
        for circuit in self._table.get("circuit", []):
            for sign in (1, -1):
                yield sign * shares(self._table, circuit["name"]), circuit.get("limit_kw", 1e6)
                for phase in (1, 2, 3) if "limit_a" in circuit else ():
                    share = shares(self._table, circuit["name"], phase)
                    yield sign * share, 0.23 * circuit["limit_a"]

    def charges(self):
        """The price, the floor, k, and each day's peak as the greatest of some (row, constant)."""
        plain = {
            "per_kw": self._tariff.get("demand_charge_per_kw", 0),
            "billed_kw": self._tariff.get("billed_peak_kw", 0),
        }
        hours = START.hour + np.arange(self._slots)
        for charge in [plain, *self._tariff.get("demand", [])]:
            length = charge.get("minutes", 60) // 60
            top_days = charge.get("top_days", 1)
            days = {}
            for first in np.unique(hours // length) * length:
                row = (hours // length * length == first) * charge.get("weight", 1) / length
                days.setdefault(first // 24, []).append((row, 0))
            known_kw = [*charge.get("earlier_peaks_kw", []), *[0] * top_days * (top_days > 1)]
            known = [[(0 * hours, kw)] for kw in known_kw]
            yield charge["per_kw"], charge.get("billed_kw", 0), top_days, [*days.values(), *known]

    def bill(self, total_kw):
        cost = self._buy @ total_kw.clip(0) + self._sell @ total_kw.clip(max=0)
        for per_kw, floor_kw, top_days, days in self.charges():
            peaks_kw = sorted(max(row @ total_kw + kw for row, kw in day) for day in days)
            cost += per_kw * max(np.mean(peaks_kw[-top_days:]), floor_kw)
        return cost

    def solve(self):
        """The least bill, and each load's power."""
        width = 2 * self._slots * len(self.loads) + self._slots + 60
        unused = iter(np.eye(width))
        bounds = []

        def variables(lows, highs):
            bounds.extend(zip(lows, highs, strict=True))
            return np.array([next(unused) for _ in lows])

        zero = np.zeros(self._slots)
        at_most = []
        powers = []
        for load in self.loads:
            drawn = variables(zero, load.most_drawn)
            given = variables(zero, load.most_given)
            level = load.up @ drawn - load.down @ given
            at_most += [(level, load.high - load.idle), (-level, load.idle - load.low)]
            powers.append(drawn - given)
        powers = np.array(powers)
        bases = np.array([load.base for load in self.loads])
        total = powers.sum(axis=0)
        base = bases.sum(axis=0)
        for share, most_kw in self.limits():
            at_most.append((np.tensordot(share, powers, 1), most_kw - share @ bases))
        paid = variables(zero - np.inf, zero + np.inf)
        at_most += [(p[:, None] * total - paid, -p * base) for p in (self._buy, self._sell)]
        cost = paid.sum(axis=0)
        for per_kw, floor_kw, top_days, days in self.charges():
            [billed] = variables([floor_kw], [np.inf])
            peaks = variables([-np.inf] * len(days), [np.inf] * len(days))
            for peak, day in zip(peaks, days, strict=True):
                at_most += [([row @ total - peak], [-kw - row @ base]) for row, kw in day]
            for chosen in combinations(peaks, top_days):
                at_most.append(([np.mean(chosen, axis=0) - billed], [0]))
            cost = cost + per_kw * billed
        rows, most = zip(*at_most, strict=True)
        bounds += [(0, 0)] * (width - len(bounds))
        answer = linprog(cost, np.vstack(rows), np.concatenate(most), bounds=bounds)
        assert answer.success, answer.message
        return answer.fun, powers @ answer.x + bases
