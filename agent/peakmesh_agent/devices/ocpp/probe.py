"""What `peakmesh probe` finds out about a charger."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from peakmesh_agent.devices.base import Probe
from peakmesh_agent.devices.ocpp.charge_point import ChargePoint
from peakmesh_agent.devices.ocpp.connector import POWER, Connector
from peakmesh_agent.devices.ocpp.profiles import KEYS
from peakmesh_agent.devices.ocpp.rpc import NoAnswerError, Rpc
from peakmesh_agent.devices.ocpp.settings import MIN_AMPS, OcppDevice
from peakmesh_agent.devices.ocpp.steering import NEVER_EXPIRES, Steering

_PATIENCE_S = 2


async def examine(
    probe: Probe, settings: OcppDevice, charge_point: ChargePoint, steering: Steering
) -> None:
    connector = charge_point.outlets[settings.connector].connector
    absent = (
        f"the charger has not dialled in: set its central system to {settings.url}, with OCPP 1.6J"
        " and this host's address. Some chargers try only once a minute"
    )
    probe.problems.append(absent)  # It stays if we are cancelled.
    await _until(lambda: charge_point.rpc is not None)
    probe.problems.remove(absent)
    rpc = charge_point.rpc
    assert rpc is not None
    _describe(probe, charge_point)
    await _read(probe, settings.connector, charge_point, connector, rpc)
    if not probe.may_command:
        amps = await steering.limiter.limit_now(rpc)
        probe.facts.append(f"its limit now: {'not told' if amps is None else f'{amps:.1f} A'}")
        return
    try:
        await _try_profiles(probe, connector, steering, rpc)
    except NoAnswerError:
        probe.problems.append("it did not answer a profile: check its connection")


def _describe(probe: Probe, charge_point: ChargePoint) -> None:
    boot, configuration = charge_point.boot, charge_point.configuration
    if boot:
        words = [boot.charge_point_vendor, boot.charge_point_model, boot.firmware_version or ""]
        probe.facts.append(f"it is {' '.join(words).strip()!r:.150}")
    probe.facts += [f"{key} is {configuration[key]!r:.150}" for key in KEYS if key in configuration]
    if "SmartCharging" not in configuration.get("SupportedFeatureProfiles", "SmartCharging"):
        probe.problems.append(
            "it does not list SmartCharging: turn that on, or update its firmware"
        )


async def _read(
    probe: Probe, number: int, charge_point: ChargePoint, connector: Connector, rpc: Rpc
) -> None:
    await _briefly_until(lambda: connector.status is not None)
    if connector.status is None:
        probe.problems.append(f"it tells no status of connector {number}: check that number")
        return
    await charge_point.trigger(rpc, "MeterValues", number)
    await _briefly_until(lambda: connector.source is not None)
    probe.facts.append(f"connector {number} is {connector.status}")
    if connector.source:
        better = "" if connector.source == POWER else f", and its agent will ask for {POWER}"
        probe.facts.append(f"it reports {connector.source}{better}")
    elif connector.status == "Charging":
        probe.problems.append(
            "it sends no meter values, so a car will count as drawing all that it is offered: "
            "turn them on if it has a meter"
        )


async def _try_profiles(probe: Probe, connector: Connector, steering: Steering, rpc: Rpc) -> None:
    limiter = steering.limiter
    if await limiter.set_fallback(rpc, MIN_AMPS):
        probe.facts.append(
            f"it accepts a fallback as {limiter.fallback_form}, and keeps {MIN_AMPS} A until its "
            "agent starts"
        )
    else:
        probe.problems.append("it refuses a TxDefaultProfile: turn on smart charging in it")
    if connector.transaction is None:
        probe.facts.append("whether its profiles expire can be tried only while a car charges")
        return
    expiry = await limiter.try_expiry(rpc, connector.transaction)
    if limiter.lease_form is None:
        probe.problems.append("it refuses a limit in every form: turn on smart charging in it")
        return
    probe.facts.append(f"it accepts a lease as {limiter.lease_form}")
    if expiry == "fallback":
        probe.facts.append("it returned to its fallback when a lease ran out")
    elif expiry == "unknown":
        probe.facts.append("it cannot show whether it returns to its fallback")
    else:
        probe.problems.append(f"{NEVER_EXPIRES}: update its firmware, or see must_expire")


async def _until(condition: Callable[[], bool]) -> None:
    while not condition():
        await asyncio.sleep(0.05)


async def _briefly_until(condition: Callable[[], bool]) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(_PATIENCE_S):
            await _until(condition)
