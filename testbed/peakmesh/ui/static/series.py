"""Series in the form that the pages' scripts read."""

import math
from base64 import b64encode
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from peakmesh_protocol.types import Vector

Json = dict[str, Any]

_UNKNOWN = 2**16 - 1
_NOISE_KW = 1e-6
_RUNNING_KW = 1e-3


def packed(values: ArrayLike) -> Json | float | None:
    """Two bytes a value, exact to 1/6000 of the range: `unpack` in basics.js undoes it.

    A constant is one number. What is not finite is a hole in the chart.
    """
    vector = np.asarray(values, float)
    known = np.isfinite(vector)
    if not known.any():
        return None
    low, high = float(vector[known].min()), float(vector[known].max())
    if low == high and known.all():
        return low
    step = 10.0 ** math.ceil(math.log10(max(high - low, 1e-3) / (_UNKNOWN - 3)))
    first = math.floor(low / step)
    codes = np.where(known, np.rint(vector / step) - first, _UNKNOWN).astype("<u2")
    return {"first": first, "step": step, "codes": b64encode(codes.tobytes()).decode()}


def packed_run(values: Vector) -> Json | float | None:
    """Without the zeros at either end, which are nearly all of a car's month."""
    drawing = np.flatnonzero(values)
    if not drawing.size or drawing[-1] - drawing[0] + 1 == len(values):
        return packed(values)
    run = values[drawing[0] : drawing[-1] + 1]
    return {"from": int(drawing[0]), "count": len(run), "run": packed(run)}


def stacked(loads: Iterable[tuple[str, Vector]]) -> list[Json]:
    """A layer for each kind and direction, so that generation does not hide consumption."""
    sums: dict[tuple[str, bool], Any] = defaultdict(float)
    for kind, power_kw in loads:
        known_kw = np.nan_to_num(power_kw)
        sums[kind, False] += np.maximum(known_kw, 0)
        sums[kind, True] += np.minimum(known_kw, 0)
    return [
        {"kind": kind, "feeds": feeds, "kw": packed(sums[kind, feeds])}
        for kind, feeds in sorted(sums, key=lambda key: (key[0] not in ("fixed", "meter"), key))
        if np.abs(sums[kind, feeds]).max() > _NOISE_KW
    ]


def block_row(name: str, kind: str, power_kw: Vector) -> Json:
    """For blocks.js. Each run is its first slot, and the slot after its last."""
    running = np.nan_to_num(power_kw) > _RUNNING_KW
    edges = np.flatnonzero(np.diff(np.r_[0, running, 0]))
    return {"name": name, "kind": kind, "runs": edges.reshape(-1, 2).tolist()}


def billed_line(billed_kw: float, weight: Vector) -> Vector:
    """How much each slot may draw without raising the billed peak; NaN where that is no limit."""
    binding = (weight > 0) & (billed_kw > 0)
    return np.where(binding, billed_kw / np.where(binding, weight, 1), np.nan)


def state_chart(key: str, path: ArrayLike, low: ArrayLike, high: ArrayLike) -> Json:
    return {"key": key, "path": packed(path), "low": packed(low), "high": packed(high)}
