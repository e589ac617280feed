"""A charger's profiles, and the current that they allow at any moment."""

import math
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from peakmesh.demo.chargers.quirks import Quirks

Payload = dict[str, Any]


@dataclass(frozen=True)
class Profile:
    connector: int
    fields: Payload  # As in the request.

    @property
    def purpose(self) -> str:
        return str(self.fields["chargingProfilePurpose"])

    @property
    def place(self) -> tuple[int, str, int]:
        """Only one profile can be in each."""
        return self.connector, self.purpose, self.fields["stackLevel"]

    def amps(self, now_s: float, began_s: float, volts: float, quirks: Quirks) -> float | None:
        """None if it is not in force. `began_s` is when the transaction did."""
        schedule = self.fields["chargingSchedule"]
        periods = schedule["chargingSchedulePeriod"]
        if self.fields["chargingProfileKind"] == "Absolute" and "startSchedule" in schedule:
            began_s = parse_time(schedule["startSchedule"])
        elapsed_s = now_s - began_s
        if elapsed_s < 0 or schedule["chargingRateUnit"] == quirks.ignored_unit:
            return None
        period = periods[0]
        if quirks.expires:
            valid_to_s = (
                parse_time(self.fields["validTo"]) if "validTo" in self.fields else math.inf
            )
            if elapsed_s >= schedule.get("duration", math.inf) or now_s >= valid_to_s:
                return None
            period = [each for each in periods if each["startPeriod"] <= elapsed_s][-1]
        in_amps = schedule["chargingRateUnit"] == "A"
        return float(period["limit"] / (1 if in_amps else volts * period.get("numberPhases", 3)))


class ProfileStack:
    def __init__(self, quirks: Quirks) -> None:
        self.profiles: list[Profile] = []
        self.writes = {"TxProfile": 0, "TxDefaultProfile": 0, "ChargePointMaxProfile": 0}
        self._quirks = quirks

    def set(self, profile: Profile, transaction_id: int | None) -> bool:
        """`transaction_id` is that of the one on the profile's connector."""
        if not self._is_acceptable(profile, transaction_id):
            return False
        self.writes[profile.purpose] += 1
        every = self._quirks.ignores_every
        if profile.purpose == "TxProfile" and every and self.writes["TxProfile"] % every == 0:
            return True
        its_id = profile.fields["chargingProfileId"]
        self.profiles = [
            each
            for each in self.profiles
            if each.place != profile.place and each.fields["chargingProfileId"] != its_id
        ]
        self.profiles.append(profile)
        return True

    def clear(self, connector: int | None, purpose: str | None) -> bool:
        before = len(self.profiles)
        self.profiles = [
            each
            for each in self.profiles
            if connector not in (None, each.connector) or purpose not in (None, each.purpose)
        ]
        return len(self.profiles) < before

    def amps(self, connector: int, now_s: float, began_s: float, volts: float) -> float:
        def highest(purpose: str, of_connector: int) -> float | None:
            stack = [each for each in self.profiles if each.place[:2] == (of_connector, purpose)]
            stack.sort(key=lambda each: each.place, reverse=True)
            limits = (each.amps(now_s, began_s, volts, self._quirks) for each in stack)
            return next((amps for amps in limits if amps is not None), None)

        by_rank = [
            highest("TxProfile", connector),
            highest("TxDefaultProfile", connector),
            highest("TxDefaultProfile", 0),
        ]
        amps = next((each for each in by_rank if each is not None), math.inf)
        most = highest("ChargePointMaxProfile", 0)
        return amps if most is None else min(amps, most)

    def _is_acceptable(self, profile: Profile, transaction_id: int | None) -> bool:
        quirks, fields = self._quirks, profile.fields
        schedule = fields["chargingSchedule"]
        if profile.purpose == "TxProfile" and (
            transaction_id is None or fields.get("transactionId", transaction_id) != transaction_id
        ):
            return False
        if profile.purpose == "ChargePointMaxProfile" and profile.connector:
            return False
        return (
            profile.purpose in quirks.purposes
            and fields["chargingProfileKind"] in quirks.kinds
            and fields["stackLevel"] <= quirks.max_stack_level
            and schedule["chargingRateUnit"] in quirks.units
            and schedule["chargingSchedulePeriod"][0]["startPeriod"] == 0
        )


def parse_time(text: str) -> float:
    return datetime.fromisoformat(text).timestamp()
