"""Units, and how headers and cells spell them."""

import re
from dataclasses import dataclass

from peakmesh_agent.timeseries.files.spec import Quantity
from peakmesh_agent.timeseries.files.vocabulary import plain
from peakmesh_agent.timeseries.phrases import quote
from peakmesh_protocol.errors import InputError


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
_LITRES = "(?:l|lit(?:re|er)s?)"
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
        Unit("L_per_h", Quantity.VOLUME, f"{_LITRES}{_PER}(?:h|hr|hour)|lph"),
        Unit("L_per_min", Quantity.VOLUME, f"{_LITRES}{_PER}min(?:ute)?|lpm", 60),
        Unit("L", Quantity.VOLUME, _LITRES, is_amount=True),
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


def settle_unit(
    name: str,
    stated: Unit | None,
    quantity: Quantity,
    given: str | None,
    warnings: list[str],
    amounts_only: bool = False,
) -> Unit:
    """The unit of the values called `name`: the one given in the config, or else the file's."""
    units = [unit for unit in UNITS.values() if unit.quantity == quantity]
    if amounts_only:
        units = [unit for unit in units if unit.is_amount]
    fitting = ", ".join(unit.name for unit in units)
    if given is not None:
        if UNITS[given] not in units:
            raise InputError(f"unit {given!r} is no unit of {quantity}: use one of {fitting}")
        if stated is not None and stated.name != given:
            warning = f"the file gives {quote(name)} in {stated.name}, but it is read in {given}"
            if f"{warning}, as unit says" not in warnings:
                warnings.append(f"{warning}, as unit says")
        return UNITS[given]
    if stated is not None and stated in units:
        return stated
    if quantity == Quantity.RATIO:
        return PLAIN
    cause = f"is in {stated.name}, which does not fit" if stated else "has no unit"
    if quantity == Quantity.VOLUME:
        fitting += " (L is the litres of each row, and L_per_h a flow in litres an hour)"
    raise InputError(f"{quote(name)} {cause}: check the column, or set unit to one of {fitting}")


def is_unit(cell: str) -> bool:
    """Whether the cell holds a unit and nothing else."""
    return len(cell) < 20 and bool(_ANY.fullmatch(plain(cell).strip("()[]").lstrip("€$£")))
