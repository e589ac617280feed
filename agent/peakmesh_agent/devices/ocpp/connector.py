"""What is known of one connector: its plug, its transaction and its power. There is no I/O here."""

import math
from dataclasses import dataclass

from peakmesh_agent.devices.ocpp.messages import SampledValue, Status

POWER = "Power.Active.Import"
CURRENT = "Current.Import"
ENERGY = "Energy.Active.Import.Register"

_IN_TRANSACTION = ("Charging", "SuspendedEV", "SuspendedEVSE")
_STALE_S = 30
_ENERGY_SPAN_S = 9.5  # Times come in whole seconds, so a shorter span gives too rough a power.
_SETTLING_S = 2  # Within this, a charger's messages about one event come in any order.
_TOTAL = ""


@dataclass(frozen=True)
class Transaction:
    id: int | None  # None if it began before we came, and no meter value has named it yet.
    started_s: float | None


@dataclass(frozen=True)
class PowerReading:
    power_kw: float
    from_s: float  # Earlier than `at_s` for a mean.
    at_s: float


class Connector:
    """Times are on our clock. The charge point feeds it, and the load's driver reads it."""

    def __init__(self, volts: float, phases: int) -> None:
        self.status: Status | None = None
        self.status_since_s = 0.0
        self.plugged: bool | None = None
        self.transaction: Transaction | None = None
        self.transactions = 0  # How many have begun.
        self.reading: PowerReading | None = None
        self.sampled_s = -math.inf  # When a meter value last came.
        self.source: str | None = None  # The measurand that the power comes from.
        self._volts = volts
        self._phases = phases
        self._latest: dict[str, dict[str, float]] = {}  # By measurand, then by phase.
        self._register: tuple[float, float] | None = None  # A time, and the kWh by then.

    def set_status(self, status: Status, now_s: float) -> None:
        if status == self.status:
            return
        self.status = status
        self.status_since_s = now_s
        self.reading = None
        self._latest.clear()
        self._register = None
        if status in _IN_TRANSACTION:
            self.plugged = True
            if self.transaction is None:
                self.start(Transaction(None, None))
        elif status != "Faulted":  # A fault may pass, with the car still there.
            self.plugged = status == "Preparing"
            started_s = self.transaction.started_s if self.transaction else None
            has_just_begun = started_s is not None and now_s - started_s < _SETTLING_S
            if not (self.plugged and has_just_begun):
                self.transaction = None

    def start(self, transaction: Transaction) -> None:
        self.transaction = transaction
        self.transactions += 1

    def stop(self, transaction_id: int, now_s: float) -> None:
        if self.transaction and self.transaction.id == transaction_id:
            self.transaction = None
            if self.status in _IN_TRANSACTION:  # Either is old news, and we must ask which.
                self.forget(now_s, rebooted=False)

    def recognise(self, transaction: Transaction, now_s: float) -> None:
        """Fresh meter values name the transaction that is running."""
        if self.status is None and now_s - self.status_since_s > _SETTLING_S:
            self.set_status("Charging", now_s)  # Not every charger can be asked for its status.
        known_id = self.transaction.id if self.transaction else None
        if self.status in _IN_TRANSACTION and known_id != transaction.id:
            self.start(transaction)

    def running(self, now_s: float) -> Transaction | None:
        """The transaction, once the charger will take a profile for it."""
        transaction = self.transaction
        if transaction is None or self.plugged is False:
            return None
        id_may_come = transaction.id is None and now_s - self.status_since_s < _SETTLING_S
        return None if id_may_come else transaction

    def forget(self, now_s: float, *, rebooted: bool) -> None:
        """Much may have happened that we did not hear of."""
        self.status = None
        self.status_since_s = now_s
        self.reading = None
        if rebooted:
            self.transaction = None

    def sample(self, values: list[SampledValue], at_s: float, now_s: float) -> str | None:
        """Returns the reason, if the values are not to be believed."""
        newest_s = self.reading.at_s if self.reading else self.status_since_s
        if at_s < max(now_s - _STALE_S, newest_s - 2):
            return "stale"
        found = set()
        problem = None
        for each in values:
            measurand = each.measurand or ENERGY
            phase = (each.phase or _TOTAL).removesuffix("-N")
            if measurand not in (POWER, CURRENT, ENERGY) or phase not in (_TOTAL, "L1", "L2", "L3"):
                continue
            number = _number(each, measurand)
            if number is None:
                problem = "unreadable"
                continue
            self._latest.setdefault(measurand, {})[phase] = number
            found.add(measurand)
        if found:
            self.sampled_s = now_s
            self._work_out_power(found, at_s)
        return problem

    def power(self, now_s: float, fresh_for_s: float) -> PowerReading | None:
        """None if a car is charging and the charger does not say how fast."""
        if self.reading and now_s - self.sampled_s <= fresh_for_s:
            return self.reading
        if self.status in (None, "Charging"):
            return None
        return PowerReading(0, now_s, now_s)  # Many chargers send no values while idle.

    def _work_out_power(self, found: set[str], at_s: float) -> None:
        self.source = next(each for each in (POWER, CURRENT, ENERGY) if each in self._latest)
        if self.source not in found:
            return
        by_phase = self._latest[self.source]
        total = by_phase.get(_TOTAL, sum(by_phase.values()))
        if self.source == POWER:
            self.reading = PowerReading(total, at_s, at_s)
        elif self.source == CURRENT:
            phased = [amps for phase, amps in by_phase.items() if phase != _TOTAL]
            amps = sum(phased) if phased else total * self._phases
            self.reading = PowerReading(amps * self._volts / 1000, at_s, at_s)
        elif self._register is None or total < self._register[1]:
            self._register = at_s, total
        elif at_s - self._register[0] >= _ENERGY_SPAN_S:
            from_s, from_kwh = self._register
            self.reading = PowerReading(3600 * (total - from_kwh) / (at_s - from_s), from_s, at_s)
            self._register = at_s, total


def _number(sampled: SampledValue, measurand: str) -> float | None:
    """In kW, A or kWh."""
    try:
        number = float(sampled.value or "")
    except ValueError:
        return None
    as_it_is = measurand == CURRENT or (sampled.unit or "").lower().startswith("k")
    return (number if as_it_is else number / 1000) if math.isfinite(number) else None
