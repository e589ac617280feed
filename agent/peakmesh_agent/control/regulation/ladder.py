"""From what a load can do and what its plan says, to the power that it asks for at each level."""

import math
from dataclasses import dataclass

from peakmesh_agent.control.estimators.base import Flexibility
from peakmesh_agent.control.regulation import levels
from peakmesh_agent.control.regulation.curves import NOISE_KW
from peakmesh_agent.control.regulation.switching import Cycler
from peakmesh_agent.control.regulation.timing import Timing
from peakmesh_protocol.wave_messages import Curve

_ABOUT_TO_MISS = 0.8  # Of a device's minimum power. Needing this much, it cannot wait for its turn.
_WORTH_KW = 0.5  # Less than this is no reason to start a device.


@dataclass(frozen=True, kw_only=True)
class Ladder:
    """Powers in rising order. Each is what the load draws if the level of that name is served."""

    floor_kw: float
    must_kw: float
    planned_kw: float
    behind_kw: float
    spare_kw: float
    top_kw: float
    grade: int

    def rungs(self) -> list[tuple[int, float]]:
        """(level, the power up to which that level reaches), most urgent first."""
        # A battery gives way to the others' plans, unless it would fall short itself.
        planned_level = levels.STORAGE if self.floor_kw < 0 else levels.PLANNED + self.grade
        return [
            (levels.MUST + self.grade, self.must_kw),
            (planned_level, self.planned_kw),
            (levels.BEHIND + self.grade, self.behind_kw),
            (levels.SPARE + self.grade, self.spare_kw),
        ]


def ladder_of(
    can: Flexibility, drawn_kwh: float, ratio: float, timing: Timing, now_s: float
) -> Ladder:
    """`drawn_kwh` is since the slot began. The device draws `ratio` of what it is offered."""
    left_s = max(can.until_s - now_s, 1e-3)
    # Energy that is due is aimed at a little early, as the device follows late.
    due_h = max(left_s - timing.response_s, 2 * timing.response_s, 1e-3) / 3600
    step_h = max(min(timing.lookahead_s, left_s), timing.response_s) / 3600
    top_kw = _between(can.min_kw, can.most_kwh / step_h, can.max_kw)
    floor_kw = _between(can.min_kw, can.least_kwh / step_h, min(top_kw, 0))
    must_kw = floor_kw
    if can.least_kwh > 0:
        must_kw = _between(floor_kw, can.least_kwh / due_h / ratio, top_kw)
    due_kw = (can.planned_kwh - drawn_kwh) / due_h / ratio
    if can.min_kw < 0:  # What a battery has given or taken besides is left to the next plan.
        due_kw = plan_rate_kw(can)
    planned_kw = _between(must_kw, min(plan_rate_kw(can), due_kw), top_kw)
    behind_kw = _between(planned_kw, due_kw, top_kw)
    spare_kwh = can.spare_kwh - max(drawn_kwh - max(can.planned_kwh, 0), 0)
    spare_kw = _between(behind_kw, behind_kw + spare_kwh / step_h, top_kw)
    return Ladder(
        floor_kw=floor_kw,
        must_kw=must_kw,
        planned_kw=planned_kw,
        behind_kw=behind_kw,
        spare_kw=spare_kw,
        top_kw=top_kw,
        grade=levels.grade(can.slack_s),
    )


def plan_rate_kw(can: Flexibility) -> float:
    """More than the slot's mean, for a car that is there for only a part of the slot."""
    return 3600 * can.planned_kwh / max(can.until_s - can.from_s, 1e-3)


def lump_level(
    ladder: Ladder, can: Flexibility, cycler: Cycler, its_turn: bool, eager: bool, now_s: float
) -> int | None:
    """The level at which a switched device asks for its minimum power; None if it stays off.

    If it is `eager`, it does not wait for its turn, as a limit may leave no room by then.
    """
    running = cycler.power_kw > 0
    if not can.max_kw:
        return None
    if cycler.held(now_s):
        return levels.HELD if running else None
    if can.most_kwh <= 0:
        return None
    grade = max(ladder.grade - running, 0)  # Among equals, the one that runs goes on.
    worth_a_run = can.least_kwh * 3600 >= cycler.min_kw * cycler.min_run_s / 2
    worth_a_run |= can.least_kwh >= can.most_kwh  # A car ends the run itself, once it is full.
    urgent = ladder.must_kw >= _ABOUT_TO_MISS * cycler.min_kw
    if urgent and (running or worth_a_run):
        return levels.MUST + grade
    if its_turn:
        return levels.PLANNED + grade
    if eager and cycler.is_owed_a_run():
        return levels.BEHIND + grade
    glad_of_more = ladder.spare_kw > ladder.behind_kw + _WORTH_KW
    return levels.SPARE + grade if glad_of_more else None


def curve_of(
    floor_kw: float,
    rungs: list[tuple[int, float]],
    lump: tuple[int, float] | None = None,
    takes_kw: float = math.inf,
) -> Curve:
    """Whatever lies above `takes_kw` is asked for last, as the device has not been taking it."""
    reached_kw = floor_kw
    lumps = []
    lowest_level = 0
    if lump is not None:
        lowest_level, lump_kw = lump
        if takes_kw < lump_kw / 2:
            lowest_level = levels.UNTAKEN
        lumps.append((lowest_level, lump_kw, lump_kw))
        reached_kw += lump_kw
    taken = [(level, min(power_kw, takes_kw)) for level, power_kw in rungs]
    untaken = [(levels.UNTAKEN, power_kw) for _, power_kw in rungs[-1:]]
    steps: dict[int, float] = {}
    for level, power_kw in taken + untaken:
        if power_kw > reached_kw + NOISE_KW:
            level = max(level, lowest_level)  # A step is of no use without the lump under it.
            steps[level] = steps.get(level, 0) + power_kw - reached_kw
            reached_kw = power_kw
    return Curve(floor_kw=floor_kw, steps=tuple(steps.items()), lumps=tuple(lumps))


def _between(low: float, value: float, high: float) -> float:
    return max(min(value, high), low)
