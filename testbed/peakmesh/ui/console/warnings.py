"""Warnings, on stderr."""

import sys

_MOST_WARNINGS = 20


def warn(warnings: list[str]) -> None:
    for warning in warnings[:_MOST_WARNINGS]:
        print(f"warning: {warning}", file=sys.stderr)
    more = len(warnings) - _MOST_WARNINGS
    if more > 0:
        print(f"warning: and {more} more", file=sys.stderr)
