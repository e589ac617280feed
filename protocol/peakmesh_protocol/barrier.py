"""The round barrier: a round ends when every neighbour's message for it is in."""

from collections.abc import Iterable
from typing import Generic, TypeVar

from peakmesh_protocol.errors import PeerError

T = TypeVar("T")


class Barrier(Generic[T]):
    """Holds two rounds at most: a neighbour needs our message to leave a round."""

    def __init__(self, neighbours: Iterable[str]) -> None:
        self.neighbours = sorted(neighbours)  # Float sums must not depend on arrival order.
        self.round = 0
        self._current: dict[str, T] = {}
        self._early: dict[str, T] = {}

    def put(self, sender: str, round_sent: int, item: T) -> bool:
        """False for a repeat."""
        if round_sent > self.round + 1:
            raise PeerError("early", f"round {round_sent} came while we are in {self.round}")
        inbox = self._current if round_sent == self.round else self._early
        if round_sent < self.round or sender in inbox:
            return False
        inbox[sender] = item
        return True

    @property
    def complete(self) -> bool:
        return len(self._current) == len(self.neighbours)

    def awaited(self) -> list[str]:
        return [name for name in self.neighbours if name not in self._current]

    def advance(self) -> dict[str, T]:
        """Ends a complete round, and returns its messages in order of name."""
        done = {name: self._current[name] for name in self.neighbours}
        self._current = self._early
        self._early = {}
        self.round += 1
        return done
