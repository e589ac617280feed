"""A series whose values come from a feed."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from peakmesh_agent.timeseries.changing import ChangingSeries
from peakmesh_agent.timeseries.feeds.source import Source
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_protocol.types import Vector


@dataclass(frozen=True, eq=False, kw_only=True)
class FedSeries(ChangingSeries):
    source: Source

    is_fed = True

    def in_handshake(self, horizon: Horizon) -> tuple[str, Vector]:
        """What was read, as what is worked out from it may differ in a last digit between hosts."""
        known = self.known.for_window(horizon.start_utc.timestamp())
        rows = np.ravel(known.rows() if known else [])
        settings = [self.factor, self.offset, self.estimate is None, self.estimate or 0]
        return f"feed {self.source.identity}, ", np.r_[settings, rows]

    def to_live_table(self) -> Any:
        return self.source.to_table()


def fed_among(changing: Iterable[tuple[str, ChangingSeries]]) -> list[FedSeries]:
    return [series for _, series in changing if isinstance(series, FedSeries)]
