"""The spellings of a date and a time of day in one cell."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import lru_cache

from peakmesh_agent.timeseries.files.vocabulary import plain
from peakmesh_agent.timeseries.phrases import utc_datetime

DAY_S = 86_400


@dataclass(frozen=True, slots=True)
class Stamp:
    """A time as one cell writes it, before its zone and the order of its date are known."""

    numbers: tuple[int, int, int] | None = None  # Year, month and day, unless `mark` is set.
    mark: str = ""  # Between the numbers, where they are as written and their order is open.
    seconds: float | None = None  # Since midnight.
    offset_s: int | None = None
    until: "Stamp | None" = None  # The cell holds a range.


_MONTHS = (
    "january januar januari janvier enero gennaio janeiro janner",
    "february februar februari fevrier febrero febbraio fevereiro",
    "march marz maerz mrz maart mrt mars marts marzo marco",
    "april avril abril aprile",
    "may mai mei maj mayo maggio maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august augusti augustus aout agosto",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember desember decembre diciembre dicembre dezembro",
)
_MONTH_OF = {
    name[:length]: month
    for month, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"  # Both juin and juillet.
}
ZONE_H = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2,
    "mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7,
    "mdt": -6, "pst": -8, "pdt": -7, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13,
}  # fmt: skip
_CLOCK = re.compile(
    r"(?<![\d:])(?P<h>\d\d?)(?:[:h](?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m\b))"
    r"(?: ?(?P<half>[ap])\.? ?m\b\.?| ?uhr| ?h\b)?"
    rf"(?: ?\(?(?P<zone>{'|'.join(ZONE_H)})\b\)?)?"
    r"(?: ?(?P<sign>[-+])(?P<oh>\d\d?)(?::?(?P<om>\d\d))?(?: [a-z]{3,4}$|\[.*\]$)?)?(?![\d:])"
)
# A clock written 18.30 or 1830 can be told from a number only after a date.
_BARE_CLOCK = re.compile(
    r"^(\d{8}|\d+[-./]\d+[-./]\d+)(?:[ t:]| klo? )(\d\d?)\.?(\d\d)(?:\.?(\d\d))?(?=$|[z+-])"
)
_DAY, _NAME = r"(?P<d>\d\d?)(?:st|nd|rd|th|er)?", r"(?P<m>[a-z]{3,})"
_YEAR, _GAP = r"(?P<y>\d{4}|\d\d)", r"[-/., ]*(?:de |of )?"
_CLEAR_DATES = [
    re.compile(r"(?:[a-z]{2,}[.,]* )??" + spelling)  # Any weekday comes first.
    for spelling in (
        r"(?P<y>\d{4})[-/.年] ?(?P<m>\d\d?)[-/.月] ?(?P<d>\d\d?)日?",
        r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)",
        rf"(?P<y>\d{{4}}){_GAP}{_NAME}{_GAP}{_DAY}",
        rf"{_DAY}{_GAP}{_NAME}{_GAP}{_YEAR}",
        rf"{_NAME}{_GAP}{_DAY}[-/., ]+{_YEAR}",
    )
]
_OPEN_DATE = re.compile(r"(?:[a-z]{2,}[.,]* )?(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_JOINT = re.compile(r"(?<=\d)[t_](?= |$)|\b(?:at|um|om|a|klo?)\b")
_RANGE = re.compile(r" (?:-|to|bis|tot) | ?– ?|(?<=^\d\d:\d\d)-|(?<=^\d:\d\d)-|/(?=\d{4}-)")
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d:\d\d)?")
_NUMBER = re.compile(r"-?\d+(?:[.,](\d+))?")
_EXCEL_1970 = 25_569  # Excel counts days from the end of 1899.


@lru_cache(maxsize=4096)
def parse_stamp(cell: str) -> Stamp | None:
    """A date, a time of day, both, or a range of them."""
    if len(cell) > 100 or _NUMBER.fullmatch(cell):
        return None
    if _ISO.fullmatch(cell):
        with suppress(ValueError):  # The commonest spelling, several times as fast.
            at = datetime.fromisoformat(cell)
            seconds = at.hour * 3600 + at.minute * 60 + at.second + at.microsecond / 1e6
            offset = at.utcoffset()
            offset_s = None if offset is None else int(offset.total_seconds())
            return Stamp((at.year, at.month, at.day), "", seconds, offset_s)
    text = " ".join(plain(cell).replace("−", "-").split())
    text = re.sub(r"^(\d\d) ?- ?(\d\d)$", r"\1:00 - \2:00", text)  # Whole hours: 18 - 19.
    first, *rest = map(_parse_one, _RANGE.split(text, maxsplit=1))
    if not rest:
        return first
    if first is None or rest[0] is None:
        return None
    if first.seconds is None and rest[0].numbers is None:  # As in 01/02/2026 - 18:30.
        return replace(rest[0], numbers=first.numbers, mark=first.mark)
    return replace(first, until=rest[0])


def parse_serial(cell: str) -> Stamp | None:
    """A time written as a number: 20260114, 202601141830, Unix time or Excel's count of days."""
    match = _NUMBER.fullmatch(cell)
    if match is None or len(cell) > 30:
        return None
    if re.fullmatch(r"(199|20\d)\d{5}(\d\d){0,3}", cell):
        return _parse_one(f"{cell[:8]} {cell[8:]:0<6}" if cell[8:] else cell)
    number = float(cell.replace(",", "."))
    if 20_000 < number < 80_000:
        seconds = (number - _EXCEL_1970) * DAY_S
        minutes = round(seconds / 60) * 60
        lost_s = min(DAY_S * 0.5 / 10 ** len(match[1] or ""), 30)  # In rounding the decimals.
        return _stamp_at(minutes if abs(seconds - minutes) <= lost_s else round(seconds), None)
    for per_second in (1, 1e3, 1e6, 1e9):
        if 6e8 < number / per_second < 4e9:
            return _stamp_at(number / per_second, 0)
    return None


