"""Keeps a connector to its agent's command: a lease that expires, over a fallback that lasts."""

import math
import time

from peakmesh_agent.devices.link import DeviceLink
from peakmesh_agent.devices.ocpp.charge_point import ChargePoint
from peakmesh_agent.devices.ocpp.connector import Transaction
from peakmesh_agent.devices.ocpp.limiter import Expiry, Limiter
from peakmesh_agent.devices.ocpp.limits import Limits
from peakmesh_agent.devices.ocpp.profiles import Profiles
from peakmesh_agent.devices.ocpp.rpc import NoAnswerError, Rpc
from peakmesh_agent.devices.ocpp.settings import OcppDevice

_TRY_AGAIN_S = (2, 60)  # After a lease was refused in every form. The wait doubles.
_CLOCK_JUMP_S = 3
_LONGEST_LEASE_S = 86400

NEVER_EXPIRES = (
    "the charger does not let a profile expire, so it would keep its last limit if its agent died"
)


class Steering:
    """`steer` is called on every piece of news, and sends whatever is then due."""

    def __init__(
        self,
        link: DeviceLink,
        settings: OcppDevice,
        charge_point: ChargePoint,
        profiles: Profiles,
        limits: Limits,
    ) -> None:
        self.limiter = Limiter(charge_point, settings.connector, profiles, limits)
        self.expiry: Expiry | None = None  # None until it has been tried.
        self.silent = False  # The last profile got no answer.
        self._link = link
        self._settings = settings
        self._charge_point = charge_point
        self._connector = charge_point.outlets[settings.connector].connector
        self._limits = limits
        self._refusals = 0
        self._try_again_s = -math.inf
        # As they were when the profiles were sent.
        self._boots = 0
        self._connections = 0
        self._transactions = 0
        self._offset_s = 0.0

    @property
    def in_control(self) -> bool:
        return not (self.silent or self._refusals)

    def offered_kw(self, now_s: float) -> float:
        amps = self._limits.in_force(now_s)
        return self._link.rated_kw if amps is None else amps * self._link.kw_per_amp

    async def steer(self, rpc: Rpc) -> None:
        self._forget_what_no_longer_holds()
        try:
            await self._check_obedience(rpc)
            await self._keep_fallback(rpc)
            transaction = self._connector.running(time.time())
            if transaction and time.monotonic() >= self._try_again_s:
                if self.expiry is None and self._link.fallback_kw is not None:
                    await self._try_expiry(rpc, transaction)
                await self._keep_lease(rpc, transaction)
        except NoAnswerError:
            self._link.count_fault("no_answer", "the charger did not answer a profile")
            self._limits.lease = None
            if self.silent:  # Twice in a row. A new connection may mend it.
                rpc.abort()
            self.silent = True
        else:
            self.silent = False

    def _forget_what_no_longer_holds(self) -> None:
        charge_point, limits = self._charge_point, self._limits
        offset_s = charge_point.clock.offset_s
        if self._boots != charge_point.boots:
            self._boots = charge_point.boots
            self.expiry = None
            limits.fallback_amps = limits.lease = None
        if abs(offset_s - self._offset_s) > _CLOCK_JUMP_S:
            if offset_s < self._offset_s - 3600:  # The fallback may not have begun on that clock.
                limits.fallback_amps = None
            self._offset_s = offset_s
            limits.lease = None
        now = (charge_point.connections, self._connector.transactions)
        if now != (self._connections, self._transactions):
            self._connections, self._transactions = now
            self.limiter.lease_form = limits.lease = None
            self._refusals = 0
            self._try_again_s = -math.inf
            if self.limiter.fallback_form is None:
                limits.fallback_amps = None

    async def _keep_fallback(self, rpc: Rpc) -> None:
        link, limits = self._link, self._limits
        command = link.command
        fallback_kw = command.fallback_kw if command else link.fallback_kw
        if command is None and fallback_kw is None:
            return
        wanted_amps = limits.max_amps if fallback_kw is None else fallback_kw / link.kw_per_amp
        amps = limits.fallback_due(wanted_amps, time.time())
        if amps is None:
            return
        if await self.limiter.set_fallback(rpc, amps):
            link.log.info("the charger's fallback is now %g A", amps)
        else:
            link.count_fault(
                "profile_refused",
                "the charger refuses a TxDefaultProfile, so a car that comes while its agent is "
                "down may draw full current: check that smart charging is turned on in it",
            )

    async def _try_expiry(self, rpc: Rpc, transaction: Transaction) -> None:
        self.expiry = await self.limiter.try_expiry(rpc, transaction)
        if self.expiry == "fallback":
            self._link.log.info("the charger has shown that it returns to its fallback")
        elif self.expiry == "unknown":
            self._link.log.info("the charger cannot show whether it returns to its fallback")
        else:
            outcome = (
                "It is kept to its fallback: update its firmware, or set must_expire = false"
                if self._settings.must_expire
                else "It is driven all the same, as must_expire is false"
            )
            self._link.count_fault("never_expires", f"{NEVER_EXPIRES}. {outcome}")

    async def _keep_lease(self, rpc: Rpc, transaction: Transaction) -> None:
        link, limits = self._link, self._limits
        command = link.command
        if command is None or limits.fallback_amps is None:
            return
        lasts_s = min((command.expires_s - link.clock.now()) / link.clock.speed, _LONGEST_LEASE_S)
        amps = limits.fallback_amps
        if command.power_kw is not None and lasts_s > 0:
            amps = command.power_kw / link.kw_per_amp
        else:
            lasts_s = 0
        unsafe = self.expiry in ("lease", "more") and command.fallback_kw is not None
        if unsafe and self._settings.must_expire:
            amps = min(amps, limits.fallback_amps)
        lease = limits.lease_due(amps, lasts_s, time.time())
        if lease is None:
            return
        if await self.limiter.set_lease(rpc, lease, transaction):
            self._refusals = 0
        elif self._connector.transaction is transaction:  # Or else the car has just left.
            wait_s = min(_TRY_AGAIN_S[0] * 2 ** min(self._refusals, 10), _TRY_AGAIN_S[1])
            self._try_again_s = time.monotonic() + wait_s
            self._refusals += 1
            link.count_fault(
                "profile_refused",
                "the charger refuses a limit in every form: check that smart charging is turned on "
                "in it, and any rate_unit, profile_kind, purpose or stack_level",
            )

    async def _check_obedience(self, rpc: Rpc) -> None:
        """The limit is sent again; then other profiles are cleared; then other forms are tried."""
        limits, reading = self._limits, self._connector.reading
        if reading is None or self._connector.transaction is None:
            return
        if not limits.disobeyed(reading.power_kw / self._link.kw_per_amp, reading.from_s):
            return
        self._link.count_fault(
            "disobeyed",
            f"the charger draws {reading.power_kw:.1f} kW where it accepted a limit of "
            f"{self.offered_kw(time.time()):.1f}: sending that again",
        )
        limits.lease = None
        if limits.strikes == 2:
            await self.limiter.clear(rpc)
        elif limits.strikes in (3, 4, 5):
            self.limiter.doubt_the_forms()
