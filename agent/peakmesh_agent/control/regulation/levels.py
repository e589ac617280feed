"""The levels of urgency in a bid. Lower levels are served first, and so are the last to be cut."""

import math

GRADES = 16  # Within a kind of need, the load with the least slack goes first.

HELD = 0  # A device within its minimum run.
MUST = 1  # Without this the load falls short. Only a limit refuses it, never the bill.
PLANNED = MUST + GRADES
STORAGE = PLANNED + GRADES  # What a battery gives up by discharging beyond its plan.
BEHIND = STORAGE + 1  # To catch up with the plan by the end of the slot.
SPARE = BEHIND + GRADES  # Energy that it would otherwise draw later, at no better price.
UNTAKEN = SPARE + GRADES  # An offer that the device has not been taking.
# These two are served only to keep a limit on export.
SOAK = UNTAKEN + 1  # All that the load can still take.
CURTAIL = SOAK + 1  # What solar panels can stop giving.

_GRADES_PER_DOUBLING = 1.5  # So the grades reach from a minute of slack to a day.


def grade(slack_s: float) -> int:
    """`slack_s` is how long the load could draw nothing and still meet its limits."""
    minutes = min(max(slack_s / 60, 1), 1e6)
    return min(int(_GRADES_PER_DOUBLING * math.log2(minutes)), GRADES - 1)
