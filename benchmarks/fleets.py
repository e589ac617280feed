"""Seeded synthetic fleets, in the shape of a fleet file. Every load can meet its limits."""

import math
from datetime import datetime, timedelta
from typing import Any

import numpy as np

Table = dict[str, Any]

START = datetime(2026, 1, 14, 12)
MIXES = {
    "street": ["house", "heat_pump", "water_heater", "car", "house", "heat_pump", "battery"],
    "flats": ["house", "water_heater", "house", "heat_pump"],
    "car park": ["car"],
    "heating": ["heat_pump"],
}
_KINDS = MIXES | {"houses": ["house"]}  # Nothing to plan, until appliances are added.
GRAPHS = ["regular", "ring", "star", "erdos-renyi"]


def generate(
    count: int,
    *,
    seed: int = 0,
    mix: str = "street",
    graph: str = "regular",
    slots: int = 96,
    slot_minutes: int = 15,
    tariff: bool = False,
) -> Table:
    rng = np.random.default_rng(seed)
    hour = (START.hour + np.arange(slots) * slot_minutes / 60) % 24
    ambient_c = rng.uniform(-4, 8) + 5 * np.cos((hour - 15) * np.pi / 12)

    def bump(at: float, width: float) -> Any:
        return np.exp(-(((hour - at) / width) ** 2))

    def draw(kind: str) -> Table:
        if kind == "house":
            use = 0.3 + 2 * bump(rng.normal(19, 1), 2) + bump(rng.normal(7, 1), 1)
            solar = 3 * bump(12.5, 2.5) if rng.random() < 0.3 else 0
            power_kw = use * rng.lognormal(0, 0.35, slots) - solar
            return {"kind": "fixed", "power_kw": power_kw.round(3).tolist()}
        if kind == "heat_pump":
            return {
                "kind": "thermal",
                "power_max_kw": rng.uniform(3.5, 5),
                "cop": rng.uniform(2.7, 3.6),
                "resistance_c_per_kw": rng.uniform(3.8, 7),
                "capacity_kwh_per_c": rng.uniform(2, 7),
                "initial_c": rng.uniform(20, 21.5),
                "min_c": 19.5,
                "max_c": 23,
                "ambient_c": ambient_c.round(2).tolist(),
            }
        if kind == "water_heater":
            litres_per_h = 30 * bump(rng.normal(7, 1), 1) + 25 * bump(rng.normal(20, 1), 1.5)
            return {
                "kind": "water_heater",
                "volume_l": rng.uniform(150, 300),
                "power_kw": 3,
                "standing_loss_kwh_per_day": 1.6,
                "initial_c": rng.uniform(51, 58),
                "min_c": 48,
                "max_c": 62,
                "draw_l": (litres_per_h * slot_minutes / 60).round(2).tolist(),
            }
        if kind == "battery":
            capacity_kwh = rng.uniform(6, 14)
            return {
                "kind": "battery",
                "capacity_kwh": capacity_kwh,
                "initial_kwh": capacity_kwh / 2,
                "charge_max_kw": 5,
                "discharge_max_kw": 5,
                "efficiency": 0.95,
            }
        arrival_h = rng.uniform(1, 9)
        stay_h = rng.uniform(4, 14)
        return {
            "kind": "ev",
            "power_max_kw": float(rng.choice([3.7, 7.4, 11])),
            "arrival": START + timedelta(hours=arrival_h),
            "departure": START + timedelta(hours=arrival_h + stay_h),
            "energy_kwh": stay_h * rng.uniform(0.5, 3),
        }

    kinds = _KINDS[mix]
    loads = [draw(kinds[at % len(kinds)]) | {"name": f"load-{at:05}"} for at in range(count)]
    topology: Table = {"kind": graph, "seed": seed}
    if graph == "erdos-renyi":
        topology["probability"] = min(1.0, 1.5 * math.log(count) / count)
    horizon = {"start": START, "slot_minutes": slot_minutes, "slots": slots}
    table: Table = {"horizon": horizon, "topology": topology, "load": loads}
    if tariff:
        prices = {"daily": {"07:00": 0.24, "16:00": 0.42, "21:00": 0.24, "23:00": 0.12}}
        table["tariff"] = {"price_per_kwh": prices, "demand_charge_per_kw": 2}
    return table


def variety(first_seed: int, sizes: tuple[int, ...]) -> dict[str, Table]:
    """Every mix on every graph at every size; one in four has a tariff."""
    cases = [(mix, graph, count) for count in sizes for mix in MIXES for graph in GRAPHS]
    tables = {}
    for number, (mix, graph, count) in enumerate(cases):
        tariff = number % 4 == number // 4 % 4
        title = f"{count} {mix}, {graph}" + (", tariff" if tariff else "")
        tables[title] = generate(
            count, seed=first_seed + number, mix=mix, graph=graph, tariff=tariff
        )
    return tables
