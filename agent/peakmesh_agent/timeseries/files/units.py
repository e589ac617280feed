"""Units, and how headers and cells spell them."""

import re
from dataclasses import dataclass

from peakmesh_agent.timeseries.files.spec import Quantity
from peakmesh_agent.timeseries.files.vocabulary import plain


@dataclass(frozen=True)
class Unit:
    name: str
    quantity: Quantity
    spelling: str
    factor: float = 1
    shift: float = 0
    is_amount: bool = False  # So much in the interval, like kWh, rather than a level, like kW.


_PER = r"(?: ?/ ?|[ _]?per[ _]?|(?:(?<=eur)|(?<=usd)|(?<=gbp)|(?<=chf)|(?<=[dns][koe]k))_)"
_CENTS = r"(?:c|ct|cts|cents?|eurocents?|c€|€c|¢|p|pence|øre|ore|rp\.?|snt)"
_DEGREES = r"(?:°|deg(?:rees?)?[ _]?)?"
# Where one spelling lies inside another, the longer comes first.
UNITS = {
    unit.name: unit
    for unit in (
        Unit("cents_per_kWh", Quantity.PRICE, rf"{_CENTS}(?:{_PER}|_)kwh|pence", 0.01),
        Unit("per_kWh", Quantity.PRICE, rf"[a-z]*{_PER}kwh"),
        Unit("per_MWh", Quantity.PRICE, rf"[a-z]*{_PER}mwh", 1e-3),
        Unit("W", Quantity.POWER, "w|watts?|wh/h", 1e-3),
        Unit("kW", Quantity.POWER, "kw|kilowatts?|kwh/h"),
        Unit("MW", Quantity.POWER, "mw|megawatts?|mwh/h", 1e3),
        Unit("Wh", Quantity.POWER, "wh|watt[-_ ]?hours?", 1e-3, is_amount=True),
        Unit("kWh", Quantity.POWER, "kwh|kwh/hh|kilowatt[-_ ]?hours?", is_amount=True),
        Unit("MWh", Quantity.POWER, "mwh|megawatt[-_ ]?hours?", 1e3, is_amount=True),
        Unit("C", Quantity.TEMPERATURE, f"{_DEGREES}(?:c|celsius)"),
        Unit("F", Quantity.TEMPERATURE, f"{_DEGREES}(?:f|fahrenheit)", 5 / 9, -160 / 9),
        Unit("K", Quantity.TEMPERATURE, "k|kelvin", 1, -273.15),
        Unit("L", Quantity.VOLUME, "l|lit(?:re|er)s?", is_amount=True),
        Unit("m3", Quantity.VOLUME, "m3", 1e3, is_amount=True),
        Unit("gal", Quantity.VOLUME, "gal|gallons?", 3.785411784, is_amount=True),
        Unit("percent", Quantity.RATIO, "%|percent", 0.01),
    )
}
PLAIN = Unit("plain numbers", Quantity.RATIO, "")

_ANY = re.compile(
    "|".join(
        rf"(?:(?<![a-z/])|(?=[/°%]))(?P<{name}>{unit.spelling})"
        r"(?![a-z0-9]| ?/|[-_ ]?hours?)"
        for name, unit in UNITS.items()
    )
)


def unit_in(text: str) -> Unit | None:
    """The one unit that a header or a cell names."""
    if "mW" in text:
        return None
    spaced = re.sub(r"(?<=[a-z]{2})(?=[kKM]W)|(?<=Wh)(?=[A-Z])", " ", text[:200])
    text = plain(spaced.replace("º", "°"))
    # Tools that respell headers make "k_wh" of "kWh", which must not pass for Wh.
    text = re.sub(r"(?<![a-z])([km]|kilo|mega)[ _.-](?=wh?(?![a-z])|watt)", r"\1", text)
    text = re.sub(r"(?<![a-z])([km]?w)[ _·.-]h(?![a-z])", r"\1h", text)
    names = {
        match.lastgroup
        for match in _ANY.finditer(text)
        # A lone letter counts only where a unit would stand: L1 and "w/o tax" name none.
        if len(match[0]) > 1 or text[match.end() :][:1] in ("", ")", "]")
    }
    return UNITS[str(names.pop())] if len(names) == 1 else None


def is_unit(cell: str) -> bool:
    """Whether the cell holds a unit and nothing else."""
    return len(cell) < 20 and bool(_ANY.fullmatch(plain(cell).strip("()[]").lstrip("€$£")))
