"""Numbers as 16-bit registers. No I/O."""

import math
import struct
from collections.abc import Iterable, Sequence
from typing import Literal

NumberType = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]
_FORMATS = {
    "int16": ">h",
    "uint16": ">H",
    "int32": ">i",
    "uint32": ">I",
    "int64": ">q",
    "uint64": ">Q",
    "float32": ">f",
    "float64": ">d",
}


def size_of(kind: NumberType) -> int:
    return struct.calcsize(_FORMATS[kind]) // 2


def decode(words: Sequence[int], kind: NumberType, *, low_word_first: bool = False) -> float:
    """From the first registers of `words`."""
    own = words[: size_of(kind)]
    packed = struct.pack(f">{len(own)}H", *(own[::-1] if low_word_first else own))
    return float(struct.unpack(_FORMATS[kind], packed)[0])


def whole(number: float) -> int:
    """Towards 0, so that no device gets more than its grant, but 5.99 A is still 6."""
    return math.trunc(number + math.copysign(0.05, number))


def encode(number: float, kind: NumberType, *, low_word_first: bool = False) -> list[int]:
    """Raises ValueError if it does not fit."""
    try:
        packed = struct.pack(_FORMATS[kind], number if kind.startswith("float") else whole(number))
    except (struct.error, OverflowError):
        raise ValueError(f"{number:g} does not fit a register of type {kind}") from None
    words = list(struct.unpack(f">{size_of(kind)}H", packed))
    return words[::-1] if low_word_first else words


def adjacent_runs(spans: Iterable[range]) -> list[range]:
    """One request for each. A gap is never bridged: many devices refuse to read one."""
    runs: list[range] = []
    for span in sorted(spans, key=lambda span: span.start):
        if runs and span.start <= runs[-1].stop:
            runs[-1] = range(runs[-1].start, max(runs[-1].stop, span.stop))
        else:
            runs.append(span)
    return runs
