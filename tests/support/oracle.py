"""The physics and the central optimum of a `support.fleets` dict, with none of the product's code.

A load is its power limits and a level (°C, kWh) that is affine in what it draws and gives back.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import linprog


@dataclass
class Physics:
    """low <= idle + up @ drawn − down @ given <= high, and power = base + drawn − given."""

    base: np.ndarray
    most_drawn: np.ndarray
    most_given: np.ndarray
    up: np.ndarray
    down: np.ndarray
    idle: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def violation(self, power_kw):
        net = np.asarray(power_kw) - self.base
        drawn = net.clip(0)
        given = (-net).clip(0)
        level = self.idle + self.up @ drawn - self.down @ given
        excesses = (drawn - self.most_drawn, given - self.most_given)
        return np.max([*excesses, self.low - level, level - self.high])


def physics(load, horizon):
    slots = horizon["slots"]
    hours = horizon["slot_minutes"] / 60
    zero = np.zeros(slots)
    slot = np.arange(slots)
    so_far = np.tri(slots)
    if load["kind"] == "fixed":
        return Physics(zero + load["power_kw"], zero, zero, so_far, so_far, zero, zero, zero)
    if load["kind"] == "ev":
        first, last = (
            (load[key] - horizon["start"]).total_seconds() / 3600 / hours
            for key in ("arrival", "departure")
        )
        most = load["power_max_kw"] * ((last - slot).clip(0, 1) - (first - slot).clip(0, 1))
        wanted = zero + load["energy_kwh"]
        return Physics(
            zero, most, zero, hours * so_far, so_far, zero, wanted * (slot == slots - 1), wanted
        )
    if load["kind"] == "battery":
        efficiency = load["efficiency"]
        initial = load["initial_kwh"]
        return Physics(
            zero,
            zero + load["charge_max_kw"],
            zero + load["discharge_max_kw"],
            hours * efficiency * so_far,
            hours / efficiency * so_far,
            zero + initial,
            initial * (slot == slots - 1),
            zero + load["capacity_kwh"],
        )
    resistance = load["resistance_c_per_kw"]
    retention = np.exp(-hours / (resistance * load["capacity_kwh_per_c"]))
    echo = (1 - retention) * so_far * retention ** (slot[:, None] - slot)
    return Physics(
        zero,
        zero + load["power_max_kw"],
        zero,
        resistance * load["cop"] * echo,
        so_far,
        retention ** (slot + 1) * load["initial_c"] + echo @ (zero + load["ambient_c"]),
        zero + load["min_c"],
        zero + load["max_c"],
    )


class Oracle:
    def __init__(self, table):
        horizon = table["horizon"]
        self.tariff = table.get("tariff")
        self.loads = {load["name"]: physics(load, horizon) for load in table["load"]}
        tariff = self.tariff or {"demand_charge_per_kw": 1, "billed_peak_kw": -np.inf}
        flat = np.ones(horizon["slots"])
        self._price = flat * tariff.get("price_per_kwh", 0) * horizon["slot_minutes"] / 60
        self._charge = tariff.get("demand_charge_per_kw", 0)
        self._billed_kw = tariff.get("billed_peak_kw", 0)
        self.limit_kw = tariff.get("site_limit_kw", 1e9)

    def value(self, total_kw):
        """The bill, or with no tariff the peak."""
        return self._price @ total_kw + self._charge * max(*total_kw, self._billed_kw)

    def violation(self, name, power_kw):
        return self.loads[name].violation(power_kw)

    def optimum(self, names):
        """Infinite if these loads cannot keep the site limit."""
        loads = [self.loads[name] for name in names]
        eye = np.eye(len(self._price))
        base = sum(load.base for load in loads)
        total = np.hstack([eye, -eye] * len(loads))
        levels = block_diag(*(np.hstack([load.up, -load.down]) for load in loads))
        rows = np.vstack([total, total, levels, -levels])
        peak_column = -1.0 * (np.arange(len(rows)) < len(eye))
        rhs = [-base, self.limit_kw - base]
        rhs += [load.high - load.idle for load in loads] + [load.idle - load.low for load in loads]
        most = np.concatenate([(load.most_drawn, load.most_given) for load in loads], axis=None)
        answer = linprog(
            [*self._price @ total, self._charge],
            np.column_stack([rows, peak_column]),
            np.concatenate(rhs),
            bounds=[*((0, top) for top in most), (self._billed_kw, None)],
        )
        assert answer.status in (0, 2), answer.message
        return answer.fun + self._price @ base if answer.success else np.inf
