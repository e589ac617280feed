"""Finds the class for a `kind`, and reads a load's table with it."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from importlib import import_module
from typing import Any

from peakmesh_agent.config.tables import suggest, validate
from peakmesh_agent.loads.base import Load, Model
from peakmesh_agent.loads.storage import Storage
from peakmesh_agent.timeseries.series import Context
from peakmesh_protocol.errors import InputError

BUILT_IN = {
    "appliance": "Appliance",
    "battery": "Battery",
    "charger": "Charger",
    "custom": "Custom",
    "ev": "Ev",
    "fixed": "Fixed",
    "meter": "Meter",
    "solar": "Solar",
    "thermal": "Thermal",
    "water_heater": "WaterHeater",
}
ENTRY_POINTS = "peakmesh.loads"
MAX_LOAD_KW = 1e7


def plug_ins() -> dict[str, Any]:
    return _installed(tuple(sys.path))


@lru_cache(maxsize=1)  # A search reads every installed package: too slow to do for each load.
def _installed(search_path: tuple[str, ...]) -> dict[str, Any]:
    from importlib.metadata import entry_points  # Slow to import, and seldom needed.

    return {entry.name: entry for entry in entry_points(group=ENTRY_POINTS)}


def find_kind(kind: object, place: str) -> type[Load]:
    if isinstance(kind, str) and kind in BUILT_IN:
        found = getattr(import_module(f"{__package__}.{kind}"), BUILT_IN[kind])
    elif isinstance(kind, str) and kind in plug_ins():
        entry = plug_ins()[kind]
        with _blaming(kind, place):
            found = entry.load()
    else:
        known = [*BUILT_IN, "ev_sessions", *plug_ins()]
        _installed.cache_clear()  # A notebook may install the plug-in and try again.
        if kind is None:
            raise InputError(f"{place}: kind is missing: add one of {', '.join(sorted(known))}")
        raise InputError(
            f"{place}: unknown kind {kind!r:.60}: {suggest(kind, known, 'kinds')} "
            "(a plug-in's kind needs its package installed)"
        )
    if not (isinstance(found, type) and issubclass(found, Load)):
        raise InputError(
            f"{place}: the plug-in for kind {kind!r} is {found!r:.60}: point its entry point at a "
            "subclass of peakmesh.plugin.Load"
        )
    return found


def with_kind_as_known(table: dict[str, Any]) -> dict[str, Any]:
    """A kind may be typed in any letter case, and with a hyphen or a space for an underscore."""
    kind = table.get("kind")
    if not isinstance(kind, str) or kind in BUILT_IN or kind in plug_ins():
        return table
    plain = kind.lower().replace("-", "_").replace(" ", "_")
    return table | {"kind": plain} if plain in (*BUILT_IN, "ev_sessions", *plug_ins()) else table


def read_load(table: dict[str, Any], place: str, context: Context) -> tuple[Load, Model]:
    table = with_kind_as_known(table)
    kind = find_kind(table.get("kind"), place)
    with _blaming(table["kind"], place):
        load = validate(kind, table, place, context)
        try:
            model = load.model(context.horizon)
        except ValueError as error:
            raise InputError(f"{place}: {error}") from None
        except ArithmeticError:
            if load.kind not in BUILT_IN:
                raise
            raise InputError(f"{place}: its numbers are too extreme: check their units") from None
        if not isinstance(model, Model):
            raise TypeError(f"model() returned {model!r:.60}, which is no Model")
        if load.sensor() and not isinstance(model, Storage):
            raise TypeError("a sensor needs the model of a thermal, water_heater or battery")
        context.warnings += load.warnings(context.horizon)
    largest_kw = model.largest_kw()
    if not largest_kw <= MAX_LOAD_KW:  # Also if it is NaN.
        raise InputError(
            f"{place}: its power reaches {largest_kw:g} kW, and the limit is {MAX_LOAD_KW:g}: "
            "check that powers are in kW"
        )
    return load, model


@contextmanager
def _blaming(kind: str, place: str) -> Iterator[None]:
    """A fault in a plug-in is the operator's to mend; one in a built-in kind is ours."""
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        if kind in BUILT_IN:
            raise
        entry = plug_ins()[kind]
        where = ""
        fix = "repair or reinstall it"
        for frame, line in traceback.walk_tb(error.__traceback__):
            if frame.f_globals.get("__name__", "").split(".")[0] == entry.module.split(".")[0]:
                where = f" at {frame.f_code.co_filename}:{line}"
        if isinstance(error, ImportError) and error.name == "cvxpy":
            fix = "install CVXPY, with pip install 'peakmesh[cvxpy]'"
        raise InputError(
            f"{place}: the plug-in {entry.value} for kind {kind!r} failed{where} "
            f"({type(error).__name__}: {error}): {fix}"
        ) from error
