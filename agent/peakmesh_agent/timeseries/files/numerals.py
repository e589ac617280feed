"""The spellings of a number in one cell."""

import math
import re
from collections.abc import Iterable
from functools import lru_cache
from itertools import repeat

import numpy as np

from peakmesh_agent.timeseries.files.packed_cells import JOINT, in_batches
from peakmesh_agent.timeseries.files.spec import DecimalMark
from peakmesh_protocol.types import Vector

UNREADABLE = math.inf  # A missing value is NaN.

_MISSING = re.compile(
    r"[-–—?.*/ ]*|#?n[./]?[aevd]\.?|nan|null|none|nil|unavailable|unknown|missing|no ?data|#\w+!",
    re.IGNORECASE,
)
_AMOUNT = re.compile(
    r"(?P<before>[-+(]?) ?(?P<money>[$€£¥]?) ?(?P<sign>-?)"
    r"(?P<digits>\d+(?:[.,' ]\d+)*[.,]?|[.,]\d+)(?P<power>[eE][-+]?\d+)?"
    r"(?P<after>[-)]?) ?(?P<unit>(?:[^\W\d]|[%°$€£¥¢])\S{0,11})?"
)
_ALL_PLAIN = {
    mark: re.compile(rf"(?:-?[0-9]{{1,15}}+(?:[{mark}][0-9]{{1,30}}+)?{JOINT})*+") for mark in ".,"
}
_TYPOGRAPHY = str.maketrans("−–’\xa0\u202f\u2009", "--'   ")
_ALIKE = str.maketrans("23456789", "11111111")  # 0 differs, as no thousands mark follows it.
_SPELLING = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}([,' ]\d\d\d?)*[,' ]\d{3})(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}([.' ]\d{3})+)(,\d*)?"),
}


class TypedNumber(str):
    """A number in a workbook or in JSON: it has a decimal point, whatever the text cells have."""

    __slots__ = ()


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def split_amount(cell: str) -> re.Match[str] | None:
    """The parts of a number that may have a sign, a currency and a unit."""
    return _AMOUNT.fullmatch(cell.translate(_TYPOGRAPHY)) if len(cell) <= 60 else None


def parse_number(cell: str, decimal: DecimalMark) -> float:
    amount = split_amount(cell)
    if amount is None:
        return math.nan if is_missing(cell) else UNREADABLE
    mark = "." if isinstance(cell, TypedNumber) else decimal
    if not _SPELLING[mark].fullmatch(amount["digits"]):
        return UNREADABLE
    digits = re.sub(rf"[^\d{mark}]", "", amount["digits"]).replace(",", ".")
    size = float(digits + (amount["power"] or ""))
    if size > 1e18:
        return UNREADABLE
    negative = amount["before"] in ("-", "(") or amount["sign"] or amount["after"] == "-"
    return -size if negative else size


def parse_numbers(cells: Iterable[str], decimal: DecimalMark) -> Vector:
    parts = []
    for batch in in_batches(cells):
        joined = JOINT.join(batch)
        if _ALL_PLAIN[decimal].fullmatch(joined + JOINT):  # The usual case, and far faster.
            numbers = map(float, joined.replace(",", ".").split(JOINT))
        else:
            numbers = map(_parse_remembered, batch, repeat(decimal))
        parts.append(np.fromiter(numbers, np.float64))
    return np.concatenate(parts)


_parse_remembered = lru_cache(maxsize=16_384, typed=True)(parse_number)


def spellings_in(cells: Iterable[str]) -> list[str]:
    """The first cell of each shape: 1,234 and 5,678 say the same of a column's marks and unit."""
    examples: dict[str, str] = {}
    for batch in in_batches(cells):
        texts = [cell for cell in batch if type(cell) is not TypedNumber]
        shapes = JOINT.join(texts).translate(_ALIKE).split(JOINT)
        if not examples.keys() >= set(shapes):
            for shape, cell in zip(shapes, texts, strict=False):
                examples.setdefault(shape, cell)
    return list(examples.values())


def decimal_evidence(cells: Iterable[str]) -> dict[str, str]:
    """An example of each kind of cell that there is.

    The kinds are "." and "," (only that mark reads the cell), "open" (as 1,234 is) and "whole".
    """
    found: dict[str, str] = {}
    for cell in cells:
        amount = split_amount(cell)
        if amount is None:
            continue
        digits = amount["digits"]
        marks = [mark for mark, spelling in _SPELLING.items() if spelling.fullmatch(digits)]
        if len(marks) == 1:
            found.setdefault(marks[0], cell)
        elif marks and ("." in digits or "," in digits):
            found.setdefault("open", cell)
        elif digits.isdigit() and len(digits) in (2, 3):
            found.setdefault("whole", cell)
    return found
