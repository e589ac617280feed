"""The root's view of the site's meters, and of what they see that no agent controls."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime

from peakmesh_agent.config.wiring import PHASES, Limit, Wiring
from peakmesh_agent.control.regulation.branches import Branch
from peakmesh_agent.control.regulation.curves import add_draws
from peakmesh_agent.control.regulation.meter_watch import MeterWatch
from peakmesh_agent.control.regulation.timing import Timing
from peakmesh_agent.control.state import KnownMeter, RegulationState
from peakmesh_protocol.wave_messages import BranchBid, Draw, MeterReport

_PEAK_DAYS = 28  # For this long, what the building once drew keeps the fallbacks low.
_PEAK_STEP_KW = 0.1


class MeteringPoint:
    """One of a meter's powers: its total, or that of one phase."""

    def __init__(
        self, meter: Branch, phase: int | None, stored: RegulationState, timing: Timing
    ) -> None:
        self.meter = meter
        self.phase = phase
        self.watch = MeterWatch(timing)
        self.draw = Draw()  # Of the members behind it, in this wave.
        self.declared_kw = 0.0  # The most that the configs say that the rest takes.
        self.has_news = False  # Whether this wave has brought a reading to believe.
        self._name = (meter.circuit or "the site") + (f" L{phase}" if phase else "")
        self._stored = stored
        self._number: int | None = None

    @property
    def worst_rest_kw(self) -> float:
        return max([self.declared_kw, *self._stored.rest_peaks_kw.get(self._name, {}).values()])

    @property
    def likely_rest_kw(self) -> float:
        return (self.watch.power_kw or 0) - self.draw.likely_kw

    def read(self, report: MeterReport, now_s: float) -> None:
        power_kw = report.power_kw
        if self.phase:
            power_kw = report.phases_kw[self.phase - 1] if report.phases_kw else None
        if power_kw is not None and report.number != self._number:
            self._number = report.number
            self.watch.read(power_kw, now_s - report.age_s)

    def note_peak(self, absent_kw: float, now_s: float) -> None:
        if not self.has_news or self.watch.sustained_rest_kw is None:
            return
        steps = math.ceil((self.watch.sustained_rest_kw - absent_kw) / _PEAK_STEP_KW - 0.05)
        rest_kw = round(steps * _PEAK_STEP_KW, 6)
        today = datetime.fromtimestamp(now_s, UTC).date()
        peaks = self._stored.rest_peaks_kw.setdefault(self._name, {})
        peaks[today] = max(peaks.get(today, rest_kw), rest_kw)
        for day in sorted(peaks)[:-_PEAK_DAYS]:
            del peaks[day]


@dataclass(frozen=True)
class Rest:
    """What no agent controls behind a limit is Σ share · the rest at each of these points."""

    points: list[tuple[float, MeteringPoint]]
    sees_all: bool  # Whether the limit's own meter measures it, and so the absent members too.


class Metering:
    """The regulator calls `update` in each wave, and then asks for the `rest_behind` a limit."""

    def __init__(self, wiring: Wiring, stored: RegulationState, timing: Timing) -> None:
        self.reports: dict[Branch, MeterReport] = {}  # The last of each, if it has sent any.
        self._wiring = wiring
        self._stored = stored
        self._timing = timing
        self._points: dict[tuple[Branch, int | None], MeteringPoint] = {}
        self._meters: dict[Branch, KnownMeter] = {}

    def update(self, bids: Mapping[Branch, BranchBid], whole: bool, now_s: float) -> None:
        present = {
            branch: bid.meter for branch, bid in bids.items() if branch.is_meter and bid.meter
        }
        self._remember(present, whole)
        for meter, known in self._meters.items():
            for phase in (None, *PHASES) if known.per_phase else (None,):
                point = self.point(meter, phase)
                point.has_news = False
                point.draw = add_draws(
                    (branch.share_of(phase), bid.draw)
                    for branch, bid in bids.items()
                    if branch.is_behind(meter.circuit, self._wiring)
                )
                point.declared_kw = sum(
                    other.share_of(phase) * each.declared_peak_kw
                    for other, each in self._meters.items()
                    if other.is_behind(meter.circuit, self._wiring)
                )
                if meter in present:
                    point.read(present[meter], now_s)

    def points(self) -> Iterator[MeteringPoint]:
        return (point for (meter, _), point in self._points.items() if meter in self._meters)

    def point(self, meter: Branch, phase: int | None = None) -> MeteringPoint:
        if (meter, phase) not in self._points:
            self._points[meter, phase] = MeteringPoint(meter, phase, self._stored, self._timing)
        return self._points[meter, phase]

    def rest_behind(self, limit: Limit) -> Rest:
        points = []
        for meter in self.outermost(limit.circuit):
            if limit.phase and self._meters[meter].per_phase:
                points.append((1.0, self.point(meter, limit.phase)))
            elif meter.share_of(limit.phase):
                points.append((meter.share_of(limit.phase), self.point(meter)))
        own = [point for _, point in points if point.meter.circuit == limit.circuit]
        return Rest(points, sees_all=bool(own) and own[0].phase == limit.phase)

    def outermost(self, circuit: str | None, but: Branch | None = None) -> list[Branch]:
        """The meters at or behind a circuit that are behind no other of them."""
        behind = [m for m in self._meters if m != but and m.is_behind(circuit, self._wiring)]
        return [
            meter
            for meter in behind
            if not any(o != meter and meter.is_behind(o.circuit, self._wiring) for o in behind)
        ]

    def own_rest_kw(self, meter: Branch, now_s: float) -> float | None:
        """What this meter plans as its load: its rest, less that of the meters behind it."""
        inner = [self.point(each) for each in self.outermost(meter.circuit, but=meter)]
        point = self.point(meter)
        if not point.has_news or not all(each.watch.fresh(now_s) for each in inner):
            return None
        return point.likely_rest_kw - sum(each.likely_rest_kw for each in inner)

    def _remember(self, present: Mapping[Branch, MeterReport], whole: bool) -> None:
        """A meter whose agent is missing must not be taken for no meter, even after a restart."""
        self.reports |= present
        stored = self._stored.meters
        earlier = dict(stored)
        if whole:
            stored.clear()
        for meter, report in present.items():
            had_phases = meter.name in earlier and earlier[meter.name].per_phase
            stored[meter.name] = KnownMeter(
                declared_peak_kw=report.declared_peak_kw,
                per_phase=had_phases if report.power_kw is None else report.phases_kw is not None,
            )
        named = {Branch.named(name, self._wiring): known for name, known in stored.items()}
        self._meters = {meter: known for meter, known in named.items() if meter.is_meter}
