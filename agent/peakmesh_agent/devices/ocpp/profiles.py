"""The ways to put a limit to a charger, in the order in which to try them. There is no I/O here.

No way suits every charger, and what a charger says of itself is only a hint. So the forms that it
claims come first, and the others follow.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

from peakmesh_agent.devices.ocpp.connector import Transaction
from peakmesh_agent.devices.ocpp.messages import format_time
from peakmesh_agent.devices.ocpp.settings import Kind, OcppDevice, Purpose, Unit

# How a lease ends: it expires, or its second period holds the fallback, or both.
Ending = Literal["both", "expiry", "period"]

KEYS = (
    "ChargingScheduleAllowedChargingRateUnit",
    "ChargeProfileMaxStackLevel",
    "MaxChargingProfilesInstalled",
    "NumberOfConnectors",
    "SupportedFeatureProfiles",
)
_LEASE_BACKDATED_S = 60  # So that it is in force at once on a clock that is a little behind.
_FALLBACK_BACKDATED_S = 86400
_FIRST_ID = 100


@dataclass(frozen=True)
class Form:
    purpose: Purpose
    stack_level: int
    kind: Kind
    unit: Unit
    ending: Ending | None = None  # None for the fallback, which lasts.
    on_whole_box: bool = False

    def __str__(self) -> str:
        return f"{self.purpose} at stack level {self.stack_level}, {self.kind}, in {self.unit}"


@dataclass(frozen=True)
class Lease:
    amps: float
    until_s: float
    then_amps: float


class Profiles:
    """The forms for one connector, and the SetChargingProfile requests in each."""

    def __init__(self, settings: OcppDevice, volts: float, phases: int) -> None:
        self.configuration: dict[str, str] = {}  # The charger's.
        self._settings = settings
        self._phases = phases
        self._watts_per_amp = volts * phases

    def fallback_forms(self) -> list[Form]:
        level = self._settings.stack_level
        return [
            Form("TxDefaultProfile", level, kind, unit, on_whole_box=whole)
            for whole in ([False, True] if self._has_one_connector() else [False])
            for kind, unit in self._dialects()
        ]

    def lease_forms(self, fallback: Form | None) -> list[Form]:
        """`fallback` is the form in which the charger took that, if it did."""
        dialects = self._dialects()
        if fallback:
            dialects.sort(key=lambda dialect: dialect != (fallback.kind, fallback.unit))
        stacks = fallback is not None and self._number("MaxChargingProfilesInstalled", 2) > 1
        endings: list[Ending] = ["both", "expiry", "period"] if stacks else ["period"]
        level = self._settings.stack_level
        may_go_above = stacks and self._number("ChargeProfileMaxStackLevel", level + 1) > level
        forms = []
        for kind, unit in dialects:
            forms += [Form("TxProfile", level, kind, unit, ending) for ending in endings]
            whole = bool(fallback and fallback.on_whole_box)
            default = Form("TxDefaultProfile", level, kind, unit, "period", whole)
            if may_go_above:
                forms += [replace(default, stack_level=level + 1, ending=e) for e in endings[:2]]
            if kind == "Absolute":  # A Relative one would begin again with each car.
                forms.append(default)
                if fallback is None and self._has_one_connector():
                    forms.append(Form("ChargePointMaxProfile", level, kind, unit, "period", True))
        return [form for form in forms if self._settings.purpose in (None, form.purpose)]

    def replaces_fallback(self, form: Form) -> bool:
        return form.purpose == "TxDefaultProfile" and form.stack_level == self._settings.stack_level

    def fallback_request(self, form: Form, amps: float, charger_now_s: float) -> dict[str, Any]:
        schedule: dict[str, Any] = {"chargingSchedulePeriod": [self._period(form, 0, amps)]}
        if form.kind == "Absolute":
            schedule["startSchedule"] = format_time(max(charger_now_s - _FALLBACK_BACKDATED_S, 0))
        return self._request(form, schedule, {})

    def lease_request(
        self, form: Form, lease: Lease, transaction: Transaction, now_s: float, offset_s: float
    ) -> dict[str, Any]:
        """Times are on our clock, and the charger's is ahead of that by `offset_s`."""
        periods = [self._period(form, 0, lease.amps)]
        schedule: dict[str, Any] = {"chargingSchedulePeriod": periods}
        profile: dict[str, Any] = {}
        start_s = transaction.started_s
        if form.kind == "Absolute":
            charger_start_s = max(math.floor(now_s + offset_s - _LEASE_BACKDATED_S), 0)
            schedule["startSchedule"] = format_time(charger_start_s)
            start_s = charger_start_s - offset_s
        if start_s is not None:  # Or else only validTo can end it.
            lasts_s = max(round(lease.until_s - start_s), 1)
            if form.ending != "expiry":
                periods.append(self._period(form, lasts_s, lease.then_amps))
            if form.ending != "period":
                schedule["duration"] = lasts_s + len(periods) - 1
        if form.ending != "period" or start_s is None:
            profile["validTo"] = format_time(round(lease.until_s + offset_s) + len(periods) - 1)
        if form.purpose == "TxProfile" and transaction.id is not None:
            profile["transactionId"] = transaction.id
        return self._request(form, schedule, profile)

    def amps(self, limit: float, unit: Unit) -> float:
        return limit if unit == "A" else limit / self._watts_per_amp

    def _request(
        self, form: Form, schedule: dict[str, Any], profile: dict[str, Any]
    ) -> dict[str, Any]:
        connector = self._settings.connector
        # A profile replaces the one with its id, so we never hold more than two a connector.
        profile_id = _FIRST_ID + 2 * connector + (not self.replaces_fallback(form))
        return {
            "connectorId": 0 if form.on_whole_box else connector,
            "csChargingProfiles": {
                "chargingProfileId": profile_id,
                "stackLevel": form.stack_level,
                "chargingProfilePurpose": form.purpose,
                "chargingProfileKind": form.kind,
                "chargingSchedule": {"chargingRateUnit": form.unit, **schedule},
                **profile,
            },
        }

    def _period(self, form: Form, start_s: int, amps: float) -> dict[str, Any]:
        limit = round(amps, 1) if form.unit == "A" else math.ceil(amps * self._watts_per_amp - 1e-6)
        period = {"startPeriod": start_s, "limit": limit}
        return period if self._phases == 3 else period | {"numberPhases": self._phases}

    def _dialects(self) -> list[tuple[Kind, Unit]]:
        said = self.configuration.get("ChargingScheduleAllowedChargingRateUnit", "").lower()
        words = {word.strip() for word in said.split(",")}
        watts_only = words & {"power", "w"} and not words & {"current", "a"}
        units: tuple[Unit, ...] = ("W", "A") if watts_only else ("A", "W")
        kinds: tuple[Kind, ...] = ("Absolute", "Relative")
        settings = self._settings
        return [
            (kind, unit)
            for unit in units
            for kind in kinds
            if settings.rate_unit in (None, unit) and settings.profile_kind in (None, kind)
        ]

    def _has_one_connector(self) -> bool:
        return self._number("NumberOfConnectors", 0) == 1

    def _number(self, key: str, default: int) -> int:
        try:
            return int(self.configuration[key])
        except (KeyError, ValueError):
            return default
