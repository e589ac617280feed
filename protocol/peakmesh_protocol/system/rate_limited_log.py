"""Counts what was refused, and logs it without letting a peer flood the log."""

import logging
import time
from collections import Counter

_QUIET_S = 60


class RateLimitedLog:
    def __init__(self, log: logging.Logger) -> None:
        self.counts: Counter[str] = Counter()
        self._log = log
        self._quiet_until: dict[tuple[str, str], float] = {}

    def add(self, reason: str, subject: str, text: str) -> None:
        """`subject` is a known name or empty, never a stranger's choice, so memory is bounded."""
        self.counts[reason] += 1
        now = time.monotonic()
        if now >= self._quiet_until.get((reason, subject), now):
            self._quiet_until[reason, subject] = now + _QUIET_S
            self._log.warning("%s", text)
