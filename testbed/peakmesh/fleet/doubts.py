"""What is allowed in a fleet file, but seldom what its writer meant."""

from collections.abc import Iterator
from datetime import datetime

import numpy as np
from pydantic import BaseModel

from peakmesh.fleet.definition import Fleet
from peakmesh_agent.config.tariff import Tariff
from peakmesh_agent.problem.charges import interval_edges_s
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.series import Series

_MOST_NAMED = 3
_NOISE_KW = 1e-6
_ROUNDING_SLOTS = 1e-6


def billing_doubts(tariff: Tariff | None, horizon: Horizon) -> Iterator[str]:
    """Where slots and billing intervals do not fit, a plan's demand is not the meter's."""
    charges = tariff.demand if tariff else []
    for minutes in sorted({charge.minutes for charge in charges if charge.minutes}):
        names = [repr(charge.name) for charge in charges if charge.minutes == minutes]
        edges_s = interval_edges_s(horizon, minutes)[1:-1]
        positions = (edges_s - horizon.start_utc.timestamp()) / (horizon.slot_minutes * 60)
        if (abs(positions - positions.round()) > _ROUNDING_SLOTS).any():
            yield (
                f"[tariff]: slots of {horizon.slot_minutes:g} minutes from {horizon.start:%H:%M} "
                f"straddle the {minutes:g}-minute intervals of {_some(names)}, so a peak "
                "within a slot may cost more than the plan says: use slots that divide "
                f"{minutes:g} minutes, and start them on the clock"
            )


def export_doubts(fleet: Fleet) -> Iterator[str]:
    tariff = fleet.shared.tariff
    horizon = fleet.shared.horizon
    if tariff is None or tariff.has_export_price or not tariff.import_prices(horizon).any():
        return
    export_kw = -np.sum([each.model.program.least_kw() for each in fleet.members.values()], axis=0)
    if tariff.export_limit_kw is not None:
        export_kw = np.minimum(export_kw, tariff.export_limit_kw.on(horizon))
    if export_kw.max() > _NOISE_KW:
        yield (
            f"[tariff]: the site can feed in up to {export_kw.max():.4g} kW, and with no "
            "export_price_per_kwh that earns the full import price: add the key, with 0 if "
            "feeding in is not paid for"
        )


def deployment_doubts(fleet: Fleet) -> Iterator[str]:
    """Of no concern to a single plan, but to agents that are meant to drive devices."""
    devices = {name: each.placement.device for name, each in fleet.members.items()}
    driven = [repr(name) for name, device in devices.items() if device is not None]
    by_mqtt = [repr(name) for name, each in devices.items() if each and each.driver == "mqtt"]
    lacks_broker = bool(by_mqtt) and not fleet.mqtt
    if lacks_broker or (driven and not fleet.live):
        lacking = {"[live]": not fleet.live, "[mqtt]": lacks_broker}
        missing = " and ".join(table for table, lacks in lacking.items() if lacks)
        idle = by_mqtt if fleet.live else driven
        outcome = "no device will" if idle == driven else "some devices will not"
        yield (
            f"{outcome} be read or driven, as the device tables of {_some(idle)} need "
            f"{missing}: add what is missing"
        )
    elif fleet.mqtt and not fleet.live:
        yield "[mqtt] is not used, as agents make one plan and exit: add [live]"
    if fleet.live:
        yield from _repeating_series(fleet)
        yield from _price_files(fleet)


def _repeating_series(fleet: Fleet) -> Iterator[str]:
    horizon = fleet.shared.horizon
    end = horizon.end_utc.astimezone(horizon.zone)
    fate = (
        f"after {end:%Y-%m-%d %H:%M} a live fleet repeats these "
        f"{horizon.slots * horizon.slot_h:g} hours of values for ever: give a daily or weekly "
        "pattern or a feed, or provision again with new values before then"
    )
    in_tariff = list(_listed_keys(fleet.shared.tariff))
    if in_tariff:
        yield f"[tariff]: {_some(in_tariff)}: {fate}"
    in_loads = [
        f"{key} of {name!r}"
        for name, member in fleet.members.items()
        for key in _listed_keys(member.load)
        if member.load.kind != "meter"  # Its series is only a first guess.
    ]
    if in_loads:
        yield f"{_some(in_loads)}: {fate}"


def _price_files(fleet: Fleet) -> Iterator[str]:
    for place, series in fleet.changing:
        known = series.known.for_window(0)
        if known and not series.is_fed:
            end = datetime.fromtimestamp(known.ends[-1], fleet.shared.horizon.zone)
            yield (
                f"{place}: the prices of {series.origin} run out at {end:%Y-%m-%d %H:%M}, and a "
                "live fleet then plans on an estimate: name a feed, or add watch = true and keep "
                "the file up to date"
            )


def _listed_keys(value: object, key: str = "") -> Iterator[str]:
    """Those of series that come from a list or a file, and vary."""
    if isinstance(value, Series):
        if not value.changes and isinstance(value.to_table(), list) and np.ptp(value.values):
            yield key
    elif isinstance(value, BaseModel | list):
        for step, part in value if isinstance(value, BaseModel) else enumerate(value, 1):
            yield from _listed_keys(part, f"{key}.{step}" if key else str(step))


def _some(items: list[str]) -> str:
    more = len(items) - _MOST_NAMED
    return ", ".join(items[:_MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")
