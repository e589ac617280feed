"""Seeded fleets with appliances and switched loads."""

from datetime import timedelta

import numpy as np

import peakmesh
from benchmarks.fleets import START, Table, generate
from peakmesh.results.central import central_total_kw

CYCLES = {  # (minutes, kW) of each stage.
    "washer": [(25, 2.0), (55, 0.25), (15, 0.5)],
    "dryer": [(90, 2.4)],
    "dishwasher": [(20, 1.8), (50, 0.1), (25, 1.8)],
    "pump": [(180, 1.2)],
}
# The mix of `generate` that each begins with, and the share of its loads that are appliances.
MIXES = {
    "street": ("street", 0.3),
    "laundry": ("houses", 0.75),
    "flats": ("flats", 0.4),
    "car park": ("car park", 0),
}
SITES = ["peak", "tariff", "circuits"]
_ROOM = 1.3  # A circuit's limit, over the least peak of its loads.


def with_cycles(count: int, *, seed: int, mix: str, site: str = "peak", slots: int = 48) -> Table:
    """A day. Cars take 6 A or more, and heat pumps run for 45 minutes at a third or more."""
    rng = np.random.default_rng([seed, 1])
    base, share = MIXES[mix]
    appliances = round(share * count)
    table = generate(
        count - appliances,
        seed=seed,
        mix=base,
        slots=slots,
        slot_minutes=24 * 60 // slots,
        tariff=site != "peak",
    )
    loads = table["load"]
    for load in loads:
        if load["kind"] == "ev":
            load["power_min_kw"] = 4.14 if load["power_max_kw"] == 11 else 1.38
        elif load["kind"] == "thermal":
            load["power_min_kw"] = load["power_max_kw"] / 3
            load["min_run_minutes"] = 45
            load["min_rest_minutes"] = int(rng.choice([0, 45]))
    for at in range(appliances):
        name, stages = list(CYCLES.items())[at % len(CYCLES)]
        size = rng.uniform(0.8, 1.2)
        earliest = START + timedelta(hours=rng.uniform(0, 8))
        loads.append(
            {
                "name": f"{name}-{at:03}",
                "kind": "appliance",
                "cycle": [{"minutes": minutes, "kw": kw * size} for minutes, kw in stages],
                "earliest": earliest,
                "finish_by": earliest + timedelta(hours=rng.uniform(5, 14)),
            }
        )
    if site == "circuits":
        _add_circuits(table)
    return table


def _add_circuits(table: Table) -> None:
    """Two feeders, each with a limit somewhat above the least peak of its own relaxed loads."""
    circuits = []
    for number, name in enumerate(["east", "west"]):
        loads = table["load"][number::2]
        total_kw = central_total_kw(
            peakmesh.load_fleet({"horizon": table["horizon"], "load": loads})
        )
        assert total_kw is not None
        circuits.append({"name": name, "limit_kw": round(_ROOM * float(total_kw.max()), 1)})
        for load in loads:
            load["circuit"] = name
    table["circuit"] = circuits
    table["tariff"]["demand_charge_per_kw"] = 0.2  # So that the limits bind in the cheap hours.


def variety(first_seed: int, sizes: tuple[int, ...]) -> dict[str, Table]:
    """Every mix on every kind of site at every size."""
    cases = [(count, mix, site) for count in sizes for mix in MIXES for site in SITES]
    return {
        f"{count} {mix}, {site}": with_cycles(count, seed=first_seed + number, mix=mix, site=site)
        for number, (count, mix, site) in enumerate(cases)
    }
