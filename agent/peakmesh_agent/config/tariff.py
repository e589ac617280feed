"""`[tariff]`: what the site pays, and the limit of its connection."""

from pydantic import Field

from peakmesh_agent.timeseries.series import LARGEST, Power, Price, Series, Weight
from peakmesh_protocol.types import Strict


class Tariff(Strict):
    """Σ price · total · Δ + demand charge · max(billed peak, max of weight · total)."""

    price_per_kwh: Price = Series.constant(0)
    demand_charge_per_kw: float = Field(0, ge=0, le=LARGEST)
    billed_peak_kw: float = Field(0, ge=0, le=LARGEST, description="The peak already paid for")
    peak_weight: Weight = Field(Series.constant(1), description="How much a slot's kW counts")
    site_limit_kw: Power | None = Field(None, description="The total stays at or under this")
