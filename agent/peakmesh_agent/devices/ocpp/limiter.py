"""Puts one connector's limits to its charger, in whichever form the charger accepts and obeys."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Literal

from pydantic import ValidationError

from peakmesh_agent.devices.ocpp.charge_point import ChargePoint
from peakmesh_agent.devices.ocpp.connector import Transaction
from peakmesh_agent.devices.ocpp.limits import Limits
from peakmesh_agent.devices.ocpp.messages import CompositeSchedule
from peakmesh_agent.devices.ocpp.profiles import Form, Lease, Profiles
from peakmesh_agent.devices.ocpp.rpc import Payload, Rpc
from peakmesh_agent.devices.ocpp.settings import MIN_AMPS

# What the charger went by once a lease had ended.
Expiry = Literal["fallback", "lease", "more", "unknown"]

_TRIAL_S = 2
_TRIAL_MARGIN_S = 1.5  # For the rounding of two clocks.
_SLOW_CLOCK_S = 15  # A clock that is behind by less has not been noticed.
_SAME_A = 0.3


class Limiter:
    """Each method that sends a profile may raise NoAnswerError."""

    def __init__(
        self, charge_point: ChargePoint, connector: int, profiles: Profiles, limits: Limits
    ) -> None:
        self.fallback_form: Form | None = None  # The last that was accepted.
        self.lease_form: Form | None = None
        self._charge_point = charge_point
        self._connector = connector
        self._profiles = profiles
        self._limits = limits
        self._doubted: list[Form] = []  # Accepted, but not obeyed. They are tried last.

    async def set_fallback(self, rpc: Rpc, amps: float) -> bool:
        """If it is refused, each lease carries the fallback as its second period."""
        profiles = self._profiles
        profiles.configuration = self._charge_point.configuration
        charger_now_s = time.time() + self._charge_point.clock.offset_s
        self.fallback_form = await self._first_accepted(
            rpc,
            profiles.fallback_forms(),
            self.fallback_form,
            lambda form: profiles.fallback_request(form, amps, charger_now_s),
        )
        self._limits.fallback_set(amps, time.time())
        if self.lease_form and profiles.replaces_fallback(self.lease_form):
            self._limits.lease = None
        return self.fallback_form is not None

    async def set_lease(self, rpc: Rpc, lease: Lease, transaction: Transaction) -> bool:
        offset_s = self._charge_point.clock.offset_s
        self.lease_form = await self._first_accepted(
            rpc,
            self._profiles.lease_forms(self.fallback_form),
            self.lease_form,
            lambda form: self._profiles.lease_request(
                form, lease, transaction, time.time(), offset_s
            ),
        )
        if self.lease_form:
            self._limits.lease_set(lease, time.time())
        return self.lease_form is not None

    async def clear(self, rpc: Rpc) -> None:
        """An earlier central system may have left profiles that outrank ours."""
        for purpose in ("TxProfile", "TxDefaultProfile"):
            request = {"connectorId": self._connector, "chargingProfilePurpose": purpose}
            await rpc.ask("ClearChargingProfile", request)
        self._limits.lease = None
        if self._limits.fallback_amps is not None:
            await self.set_fallback(rpc, self._limits.fallback_amps)

    def doubt_the_forms(self) -> None:
        """For a charger that accepts a form and ignores it. Another unit is the likeliest cure."""
        form = self.lease_form
        if form is None:
            return
        forms = self._profiles.fallback_forms() + self._profiles.lease_forms(self.fallback_form)
        other_unit_is_untried = any(f.unit != form.unit and f not in self._doubted for f in forms)
        if other_unit_is_untried and not self._doubted:
            self._doubt([each for each in forms if each.unit == form.unit])
        else:
            self._doubt([each for each in forms if each.purpose == form.purpose])
        self._limits.fallback_amps = None

    async def try_expiry(self, rpc: Rpc, transaction: Transaction) -> Expiry:
        """Lets a short lease run out, and asks the charger what it then goes by."""
        expiry = await self._trial(rpc, transaction)
        if expiry == "more":
            await self.clear(rpc)
            expiry = await self._trial(rpc, transaction)
        if expiry == "more":  # The lease has pushed the fallback out, so it must carry it.
            forms = self._profiles.lease_forms(self.fallback_form)
            self._doubt([form for form in forms if form.ending != "period"])
            expiry = await self._trial(rpc, transaction)
        self._limits.lease = None
        return expiry

    async def limit_now(self, rpc: Rpc) -> float | None:
        """In amperes, by the charger's own account. None if it does not say."""
        request: Payload = {"connectorId": self._connector, "duration": 1}
        form = self.lease_form or self.fallback_form
        if form:
            request["chargingRateUnit"] = form.unit
        answer = await rpc.ask("GetCompositeSchedule", request)
        with suppress(ValidationError):
            schedule = CompositeSchedule.model_validate(answer).charging_schedule
            periods = schedule.charging_schedule_period
            if len(periods) == 1:  # Of several, we cannot tell which it means by now.
                return self._profiles.amps(periods[0].limit, schedule.charging_rate_unit)
        return None

    async def _trial(self, rpc: Rpc, transaction: Transaction) -> Expiry:
        fallback_amps = self._limits.fallback_amps
        if fallback_amps is None:
            return "unknown"
        # As near to the fallback as can be told apart from it, so that the car hardly notices.
        amps = fallback_amps - 1 if fallback_amps > MIN_AMPS else max(fallback_amps + 1, MIN_AMPS)
        lease = Lease(amps, time.time() + _TRIAL_S, fallback_amps)
        if not await self.set_lease(rpc, lease, transaction):
            return "unknown"
        during = await self.limit_now(rpc)
        if during is None or abs(during - amps) > _SAME_A:
            return "unknown"
        # A second after its last period begins, a lease has also expired.
        await asyncio.sleep(lease.until_s + 1 + _TRIAL_MARGIN_S - time.time())
        after = await self.limit_now(rpc)
        for _ in range(_SLOW_CLOCK_S):
            if after is None or abs(after - amps) > _SAME_A:
                break
            await asyncio.sleep(1)
            after = await self.limit_now(rpc)
        if after is None:
            return "unknown"
        if abs(after - amps) <= _SAME_A:
            return "lease"
        return "more" if after > fallback_amps + _SAME_A else "fallback"

    def _doubt(self, forms: list[Form]) -> None:
        self._doubted = [form for form in self._doubted if form not in forms] + forms
        self.lease_form = None
        self._limits.lease = None

    async def _first_accepted(
        self, rpc: Rpc, forms: list[Form], usual: Form | None, request: Callable[[Form], Payload]
    ) -> Form | None:
        def rank(form: Form) -> tuple[int, bool]:
            return self._doubted.index(form) if form in self._doubted else -1, form != usual

        for form in sorted(forms, key=rank):
            answer = await rpc.call("SetChargingProfile", request(form))
            if answer.get("status") == "Accepted":
                return form
        return None
