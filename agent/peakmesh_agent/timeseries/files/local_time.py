"""From the time on a wall clock to the instant, or the two instants, that it stands for."""

from dataclasses import dataclass
from datetime import datetime, timedelta, timezone, tzinfo

import numpy as np
from numpy.typing import NDArray

from peakmesh_agent.timeseries.files.dates import DAY_S
from peakmesh_agent.timeseries.phrases import utc_datetime
from peakmesh_agent.timeseries.resampling import Indices
from peakmesh_protocol.types import Vector


@dataclass(frozen=True)
class Instants:
    """Seconds since 1970 for each row, or NaN if it has no time."""

    wall: Vector  # As if the wall clock showed UTC.
    early: Vector
    repeat_s: NDArray[np.float32]  # How much later the clocks show it again; mostly 0.
    skipped: NDArray[np.bool_]  # The clocks jump over it, so it has the offset from before.

    def take(self, rows: Indices) -> "Instants":
        return Instants(self.wall[rows], self.early[rows], self.repeat_s[rows], self.skipped[rows])

    def after(self, starts: Vector) -> Vector:
        """Of two instants, the later is meant if the earlier is not after its start."""
        return np.where(self.early <= starts, self.early + self.repeat_s, self.early)

    def fix(self, rows: NDArray[np.bool_], instants: Vector) -> None:
        """For rows that leave no doubt, such as those with an offset."""
        np.copyto(self.early, instants, where=rows)
        self.repeat_s[rows] = 0
        self.skipped[rows] = False


def localize(wall: Vector, zone: tzinfo) -> Instants:
    day_of_row = np.nan_to_num(wall // DAY_S, copy=False)
    days = np.unique(day_of_row)
    offsets_s = np.array([_steady_offset_s(day, zone) for day in days])
    early = wall - offsets_s[np.searchsorted(days, day_of_row)]
    repeat_s = np.zeros(len(wall), np.float32)
    skipped = np.zeros(len(wall), np.bool_)
    for row in np.flatnonzero(np.isnan(early) & ~np.isnan(wall)):
        local = utc_datetime(wall[row]).replace(tzinfo=zone)
        before = local.timestamp()
        after = local.replace(fold=1).timestamp()
        early[row] = before
        repeat_s[row] = max(after - before, 0)
        skipped[row] = after < before
    return Instants(wall, early, repeat_s, skipped)


def fixed_zone(hours: float) -> tzinfo | None:
    """None if no place on earth has that offset."""
    if -12 <= hours <= 14 and hours % 0.25 == 0:
        return timezone(timedelta(hours=hours))
    return None


def seasonal_offsets_s(zone: tzinfo) -> set[float]:
    """One offset from UTC, or two where there is summer time."""
    offsets = (datetime(2025, month, 1, tzinfo=zone).utcoffset() for month in (1, 7))
    return {offset.total_seconds() for offset in offsets if offset is not None}


def _steady_offset_s(day: float, zone: tzinfo) -> float:
    """The day's offset from UTC, or NaN if the clocks change around then."""
    walls = ((day - 1) * DAY_S, (day + 2) * DAY_S)
    first, last = (wall - utc_datetime(wall).replace(tzinfo=zone).timestamp() for wall in walls)
    return first if first == last else np.nan
