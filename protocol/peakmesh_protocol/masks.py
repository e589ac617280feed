"""Pairwise masks that hide each agent's term of a sum and cancel exactly in the total."""

from hashlib import shake_128
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from peakmesh_protocol.types import Vector

Words: TypeAlias = NDArray[np.uint64]

# Fixed point modulo 2⁶⁴, so totals within ±3.4e10 are exact whatever the order of adding.
RESOLUTION = 2.0**-28
_LARGEST = 2.0**34  # Only a lying neighbour can drive a term beyond this.


class Masks:
    """Both ends of a link derive the same mask. The lesser name adds it, the other subtracts."""

    def __init__(self, name: str, ours: dict[str, bytes], theirs: dict[str, bytes]) -> None:
        """The secrets that were sent to, and received from, each neighbour."""
        self._secrets = [
            ours[peer] + theirs[peer] if name < peer else theirs[peer] + ours[peer]
            for peer in theirs
        ]
        signs = [1 if name < peer else -1 for peer in theirs]
        self._signs = np.array(signs, np.int64).view(np.uint64)  # Modulo 2⁶⁴.

    def hide(self, label: str, values: Vector) -> Words:
        """Every sum needs a label of its own: a mask that is used twice hides nothing."""
        values = np.fmin(np.fmax(values, -_LARGEST), _LARGEST)
        words = np.rint(values / RESOLUTION).astype(np.int64).view(np.uint64)
        suffix = label.encode()
        size = words.nbytes
        masks = b"".join([shake_128(secret + suffix).digest(size) for secret in self._secrets])
        words += self._signs.dot(np.ndarray((len(self._secrets), len(words)), "<u8", masks))
        return words


def reveal(total: Words) -> Vector:
    """The numbers in a sum of every agent's hidden term."""
    return total.view(np.int64).astype(np.float64) * RESOLUTION
