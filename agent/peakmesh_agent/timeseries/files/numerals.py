"""The spellings of a number in one cell."""

import math
import re
from collections.abc import Iterable

from peakmesh_agent.timeseries.files.spec import DecimalMark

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
_TYPOGRAPHY = str.maketrans("−–’\xa0\u202f\u2009", "--'   ")
_SPELLING = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}([,' ]\d\d\d?)*[,' ]\d{3})(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}([.' ]\d{3})+)(,\d*)?"),
}


class WorkbookNumber(str):
    """A workbook's own number, which has a decimal point whatever the text around it has."""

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
    mark = "." if isinstance(cell, WorkbookNumber) else decimal
    if not _SPELLING[mark].fullmatch(amount["digits"]):
        return UNREADABLE
    digits = re.sub(rf"[^\d{mark}]", "", amount["digits"]).replace(",", ".")
    size = float(digits + (amount["power"] or ""))
    if size > 1e18:
        return UNREADABLE
    negative = amount["before"] in ("-", "(") or amount["sign"] or amount["after"] == "-"
    return -size if negative else size


def decimal_evidence(cells: Iterable[str]) -> dict[str, str]:
    """An example of each kind of cell that there is.

    The kinds are "." and "," (only that mark reads the cell), "open" (as 1,234 is) and "whole".
    """
    found: dict[str, str] = {}
    for cell in dict.fromkeys(cells):
        amount = split_amount(cell)
        if amount is None or isinstance(cell, WorkbookNumber):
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
