"""A masked sum that rides on one wave. The root learns the total, and nobody another's term."""

import os
from collections.abc import Iterable

import numpy as np

from peakmesh_protocol.masks import Masks, Words, reveal
from peakmesh_protocol.messages import TOKEN_BYTES
from peakmesh_protocol.types import Vector


class WaveSum:
    """One agent's part. Each link's mask comes from the secrets in the two polls that crossed it.

    Every term begins with a 1, so a total begins with the number of members. After a lost poll, or
    if two agents use different labels, the masks do not cancel, and that number shows it.
    """

    def __init__(self, name: str, neighbours: Iterable[str]) -> None:
        self.ours = {neighbour: os.urandom(TOKEN_BYTES) for neighbour in neighbours}
        self.theirs: dict[str, bytes] = {}
        self._name = name

    def add(self, label: str, term: Vector, children: Iterable[bytes | None]) -> bytes | None:
        """Our masked term plus our children's sums. None if one of those is of no use."""
        theirs = {name: secret for name, secret in self.theirs.items() if name in self.ours}
        words = Masks(self._name, self.ours, theirs).hide(label, np.concatenate(([1.0], term)))
        for part in children:
            if part is None or len(part) != words.nbytes:
                return None
            words += np.frombuffer(part, "<u8")
        return words.astype("<u8", copy=False).tobytes()


def total_of(summed: bytes | None, members: int) -> Vector | None:
    """At the root."""
    if summed is None:
        return None
    words: Words = np.frombuffer(summed, "<u8")
    values = reveal(words)
    return values[1:] if values[0] == members else None
