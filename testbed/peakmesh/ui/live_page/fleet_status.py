"""What the observer knows. No I/O: status messages and the time go in."""

from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from peakmesh.ui.live_page.history import SeriesHistory
from peakmesh_agent.monitoring.status import Agreement, Outlook, SiteStatus, Status
from peakmesh_protocol.errors import PeerError
from peakmesh_protocol.types import Vector

LOST_S = 6  # Several messages, so that one late on a busy host is no alarm.
_NEGOTIATIONS_KEPT = 24
_READINGS_KEPT = 900


@dataclass
class ObservedAgent:
    status: Status | None = None
    outlook: Outlook | None = None
    heard_s: float = 0
    history: SeriesHistory = field(default_factory=SeriesHistory)

    def health(self, now_s: float) -> str:
        if self.status is None:
            return "unseen"
        silent = now_s - self.heard_s >= LOST_S and self.status.phase != "finished"
        return "lost" if silent else self.status.phase


class FleetStatus:
    """The observer's picture of a fleet: each agent's last status, and its recent power.

    The server calls `receive` for each status message and `update` on a timer, and `view` turns
    the result into what the page draws. The observer only listens: no agent depends on it, and
    what it knows of a load is what that load's agent chose to report.
    """

    def __init__(self, names: Iterable[str]) -> None:
        self.agents = {name: ObservedAgent() for name in names}
        self.unobserved = SeriesHistory()  # Loads that are in the plan, but do not report.
        self.gaps: dict[int, tuple[tuple[int, float], ...]] = {}  # By run, the latest last.
        self.leader: ObservedAgent | None = None  # Of the fast loop.
        self.site_kw: deque[tuple[float, float]] = deque(maxlen=_READINGS_KEPT)

    def receive(self, name: str, status: Status, now_s: float) -> None:
        """Raises PeerError, and changes nothing, if the series do not fit together."""
        agent = self.agents[name]
        outlook = status.outlook or agent.outlook
        if outlook:
            series = _series(outlook)
            if status.outlook or agent.health(now_s) == "lost":  # Its future was forgotten.
                agent.history.write(outlook.start_s, outlook.slot_s, series)
        agent.status = status
        agent.outlook = outlook
        agent.heard_s = now_s
        if status.site:
            self.leader = agent
            self._extend_trail(status.site)
        if status.gaps:
            self.gaps[status.run] = status.gaps
            self.gaps = dict(list(self.gaps.items())[-_NEGOTIATIONS_KEPT:])

    def _extend_trail(self, site: SiteStatus) -> None:
        if self.site_kw and site.trail[-1][0] < self.site_kw[-1][0]:  # A clock was set back.
            self.site_kw.clear()
        last_s = self.site_kw[-1][0] if self.site_kw else -np.inf
        self.site_kw.extend(point for point in site.trail if point[0] > last_s)

    def present(self, now_s: float) -> list[ObservedAgent]:
        return [a for a in self.agents.values() if a.health(now_s) not in ("lost", "unseen")]

    def update(self, now_s: float) -> None:
        """Call this a few times in each slot."""
        for agent in self.agents.values():
            status = agent.status
            if status and status.now_s and agent.health(now_s) == "lost":
                agent.history.forget_after(status.now_s)  # Its setpoints have expired since.
        outlooks = [agent.outlook for agent in self.present(now_s) if agent.outlook]
        # While a new plan's reports are still coming in, some loads would count twice.
        if len({(o.start_s, o.slot_s, len(o.power_kw)) for o in outlooks}) == 1:
            rest_kw = _unobserved_kw(outlooks)
            self.unobserved.write(outlooks[0].start_s, outlooks[0].slot_s, {"power_kw": rest_kw})


def _series(outlook: Outlook) -> dict[str, Vector]:
    given = {
        "power_kw": outlook.power_kw,
        "uncontrolled_kw": outlook.uncontrolled_kw,
        "limit_kw": outlook.limit_kw,
        "peak_weight": outlook.peak_weight,
    }
    for key, state in outlook.states.items():
        given |= {f"{part} {key}": data for part, data in state}
    total = outlook.agreement.total_kw if outlook.agreement else None
    if any(data and len(data) != len(outlook.power_kw) for data in (*given.values(), total)):
        raise PeerError("malformed", "its series differ in length")
    return {key: np.frombuffer(data, "<f8") for key, data in given.items() if data}


def _unobserved_kw(outlooks: list[Outlook]) -> Vector:
    """In each part of the fleet, its total less the loads that we hear from."""
    parts: dict[Agreement, list[Vector]] = defaultdict(list)
    for outlook in outlooks:
        if outlook.agreement:
            parts[outlook.agreement].append(np.frombuffer(outlook.power_kw, "<f8"))
    rest_kw = np.zeros(len(outlooks[0].power_kw) // 8)
    for agreement, powers_kw in parts.items():
        if agreement.total_kw and agreement.members > len(powers_kw):
            rest_kw += np.frombuffer(agreement.total_kw, "<f8") - np.sum(powers_kw, axis=0)
    return rest_kw
