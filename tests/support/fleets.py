"""Small fleets as dicts, in the shape of a fleet file."""

from datetime import datetime, timedelta

import numpy as np
import tomli_w

START = datetime(2026, 1, 14, 18)


def fleet(*loads, slots=8, slot_minutes=60, **tables):
    horizon = {"start": START, "slot_minutes": slot_minutes, "slots": slots}
    return {"horizon": horizon, "load": list(loads), **tables}


def car(name="car", arrive_h=0, leave_h=8, **keys):
    return {
        "name": name,
        "kind": "ev",
        "power_max_kw": 7.4,
        "arrival": START + timedelta(hours=arrive_h),
        "departure": START + timedelta(hours=leave_h),
        "energy_kwh": 12,
    } | keys


def room(name="room", **keys):
    return {
        "name": name,
        "kind": "thermal",
        "power_max_kw": 3,
        "cop": 3,
        "resistance_c_per_kw": 5,
        "capacity_kwh_per_c": 2,
        "initial_c": 21,
        "min_c": 20,
        "max_c": 23,
        "ambient_c": 2,
    } | keys


def battery(name="battery", **keys):
    return {
        "name": name,
        "kind": "battery",
        "capacity_kwh": 10,
        "initial_kwh": 5,
        "charge_max_kw": 4,
        "discharge_max_kw": 4,
        "efficiency": 0.95,
    } | keys


def house(name="house", power_kw=1):
    return {"name": name, "kind": "fixed", "power_kw": power_kw}


def random_fleet(seed, count=6, slots=8, **tables):
    """Every load can meet its limits."""
    rng = np.random.default_rng(seed)

    def draw(name):
        match rng.integers(4):
            case 0:
                arrive_h = rng.uniform(0, slots / 2)
                hours = rng.uniform(1, slots / 2)
                power_kw = rng.uniform(3, 11)
                energy_kwh = rng.uniform(0.1, 0.8) * hours * power_kw
                return car(
                    name, arrive_h, arrive_h + hours, power_max_kw=power_kw, energy_kwh=energy_kwh
                )
            case 1:
                return room(
                    name,
                    power_max_kw=rng.uniform(3, 5),
                    resistance_c_per_kw=rng.uniform(4, 7),
                    capacity_kwh_per_c=rng.uniform(1, 5),
                    initial_c=rng.uniform(20, 22),
                    ambient_c=rng.uniform(-5, 10, slots).tolist(),
                )
            case 2:
                return battery(name, capacity_kwh=rng.uniform(6, 14), initial_kwh=rng.uniform(1, 5))
        return house(name, rng.uniform(-1, 4, slots).tolist())

    kind = ["regular", "ring", "line", "star", "complete"][rng.integers(5)]
    loads = [draw(f"load-{number}") for number in range(count)]
    return fleet(*loads, slots=slots, **{"topology": {"kind": kind, "seed": seed}} | tables)


def write(table, path):
    path.write_text(tomli_w.dumps(table), encoding="utf-8")
    return path
