"""The arithmetic of bids: adding them up towards the root, and dividing the grants that return."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

from peakmesh_protocol.types import MAX_LOADS
from peakmesh_protocol.wave_messages import (
    LARGEST_KW,
    Bid,
    BranchBid,
    BranchGrant,
    Curve,
    Draw,
    Grant,
    Share,
)

NOISE_KW = 1e-6
NOTHING = Curve()


def add_bids(bids: Sequence[Bid]) -> Bid:
    if len(bids) == 1:
        return bids[0]
    branches: dict[str, list[BranchBid]] = defaultdict(list)
    for bid in bids:
        for branch, part in bid.branches.items():
            branches[branch].append(part)
    return Bid(
        members=min(sum(bid.members for bid in bids), MAX_LOADS),
        branches={branch: _add_branch(parts) for branch, parts in branches.items()},
        by_deadlines=all(bid.by_deadlines for bid in bids),
    )


def add_draws(weighted: Iterable[tuple[float, Draw]]) -> Draw:
    sums: dict[str, float] = {}
    for weight, draw in weighted:
        for key, power_kw in draw.__dict__.items():
            if power_kw:  # Most are 0.
                sums[key] = _sendable(sums.get(key, 0) + weight * power_kw)
    return Draw(**sums)


def served_kw(curve: Curve, share: Share) -> float:
    steps_kw = sum(kw * min(max(share.level - level, 0), 1) for level, kw in curve.steps)
    return curve.floor_kw + steps_kw + sum(kw for _, kw in share.lumps)


def whole_lumps_kw(room_kw: float, total_kw: float, smallest_kw: float) -> float:
    """As much of a level's lumps as fits. It is exact when they are all the same size."""
    if room_kw + NOISE_KW >= total_kw:
        return total_kw
    return max(math.floor((room_kw + NOISE_KW) / smallest_kw), 0) * smallest_kw


def divide_grant(grant: Grant, bids: Sequence[Bid]) -> list[Grant]:
    """A grant for each of the bids whose sum `grant` answers."""
    if not any(map(_has_lumps, grant.branches.values())) and all(
        bid.branches.keys() == grant.branches.keys() for bid in bids
    ):
        return [grant] * len(bids)
    parts: list[dict[str, BranchGrant]] = [{} for _ in bids]
    for branch, whole in grant.branches.items():
        takers = [at for at, bid in enumerate(bids) if branch in bid.branches]
        asked = [bids[at].branches[branch] for at in takers]
        shares = _divide_share(whole.now, [each.now for each in asked])
        fallbacks: Sequence[Share | None] = [None] * len(takers)
        if whole.fallback is not None:
            fallbacks = _divide_share(whole.fallback, [each.fallback for each in asked])
        for at, share, fallback in zip(takers, shares, fallbacks, strict=True):
            same = share is whole.now and fallback is whole.fallback
            update = {"now": share, "fallback": fallback}
            parts[at][branch] = whole if same else whole.model_copy(update=update)
    return [Grant(branches=branches, by_deadlines=grant.by_deadlines) for branches in parts]


def _has_lumps(grant: BranchGrant) -> bool:
    return bool(grant.now.lumps or (grant.fallback and grant.fallback.lumps))


def _divide_share(share: Share, curves: Sequence[Curve]) -> list[Share]:
    """The level is the same for all. Lumps go to the first curves that they fit."""
    if not share.lumps:
        return [share] * len(curves)
    left_kw = defaultdict(float, share.lumps)
    shares = []
    for curve in curves:
        lumps = []
        for level, total_kw, smallest_kw in curve.lumps:
            taken_kw = whole_lumps_kw(left_kw[level], total_kw, smallest_kw)
            if taken_kw:
                left_kw[level] -= taken_kw
                lumps.append((level, taken_kw))
        shares.append(Share(level=share.level, lumps=tuple(lumps)))
    return shares


def _add_branch(parts: Sequence[BranchBid]) -> BranchBid:
    if len(parts) == 1:
        return parts[0]
    return BranchBid(
        now=_add_curves([part.now for part in parts]),
        fallback=_add_curves([part.fallback for part in parts]),
        draw=add_draws((1, part.draw) for part in parts),
        meter=parts[0].meter,
    )


def _add_curves(curves: Sequence[Curve]) -> Curve:
    curves = [curve for curve in curves if curve is not NOTHING]
    if len(curves) <= 1:
        return curves[0] if curves else NOTHING
    steps: dict[int, float] = defaultdict(float)
    lumps: dict[int, float] = defaultdict(float)
    smallest: dict[int, float] = {}
    for curve in curves:
        for level, step_kw in curve.steps:
            steps[level] += step_kw
        for level, total_kw, smallest_kw in curve.lumps:
            lumps[level] += total_kw
            smallest[level] = min(smallest.get(level, math.inf), smallest_kw)
    return Curve(
        floor_kw=_sendable(sum(curve.floor_kw for curve in curves)),
        steps=tuple((level, _sendable(kw)) for level, kw in steps.items()),
        lumps=tuple((level, _sendable(kw), smallest[level]) for level, kw in lumps.items()),
    )


def _sendable(power_kw: float) -> float:
    """Only a neighbour that lies can drive a sum beyond what a message may hold."""
    return power_kw if abs(power_kw) <= LARGEST_KW else math.copysign(LARGEST_KW, power_kw)
