"""Serves the fleet's summed bids, level by level, until the ceilings are reached."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from peakmesh_agent.control.regulation.curves import NOISE_KW, served_kw, whole_lumps_kw
from peakmesh_agent.control.regulation.levels import SOAK
from peakmesh_protocol.wave_messages import Cause, Curve, Share


@dataclass(frozen=True, kw_only=True)
class Ceiling:
    """Σ weights[branch] · the branch's power ≤ room_kw."""

    cause: Cause
    weights: Mapping[str, float]
    room_kw: float
    from_level: int = 0  # More urgent levels use up the room, but are not refused for lack of it.
    # A ceiling on a mean leaves room for a lump this many times larger, which runs for a part of
    # the time.
    burst: float = 1


@dataclass(frozen=True)
class Floor:
    """Σ weights[branch] · the branch's power ≥ least_kw. It goes before the bill."""

    weights: Mapping[str, float]
    least_kw: float
    levels: range  # Those that may be served to reach it.


class Allocation:
    """The constructor does the work. Read `share` and `causes` afterwards."""

    def __init__(
        self, curves: Mapping[str, Curve], ceilings: Sequence[Ceiling], floors: Sequence[Floor] = ()
    ) -> None:
        self.causes: dict[str, Cause] = {}  # For each branch that was refused something.
        self._ceilings = ceilings
        self._left_kw = [ceiling.room_kw for ceiling in ceilings]
        self._cut_at: dict[str, float] = {}
        self._lumps: dict[str, list[tuple[int, float]]] = defaultdict(list)
        steps: dict[int, dict[str, float]] = defaultdict(dict)
        lumps: dict[int, dict[str, tuple[float, float]]] = defaultdict(dict)
        for branch, curve in sorted(curves.items()):
            self._use(branch, curve.floor_kw)
            for level, step_kw in curve.steps:
                steps[level][branch] = step_kw
            for level, total_kw, smallest_kw in curve.lumps:
                lumps[level][branch] = total_kw, smallest_kw
        for level in sorted(steps.keys() | lumps.keys()):
            if level >= SOAK:
                break
            for branch, (total_kw, smallest_kw) in lumps[level].items():
                self._serve_lumps(level, branch, total_kw, smallest_kw)
            self._serve_steps(level, steps[level])
        # Of like floors the innermost goes first, since what it asks for helps those around it.
        for floor in sorted(floors, key=lambda floor: (floor.levels.start, len(floor.weights))):
            self._lift(floor, curves, steps)

    def share(self, branch: str) -> Share:
        return Share(level=self._cut_at.get(branch, SOAK), lumps=tuple(self._lumps[branch]))

    def _serve_lumps(self, level: int, branch: str, total_kw: float, smallest_kw: float) -> None:
        given_kw = total_kw
        for ceiling, left_kw in zip(self._ceilings, self._left_kw, strict=True):
            weight = ceiling.weights.get(branch, 0)
            if not weight or level < ceiling.from_level:
                continue
            fits_kw = whole_lumps_kw(left_kw * ceiling.burst / weight, given_kw, smallest_kw)
            if fits_kw < given_kw:
                given_kw = fits_kw
                self.causes.setdefault(branch, ceiling.cause)
        if given_kw:
            self._lumps[branch].append((level, given_kw))
            self._use(branch, given_kw, lump=True)

    def _serve_steps(self, level: int, steps_kw: Mapping[str, float]) -> None:
        """All branches get the same fraction, until a ceiling stops those that are behind it."""
        served = 0.0
        while served < 1:
            wanted = {branch: kw for branch, kw in steps_kw.items() if branch not in self._cut_at}
            fraction, tightest = self._fraction_that_fits(level, wanted)
            if tightest is None or fraction >= 1 - served:
                fraction, tightest = 1 - served, None
            for branch, step_kw in wanted.items():
                self._use(branch, fraction * step_kw)
            if tightest is None:
                return
            served += fraction
            for branch in wanted:
                if tightest.weights.get(branch):
                    self._cut_at[branch] = level + served
                    self.causes.setdefault(branch, tightest.cause)

    def _lift(
        self, floor: Floor, curves: Mapping[str, Curve], steps: Mapping[int, Mapping[str, float]]
    ) -> None:
        """Serves further levels behind a floor until it is reached, as far as the limits allow."""
        lacking_kw = floor.least_kw
        for branch, weight in floor.weights.items():
            lacking_kw -= weight * served_kw(curves[branch], self.share(branch))
        for level in sorted(steps.keys() & floor.levels):
            if lacking_kw <= NOISE_KW:
                return
            served = {b: min(max(self.share(b).level - level, 0), 1) for b in steps[level]}
            left_kw = {
                branch: step_kw * (1 - served[branch])
                for branch, step_kw in steps[level].items()
                if branch in floor.weights and served[branch] < 1 and self._has_room(branch)
            }
            asked_kw = sum(floor.weights[branch] * kw for branch, kw in left_kw.items())
            if asked_kw <= NOISE_KW:
                continue
            fraction = min(lacking_kw / asked_kw, self._fraction_that_fits(0, left_kw)[0], 1)
            for branch, step_kw in left_kw.items():
                self._use(branch, fraction * step_kw)
                self._cut_at[branch] = level + served[branch] + fraction * (1 - served[branch])
            lacking_kw -= fraction * asked_kw

    def _has_room(self, branch: str) -> bool:
        return all(
            left_kw > NOISE_KW
            for ceiling, left_kw in zip(self._ceilings, self._left_kw, strict=True)
            if branch in ceiling.weights and not ceiling.from_level
        )

    def _fraction_that_fits(
        self, level: int, wanted_kw: Mapping[str, float]
    ) -> tuple[float, Ceiling | None]:
        fraction, tightest = math.inf, None
        for ceiling, left_kw in zip(self._ceilings, self._left_kw, strict=True):
            asked_kw = sum(ceiling.weights.get(branch, 0) * kw for branch, kw in wanted_kw.items())
            binds = level >= ceiling.from_level and asked_kw > max(left_kw, 0) + NOISE_KW
            if binds and max(left_kw, 0) / asked_kw < fraction:
                fraction, tightest = max(left_kw, 0) / asked_kw, ceiling
        return fraction, tightest

    def _use(self, branch: str, power_kw: float, *, lump: bool = False) -> None:
        for at, ceiling in enumerate(self._ceilings):
            counted_kw = power_kw / ceiling.burst if lump else power_kw
            self._left_kw[at] -= ceiling.weights.get(branch, 0) * counted_kw
