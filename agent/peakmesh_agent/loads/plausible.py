"""Keys of one load that fit each other only if one is in W or Wh.

The tests are on ratios, so a load that is simply large passes.
"""

from peakmesh_agent.loads.base import Load
from peakmesh_agent.timeseries.series import Series

_LEAST = 400  # Under this, a number is as likely to be meant as it stands.
# By kind: a key, the key that it is compared with, the highest believable ratio, the likely unit.
_RATIOS = {
    "ev": [("power_max_kw", "energy_kwh", 30, "W"), ("energy_kwh", "power_max_kw", 72, "Wh")],
    "charger": [
        ("power_max_kw", "energy_kwh", 30, "W"),
        ("energy_kwh", "power_max_kw", 72, "Wh"),
    ],
    "battery": [
        ("charge_max_kw", "capacity_kwh", 30, "W"),
        ("discharge_max_kw", "capacity_kwh", 30, "W"),
        ("capacity_kwh", "charge_max_kw", 200, "Wh"),
    ],
    "thermal": [("power_max_kw", "capacity_kwh_per_c", 150, "W")],
    "water_heater": [("power_kw", "volume_l", 1, "W")],
}


def doubt_units(load: Load) -> list[str]:
    def largest(key: str) -> float:
        value = getattr(load, key)
        return float(value.values.max() if isinstance(value, Series) else value)

    return [
        f"{key} is {largest(key):g} while {other} is {largest(other):g}: check the units, and "
        f"divide by 1000 if it is in {unit}"
        for key, other, ratio, unit in _RATIOS.get(load.kind, [])
        if largest(key) > max(ratio * largest(other), _LEAST) and largest(other)
    ]
