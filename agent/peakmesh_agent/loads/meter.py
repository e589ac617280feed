"""The site's meter, which stands for everything behind it that no agent controls."""

from pydantic import Field

from peakmesh_agent.loads.base import Positive
from peakmesh_agent.loads.fixed import Fixed
from peakmesh_agent.timeseries.series import Power, Series


class Meter(Fixed):
    """Live, it tracks the billed peak and forecasts from its history. Otherwise it is `fixed`."""

    power_kw: Power = Field(Series.constant(0), description="The forecast until it has a history")
    max_kw: Positive = Field(1000, description="Readings beyond this, either way, are absurd")
