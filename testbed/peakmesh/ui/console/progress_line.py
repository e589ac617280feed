"""Progress while the agents work."""

import sys
import time

from peakmesh.ui.phrases import percent
from peakmesh_agent.negotiation.convergence import Progress


class ProgressLine:
    """One line that is rewritten on a terminal; a plain line now and then when piped."""

    def __init__(self) -> None:
        self._terminal = sys.stdout.isatty()
        self._due_s = 0.0

    def __enter__(self) -> "ProgressLine":
        return self

    def __exit__(self, *_: object) -> None:
        if self._terminal:
            print("\r\x1b[K", end="", flush=True)

    def show(self, text: str) -> None:
        now_s = time.monotonic()
        if now_s >= self._due_s:
            self._due_s = now_s + (0.05 if self._terminal else 1)
            print(f"\r\x1b[K{text}" if self._terminal else f"{text}\n", end="", flush=True)

    def show_round(self, progress: Progress) -> None:
        proof = "no proof yet"
        if progress.upper is None:
            proof = "over a limit"
        elif progress.gap is not None:
            proof = f"proven gap {percent(progress.gap)}"
        self.show(f"round {progress.round:>5}   peak {progress.peak_kw:>9.3f} kW   {proof}")
