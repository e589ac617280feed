"""Progress while the agents work."""

import sys
import time

from peakmesh.ui.phrases import percent, time_left
from peakmesh_agent.negotiation.convergence import Progress

_LONG_S = 5


class ProgressLine:
    """One line that is rewritten on a terminal; a plain line now and then when piped."""

    def __init__(self) -> None:
        self._terminal = sys.stdout.isatty()
        self._due_s = 0.0
        self._began_s = time.monotonic()

    def __enter__(self) -> "ProgressLine":
        return self

    def __exit__(self, *_: object) -> None:
        if self._terminal:
            print("\r\x1b[K", end="", flush=True)

    def say(self, text: str) -> None:
        """At once, if the work has been long enough for anyone to be waiting."""
        if time.monotonic() - self._began_s > _LONG_S:
            self._due_s = 0
            self.show(text)

    def show(self, text: str, done: float = 0) -> None:
        """`done` is the fraction of the work that is, if that is known."""
        now_s = time.monotonic()
        if now_s >= self._due_s:
            spent_s = now_s - self._began_s
            self._due_s = now_s + (0.05 if self._terminal else min(1 + spent_s / 10, 30))
            if done and spent_s > _LONG_S:
                text += f"   {time_left(spent_s * (1 - done) / done)}"
            print(f"\r\x1b[K{text}" if self._terminal else f"{text}\n", end="", flush=True)

    def show_round(self, progress: Progress) -> None:
        proof = "no proof yet"
        if progress.upper is None:
            proof = "over a limit"
        elif progress.gap is not None:
            proof = f"proven gap {percent(progress.gap)}"
        self.show(f"round {progress.round:>5}   peak {progress.peak_kw:>9.3f} kW   {proof}")
