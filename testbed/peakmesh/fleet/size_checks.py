"""Checks of how many loads a fleet has, and of whether their powers are plausible."""

import re

import numpy as np

from peakmesh.fleet.definition import Member
from peakmesh_agent.config.tariff import Tariff
from peakmesh_agent.loads.plausible import doubt_units
from peakmesh_agent.timeseries.series import Context
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import MAX_LOADS

MAX_LOAD_SLOTS = 20_000_000
_MAX_FLEET_KW = 1e8  # Fleet-wide sums are exact up to 300 times this.
_IMPLAUSIBLE_RATIO = 300  # Times the size of a usual load. Watts for kilowatts make 1000.
_LOAD_HEADER = re.compile(r"\n[ \t]*\[\[[ \t]*load[ \t]*\]\]")
_LOAD_LIST = re.compile(r"\n[ \t]*load[ \t]*=[ \t]*\[")
_LISTED_LOAD = re.compile(r"\n[ \t]*\{[^\n]{0,200}?\bkind[ \t]*=")


def check_text(text: str, place: str) -> None:
    """Refuses too many loads without parsing them, which takes many times as long."""
    lines = "\n" + text
    count = len((_LISTED_LOAD if _LOAD_LIST.search(lines) else _LOAD_HEADER).findall(lines))
    if count > MAX_LOADS:
        raise InputError(f"{place}: {count} loads, and the limit is {MAX_LOADS}: split the fleet")


def check_count(count: int, place: str, context: Context) -> None:
    most = min(MAX_LOADS, MAX_LOAD_SLOTS // context.horizon.slots)
    if not count:
        raise InputError(f"{place}: no loads in the horizon: add a [[load]], or check the dates")
    if count > most:
        raise InputError(
            f"{place}: {count} loads, and the limit at {context.horizon.slots} slots is {most}: "
            "split the fleet, or use fewer slots"
        )


def check_powers(members: dict[str, Member], tariff: Tariff | None, place: str) -> list[str]:
    """Returns the warnings about units."""
    sizes = np.array([member.model.largest_kw() for member in members.values()])
    if sizes.sum() > _MAX_FLEET_KW:
        raise InputError(
            f"{place}: the loads add up to {sizes.sum():g} kW, and the limit is "
            f"{_MAX_FLEET_KW:g}: check that powers are in kW"
        )
    usual_kw = float(np.quantile(sizes[sizes > 0], 0.5, method="lower")) if sizes.any() else 0
    fix = "check the units, and divide by 1000 if it is in W"
    warnings = []
    for (name, member), size in zip(members.items(), sizes.tolist(), strict=True):
        doubts = doubt_units(member.load)
        if not doubts and size > max(_IMPLAUSIBLE_RATIO * usual_kw, 100):
            doubts = [
                f"its power reaches {size:g} kW, among loads of about {usual_kw:.3g} kW: {fix}"
            ]
        warnings += [f"load {name!r}: {doubt}" for doubt in doubts]
    if tariff is not None:
        limit_kw = tariff.site_limit_kw.values.min() if tariff.site_limit_kw else 0
        warnings += [
            f"[tariff]: {key} is {value:g}, and all loads together reach {sizes.sum():g} kW: {fix}"
            for key, value in [
                ("site_limit_kw", limit_kw),
                ("billed_peak_kw", tariff.billed_peak_kw),
            ]
            if value > max(100 * sizes.sum(), 1000)
        ]
    return warnings
