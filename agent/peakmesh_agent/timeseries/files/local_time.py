"""From the time on a wall clock to the instant, or the two instants, that it stands for."""

from datetime import tzinfo
from functools import lru_cache
from typing import NamedTuple

from peakmesh_agent.timeseries.files.dates import DAY_S
from peakmesh_agent.timeseries.phrases import utc_datetime


class Instant(NamedTuple):
    """Seconds since 1970. The two differ in the hour that the clocks repeat."""

    early: float
    late: float
    wall: float
    skipped: bool = False  # The clocks jump over it, so it is read with the offset from before.

    def after(self, start: float) -> float:
        return self.early if self.early > start else self.late


def localize(wall: float, zone: tzinfo) -> Instant:
    steady = _steady_offset_s(wall // DAY_S, zone)
    if steady is not None:
        return Instant(wall - steady, wall - steady, wall)
    local = utc_datetime(wall).replace(tzinfo=zone)
    before = local.timestamp()
    after = local.replace(fold=1).timestamp()
    return Instant(before, max(before, after), wall, skipped=after < before)


@lru_cache(maxsize=1024)
def _steady_offset_s(day: float, zone: tzinfo) -> float | None:
    """The day's offset from UTC, unless the clocks change around then."""
    walls = ((day - 1) * DAY_S, (day + 2) * DAY_S)
    first, last = (wall - utc_datetime(wall).replace(tzinfo=zone).timestamp() for wall in walls)
    return first if first == last else None
