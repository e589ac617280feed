"""How small a connection would do? The same replay under several site limits."""

import math
from dataclasses import replace

from peakmesh.fleet.definition import Fleet
from peakmesh_agent.config.tariff import Tariff
from peakmesh_agent.timeseries.series import Series

USUAL_SHARES = (1, 0.9, 0.8, 0.7)  # Of the live peak, if the user names no limits.


def usual_limits_kw(peak_kw: float) -> list[float]:
    """Rounded up, to whole kW from 10 kW on."""
    step_kw = 1 if peak_kw >= 10 else 0.1
    steps = {max(math.ceil(peak_kw * share / step_kw - 1e-6), 1) for share in USUAL_SHARES}
    return [round(count * step_kw, 1) for count in sorted(steps, reverse=True)]


def with_site_limit(fleet: Fleet, limit_kw: float) -> Fleet:
    """In place of any that it has. With no tariff, the peak stays the bill."""
    tariff = fleet.shared.tariff or Tariff(demand_charge_per_kw=1)
    limited = tariff.model_copy(update={"site_limit_kw": Series.constant(limit_kw)})
    return replace(fleet, shared=replace(fleet.shared, tariff=limited))
