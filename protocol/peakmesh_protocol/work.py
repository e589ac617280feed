"""What a node needs of the work that its rounds carry."""

from collections.abc import Mapping
from typing import Protocol

from peakmesh_protocol.errors import PeerError
from peakmesh_protocol.messages import Decision, Open, Update


class Work(Protocol):
    """What the rounds are for. Neighbours always come in order of name."""

    handshake: dict[str, str]  # The settings that a neighbour must share exactly.

    def open(self, neighbours: list[str], dropped: list[str]) -> Mapping[str, Open]:
        """Begin an epoch."""

    def check(self, body: Open | Update) -> None:
        """Raise PeerError if the numbers in it cannot be right."""

    def start(self, opens: dict[str, Open], now_s: float) -> Mapping[str, Update] | Decision:
        """Run the first round, given every neighbour's `Open`."""

    def step(self, updates: dict[str, Update], now_s: float) -> Mapping[str, Update] | Decision:
        """Run the next round, given every neighbour's update of the last."""

    def adopt(self, decision: Decision) -> tuple[str | None, list[str]]:
        """Make it our plan, or raise PeerError. Returns our parent and children in the tree."""


def compare_handshakes(ours: dict[str, str], theirs: dict[str, str]) -> None:
    """Raises PeerError, with each difference, unless the settings are the same."""
    if theirs != ours:
        differences = "; ".join(
            f"{key!a} is {theirs.get(key)!a} there and {ours.get(key)!a} here"
            for key in sorted(ours.keys() | theirs.keys())
            if ours.get(key) != theirs.get(key)
        )
        raise PeerError("settings", f"{differences}: give both the same fleet settings")
