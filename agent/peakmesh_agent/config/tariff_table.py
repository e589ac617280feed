"""Reads the `[tariff]` of a fleet file or of an agent's config."""

from typing import Any

from peakmesh_agent.config.live import Live
from peakmesh_agent.config.tables import validate
from peakmesh_agent.config.tariff import Tariff, UrdbSource
from peakmesh_agent.timeseries.series import Context
from peakmesh_protocol.errors import InputError


def read_tariff(tables: dict[str, Any], place: str, context: Context) -> Tariff:
    """`tables` is the whole file, as `[live]` may hold the billing day."""
    here = f"{place}: [tariff]"
    table = tables["tariff"]
    if isinstance(table, dict) and "urdb" in table:
        table = _with_urdb(table, here, context)
    tariff = validate(Tariff, table, here, context)
    if "live" not in tables:
        return tariff
    live_day = validate(Live, tables["live"], f"{place}: [live]").billing_day
    if tariff.billing_day not in (None, live_day):
        raise InputError(
            f"{here}: billing_day is {tariff.billing_day}, and that of [live] is {live_day}: "
            "give it under [live] alone"
        )
    if tariff.demand or tariff.fixed_per_month:
        return tariff.model_copy(update={"billing_day": live_day})
    return tariff


def _with_urdb(table: dict[str, Any], place: str, context: Context) -> dict[str, Any]:
    """The rate's keys, and over them the table's own."""
    from peakmesh_agent.config.urdb.rate import read_rate
    from peakmesh_agent.config.urdb.translation import Translation

    own = dict(table)
    given = own.pop("urdb")
    place = f"{place}: urdb"
    source = validate(UrdbSource, {"file": given} if isinstance(given, str) else given, place)
    try:
        rate = read_rate(context.base / source.file, source.label)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    translation = Translation(rate, source, context.horizon)
    keys = translation.table
    validate(Tariff, keys, f"{place}: {source.file}", context)  # Its faults are not the table's.
    names = ", ".join(repr(charge["name"]) for charge in keys["demand"]) or "none"
    context.understood.append(
        f"urdb: {rate.name!r:.100} of {rate.utility!r:.60}; its demand charges: {names}"
    )
    context.warnings += [f"urdb: {warning}" for warning in translation.warnings]
    for price in own.keys() & {"price_per_kwh", "export_price_per_kwh"}:
        for season in keys.get("season", []):
            season[price] = own[price]
    return keys | own | {"demand": _merged(keys["demand"], own.get("demand", []))}


def _merged(charges: list[dict[str, Any]], own: object) -> object:
    """An own charge with the name of one of the rate's adds to that one's keys."""
    if not isinstance(own, list) or not all(isinstance(charge, dict) for charge in own):
        return own  # Validation says what is wrong.
    unmatched = {charge["name"]: charge for charge in charges}
    # Own charges come first, so that an error counts them as the file does.
    merged = [unmatched.pop(str(charge.get("name")), {}) | charge for charge in own]
    return [*merged, *unmatched.values()]