def has_date(stamp: Stamp | None) -> bool:
    return stamp is not None and stamp.numbers is not None


def is_date(cell: str) -> bool:
    return has_date(parse_stamp(cell))


@lru_cache(maxsize=4096)
def midnight_s(numbers: tuple[int, int, int], order: str) -> int | None:
    """The start of a date as seconds since 1970 on the wall clock, if there is such a date."""
    year, month, day = (numbers[order.index(part)] for part in "ymd")
    if year < 100:
        year += 2000 if year < 70 else 1900
    try:
        days = (date(year, month, day) - date(1970, 1, 1)).days
    except ValueError:
        return None
    return days * DAY_S if 1900 <= year <= 2200 else None


def _stamp_at(seconds: float, offset_s: int | None) -> Stamp:
    at = utc_datetime(seconds)
    return Stamp((at.year, at.month, at.day), "", seconds % DAY_S, offset_s)


@lru_cache(maxsize=16)  # The end of one range is the start of the next.
def _parse_one(text: str) -> Stamp | None:
    text = _BARE_CLOCK.sub(lambda bare: f"{bare[1]} {bare[2]}:{bare[3]}:{bare[4] or '00'}", text)
    text = re.sub(r"(?<=\d{4}):(?=\d\d:)", " ", text)  # As in 14Jan2026:18:30.
    seconds = offset_s = None
    clock = _CLOCK.search(text)
    if clock:
        seconds = _seconds(clock)
        offset_s = _offset_s(clock)
        if seconds is None:
            return None
        text = f"{text[: clock.start()]} {text[clock.end() :]}"
        if text.isspace():
            return Stamp(None, "", seconds, offset_s)
    found = _parse_date(text)
    return Stamp(*found, seconds, offset_s) if found else None


def _seconds(clock: re.Match[str]) -> float | None:
    hour = int(clock["h"])
    minute = int(clock["m"] or 0)
    second = float((clock["s"] or "0").replace(",", "."))
    if clock["half"] and hour <= 12:
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    seconds = hour * 3600 + minute * 60 + second
    return seconds if minute < 60 and second < 61 and seconds <= DAY_S else None


def _offset_s(clock: re.Match[str]) -> int | None:
    if clock["sign"]:
        size = int(clock["oh"]) * 3600 + int(clock["om"] or 0) * 60
        return size if clock["sign"] == "+" else -size
    return ZONE_H[clock["zone"]] * 3600 if clock["zone"] else None


@lru_cache(maxsize=4096)
def _parse_date(text: str) -> tuple[tuple[int, int, int], str] | None:
    text = " ".join(_JOINT.sub(" ", text).split()).strip(" ,.")
    match = _OPEN_DATE.fullmatch(text)
    if match:
        return (int(match[1]), int(match[3]), int(match[4])), match[2]
    for spelling in _CLEAR_DATES:
        match = spelling.fullmatch(text)
        if match:
            month = int(match["m"]) if match["m"].isdigit() else _MONTH_OF.get(match["m"])
            if month:
                return (int(match["y"]), month, int(match["d"])), ""
    return None
