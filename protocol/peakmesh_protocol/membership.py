"""Which neighbours take part, which have been dropped, and which may come back."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

MAX_RETURNS = 8  # Each return restarts the proof, so a flapping link must not do it for ever.


@dataclass
class _Peer:
    heard_s: float
    active: bool = True
    greeted_s: float = -math.inf  # Its last Hello since it was dropped.
    returns: int = 0


class Membership:
    """A `Node`'s record of its neighbours. It says who has timed out; the node drops them."""

    def __init__(self, neighbours: Iterable[str], timeout_s: float, now_s: float) -> None:
        self._timeout_s = timeout_s
        self._peers = {name: _Peer(now_s) for name in sorted(neighbours)}

    def __contains__(self, name: str) -> bool:
        return name in self._peers

    def active(self) -> list[str]:
        return [name for name, peer in self._peers.items() if peer.active]

    def dropped(self) -> list[str]:
        return [name for name, peer in self._peers.items() if not peer.active]

    def may_return(self, now_s: float) -> dict[str, bool]:
        """The dropped neighbours that may still return, and whether we hear each."""
        return {
            name: now_s - peer.greeted_s < self._timeout_s
            for name, peer in self._peers.items()
            if not peer.active and peer.returns < MAX_RETURNS
        }

    def heard(self, name: str, now_s: float) -> bool:
        """Note a sign of life. False if the neighbour is not taking part."""
        peer = self._peers[name]
        peer.heard_s = now_s
        return peer.active

    def greeted(self, name: str, now_s: float) -> None:
        self._peers[name].greeted_s = now_s

    def discount_absence(self, absent_s: float, now_s: float) -> None:
        """We were not listening for this long, so it does not count as their silence."""
        for peer in self._peers.values():
            peer.heard_s = min(peer.heard_s + absent_s, now_s)

    def silent(self, now_s: float) -> list[str]:
        return [n for n in self.active() if now_s - self._peers[n].heard_s >= self._timeout_s]

    def drop(self, name: str, *, for_good: bool = False) -> None:
        peer = self._peers[name]
        peer.active = False
        peer.greeted_s = -math.inf
        if for_good:
            peer.returns = MAX_RETURNS

    def admit(self, name: str, now_s: float) -> bool:
        """Takes a dropped neighbour back. False if it is active, or has returned too often."""
        peer = self._peers[name]
        if peer.active or peer.returns >= MAX_RETURNS:
            return False
        peer.active = True
        peer.heard_s = now_s
        peer.returns += 1
        return True

    def rewire(self, neighbours: set[str], now_s: float) -> bool:
        """New neighbours start as dropped, and join on answering. True if an active one left."""
        if neighbours == self._peers.keys():
            return False
        before = self.active()
        self._peers = {
            name: self._peers.get(name) or _Peer(now_s, active=False) for name in sorted(neighbours)
        }
        return self.active() != before
