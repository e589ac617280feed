"""Reads the `[tariff]` of a fleet file or of an agent's config."""

from typing import Any

from peakmesh_agent.config.live import Live
from peakmesh_agent.config.tables import validate
from peakmesh_agent.config.tariff import Tariff
from peakmesh_agent.timeseries.series import Context
from peakmesh_protocol.errors import InputError


def read_tariff(tables: dict[str, Any], place: str, context: Context) -> Tariff:
    """`tables` is the whole file, as `[live]` may hold the billing day."""
    here = f"{place}: [tariff]"
    tariff = validate(Tariff, tables["tariff"], here, context)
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
