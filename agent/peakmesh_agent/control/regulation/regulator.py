"""The root's side of the fast loop: from the meters and the summed bids to one grant."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from hashlib import sha256

from peakmesh_agent.config.wiring import Limit, Wiring
from peakmesh_agent.control.regulation import levels
from peakmesh_agent.control.regulation.allocation import Allocation, Ceiling, Floor
from peakmesh_agent.control.regulation.bill_guard import BillGuard
from peakmesh_agent.control.regulation.branches import Branch
from peakmesh_agent.control.regulation.curves import NOISE_KW, add_draws, served_kw
from peakmesh_agent.control.regulation.limit_guard import Absentees, LimitGuard
from peakmesh_agent.control.regulation.metering import Metering, MeteringPoint
from peakmesh_agent.control.regulation.timing import Timing
from peakmesh_agent.control.slot_plan import SlotPlan
from peakmesh_agent.control.state import FallbackAgreement, RegulationState
from peakmesh_protocol.types import Vector
from peakmesh_protocol.wave_messages import Bid, BranchGrant, Cause, Draw, Grant

_WORTH_A_WAVE_KW = 0.3


@dataclass(frozen=True)
class HeldLimit:
    """A limit as it stood in one wave."""

    limit: Limit
    weights: Mapping[str, float]  # Of the branches behind it.
    guard: LimitGuard
    import_kw: float  # Either is infinite if the limit does not bind that way.
    export_kw: float


@dataclass(frozen=True)
class WaveSummary:
    """What a wave showed of the need for a new plan."""

    whole: bool = False  # Whether every member bid.
    by_deadlines: bool = False  # And whether none of them needs a plan.
    unplanned_kw: float = 0  # The even rate that cars need which the plan has not met.
    causes: frozenset[Cause] = frozenset()  # For which any load was refused power.


class Regulator:
    """Finds how much the members may draw, and serves their bids up to that.

    It works only in the agent that leads the waves, whose fast loop calls `decide` at the end of
    each. Every limit of the wiring is a ceiling on the loads behind it, which binds all levels at
    every instant. The bill is one more ceiling, which binds only what can wait. A limit on export
    is a floor: to keep it, loads get more than they asked for, and at last the panels give less.
    """

    def __init__(
        self, own: Branch, wiring: Wiring, bill: BillGuard, stored: RegulationState, timing: Timing
    ) -> None:
        self.metering = Metering(wiring, stored, timing)
        self.held: list[HeldLimit] = []  # In the last wave.
        self.raises_wait = False  # Whether another wave would pass on power that is free now.
        self.last_wave = WaveSummary()
        self.bill = bill
        # Our own meter, if all of the site is behind it.
        self.site_meter = self.metering.point(own) if own.is_meter and not own.circuit else None
        self._own = own
        self._wiring = wiring
        self._stored = stored
        self._follow_at_once = not timing.response_s
        self._absent: dict[str, Absentees] = defaultdict(lambda: Absentees(timing))
        self._roster: tuple[Sequence[str], str] = (), ""  # The names, and their digest.

    def decide(
        self,
        total: Bid,
        due_kwh: Vector | None,
        plan: SlotPlan,
        roster: Sequence[str],
        now_s: float,
    ) -> Grant | None:
        """None if we cannot be sure that it is for us to decide."""
        whole = total.members >= len(roster)
        by_deadlines = whole and total.by_deadlines
        self.last_wave = WaveSummary(whole, by_deadlines)
        agreement = self._stored.agreement
        if agreement is not None and agreement.roster != self._digest(roster):
            agreement = None
        leads_by_right = self._own.is_meter and not self._own.circuit
        if not (leads_by_right or whole or agreement):
            return None  # One of those who are missing may go before us.
        branches = {name: Branch.named(name, self._wiring) for name in total.branches}
        self.metering.update({branches[n]: bid for n, bid in total.branches.items()}, whole, now_s)
        if whole and self._own.is_meter:
            covered = all(b.is_behind(self._own.circuit, self._wiring) for b in branches.values())
            self.site_meter = self.metering.point(self._own) if covered else None

        def absentees(name: str, draw: Draw) -> Absentees:
            agreed_kw = agreement.total_kw.get(name) if agreement else None
            self._absent[name].count(draw, total.members, len(roster), agreed_kw, now_s)
            return self._absent[name]

        everyone = add_draws((1, bid.draw) for bid in total.branches.values())
        absent = absentees("", everyone)
        self.held = []
        for limit in self._wiring.limits:
            weights = {name: each.weight(limit, self._wiring) for name, each in branches.items()}
            weights = {name: weight for name, weight in weights.items() if weight}
            draw = add_draws((weight, total.branches[n].draw) for n, weight in weights.items())
            rest = self.metering.rest_behind(limit)
            guard = LimitGuard(draw, rest, absentees(limit.name, draw), now_s)
            limit_kw = float(plan.limit_kw(limit)[0])
            import_kw = min(limit_kw, self._lowered_kw(limit)) if limit.on_import else math.inf
            export_kw = limit_kw if limit.on_export else math.inf
            self.held.append(HeldLimit(limit, weights, guard, import_kw, export_kw))
        for point in self.metering.points():
            self._assess(point, now_s)
        self.bill.measure(total, everyone, absent, self.metering, self.site_meter, plan, now_s)
        if by_deadlines:
            self.bill.aim_at_deadlines(due_kwh, plan, now_s)
        else:
            self.bill.aim_at_plans(total, plan)

        grant = self._serve(total, plan, now_s, set_fallbacks=whole or agreement is None)
        causes = frozenset(each.cause for each in grant.branches.values() if each.cause)
        self.last_wave = WaveSummary(whole, by_deadlines, everyone.unplanned_kw, causes)
        for name, branch in branches.items():
            rest_kw = self.metering.own_rest_kw(branch, now_s) if branch.is_meter else None
            if rest_kw is not None and (whole or self.metering.point(branch) is self.site_meter):
                update = {"rest_kw": rest_kw - self.bill.absent_kw}
                grant.branches[name] = grant.branches[name].model_copy(update=update)
        if whole:
            draws = {held.limit.name: held.guard.draw for held in self.held} | {"": everyone}
            self._stored.agreement = FallbackAgreement(
                roster=self._digest(roster),
                total_kw={name: round(draw.fallback_kw, 6) for name, draw in draws.items()},
            )
        return grant

    def _assess(self, point: MeteringPoint, now_s: float) -> None:
        users = [
            held for held in self.held if any(point is each for _, each in held.guard.rest.points)
        ]
        own = [held for held in users if held.guard.rest.sees_all]
        least_kw = -min((held.export_kw for held in own), default=math.inf)
        most_kw = min((held.import_kw for held in own), default=math.inf)
        imports = [held for held in [*own, *users] if held.limit.on_import]
        point.has_news = point.watch.assess(
            point.draw, (least_kw, most_kw), now_s, guards=bool(imports)
        )
        if imports:
            point.note_peak(self._absent[imports[0].limit.name].most_kw, now_s)

    def _lowered_kw(self, limit: Limit) -> float:
        told_kw = [
            report.limit_kw
            for meter, report in self.metering.reports.items()
            if meter.can_lower(limit) and report.limit_kw is not None
        ]
        return min(told_kw, default=math.inf)

    def _serve(self, total: Bid, plan: SlotPlan, now_s: float, *, set_fallbacks: bool) -> Grant:
        curves = {name: bid.now for name, bid in total.branches.items()}
        imports = [held for held in self.held if held.limit.on_import]
        exports = [held for held in self.held if held.limit.on_export]
        ceilings = [
            Ceiling(cause="limit", weights=held.weights, room_kw=held.guard.room_kw(held.import_kw))
            for held in imports
        ]
        soaks, floors = _export_floors(exports)
        bill = self.bill.ceiling(total, plan, now_s)
        served = Allocation(curves, [*ceilings, bill], [*soaks, *floors])
        granted_kw = {name: served_kw(curve, served.share(name)) for name, curve in curves.items()}
        if self._follow_at_once and self.last_wave.by_deadlines and not self.metering.reports:
            self.bill.count_on(sum(granted_kw.values()), now_s)  # This spares a replay a wave.

        ramps: dict[str, float] = {}
        probes: dict[str, float] = defaultdict(float)
        self.raises_wait = False
        for held, ceiling in zip(imports, ceilings, strict=True):
            draw = held.guard.draw
            for name in held.weights if held.guard.probe else ():
                probes[name] = max(probes[name], held.guard.probe)
            total_kw = _weighted(held.weights, granted_kw)
            raises_kw = total_kw - sum(w * curves[n].floor_kw for n, w in held.weights.items())
            free_kw = ceiling.room_kw - draw.committed_kw
            if raises_kw > free_kw + NOISE_KW:
                _tighten(ramps, held.weights, free_kw + NOISE_KW, draw.pending_kw)
                unoffered_kw = total_kw - draw.committed_kw - draw.pending_kw
                self.raises_wait |= unoffered_kw > _WORTH_A_WAVE_KW

        feeds: dict[str, float] = {}
        fallback_feeds: dict[str, float] = {}
        for held, floor in zip(exports, floors, strict=True):
            draw = held.guard.draw
            spare_kw = _weighted(held.weights, granted_kw) - floor.least_kw
            _tighten(feeds, held.weights, spare_kw, draw.unused_feed_kw)
            lowest_kw = float(plan.limit_kw(held.limit).min())
            _tighten(fallback_feeds, held.weights, lowest_kw, draw.most_feed_kw)

        fallbacks = self._fallbacks(total, imports, plan) if set_fallbacks and imports else None
        return Grant(
            branches={
                name: BranchGrant(
                    now=served.share(name),
                    fallback=fallbacks.share(name) if fallbacks else None,
                    ramp=ramps.get(name),
                    cause=served.causes.get(name),
                    probe=probes[name],
                    feed=feeds.get(name, 1),
                    fallback_feed=fallback_feeds.get(name) if set_fallbacks else None,
                )
                for name in curves
            },
            by_deadlines=self.last_wave.by_deadlines,
        )

    def _fallbacks(self, total: Bid, imports: list[HeldLimit], plan: SlotPlan) -> Allocation:
        pools = []
        for held in imports:
            lowest_kw = min(float(plan.limit_kw(held.limit).min()), held.import_kw)
            pool_kw = held.guard.fallback_pool_kw(lowest_kw)
            pools.append(Ceiling(cause="limit", weights=held.weights, room_kw=pool_kw))
        return Allocation({name: bid.fallback for name, bid in total.branches.items()}, pools)

    def _digest(self, roster: Sequence[str]) -> str:
        if roster is not self._roster[0]:
            self._roster = roster, sha256(" ".join(sorted(roster)).encode()).hexdigest()[:16]
        return self._roster[1]


def _export_floors(exports: list[HeldLimit]) -> tuple[list[Floor], list[Floor]]:
    """Loads take what the panels might give. Panels give only what the loads are seen to take."""
    soaks, floors = [], []
    for held in exports:
        draw = held.guard.draw
        least_kw = held.guard.least_kw(held.export_kw)
        untaken_kw = draw.committed_kw - draw.likely_kw + draw.pending_kw
        soaks.append(Floor(held.weights, least_kw + draw.wished_feed_kw, range(levels.CURTAIL)))
        curtail = range(levels.CURTAIL, levels.CURTAIL + 1)
        floors.append(Floor(held.weights, least_kw + untaken_kw, curtail))
    return soaks, floors


def _weighted(weights: Mapping[str, float], power_kw: Mapping[str, float]) -> float:
    return sum(weight * power_kw[name] for name, weight in weights.items())


def _tighten(
    fractions: dict[str, float], branches: Mapping[str, float], free_kw: float, asked_kw: float
) -> None:
    """No branch behind a limit gets a larger fraction of what was asked than is free under it."""
    fraction = min(max(free_kw, 0) / max(asked_kw, NOISE_KW), 1)
    for name in branches:
        fractions[name] = min(fractions.get(name, 1), fraction)
