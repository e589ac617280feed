"""Tells the operator when a live agent plans on estimates, for want of a feed's values."""

import logging
from typing import TYPE_CHECKING

from peakmesh_agent.timeseries.horizon import Horizon

if TYPE_CHECKING:
    from peakmesh_agent.timeseries.changing import ChangingSeries


class Estimates:
    def __init__(self, changing: list[tuple[str, "ChangingSeries"]], log: logging.Logger) -> None:
        self.in_use: set[str] = set()  # The series that the latest plan's first slot estimates.
        self._changing = changing
        self._log = log
        self._window: Horizon | None = None

    def note_plan(self, window: Horizon) -> None:
        self._window = window
        for place, series in self._changing:
            is_known = series.is_known_at(window)
            if is_known and place in self.in_use:
                self.in_use.remove(place)
                self._log.info("%s is known again", place)
            elif not is_known and place not in self.in_use:
                self.in_use.add(place)
                self._log.warning("%s: %s", place, series.doubt(window))

    def warnings(self) -> list[str]:
        """Also of what is estimated only later in the latest plan, and of fetches that fail."""
        found = []
        for place, series in self._changing:
            doubt = series.doubt(self._window) if self._window else series.known.problem
            if doubt:
                found.append(f"{place}: {doubt}")
        return found
