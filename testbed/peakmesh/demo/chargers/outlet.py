"""One connector, and the car at it."""

from collections import deque
from dataclasses import dataclass, field

from peakmesh.demo.chargers.profiles import Payload
from peakmesh.demo.chargers.quirks import Quirks

_MIN_AMPS = 6


@dataclass(kw_only=True)
class Car:
    need_kwh: float = 40
    starts_after_s: float = 15  # Of an unbroken offer.
    follows_after_s: float = 4
    takes: float = 0.95  # Of what it is offered.


@dataclass(kw_only=True)
class Outlet:
    """It goes on by its profiles whether or not the charger is connected."""

    max_amps: float = 16
    phases: int = 3
    volts: float = 230
    car: Car | None = None
    power_kw: float = 0
    energy_kwh: float = 0
    offered_amps: float = 0
    began_s: float | None = None  # When its transaction did, on the charger's clock.
    transaction_id: int | None = None
    _elapsed_s: float = 0
    _offered_for_s: float = 0
    _offers: deque[tuple[float, float]] = field(default_factory=deque)  # When, and the amps.

    @property
    def status(self) -> str:
        if self.car is None:
            return "Available"
        if self.began_s is None:
            return "Preparing"
        if self.power_kw:
            return "Charging"
        return "SuspendedEV" if self.offered_amps else "SuspendedEVSE"

    def step(self, seconds: float, limit_amps: float) -> None:
        amps = min(limit_amps, self.max_amps)
        car = self.car
        offering = car is not None and self.began_s is not None and amps >= _MIN_AMPS - 1e-6
        self.offered_amps = amps if offering else 0
        self._elapsed_s += seconds
        self._offers.append((self._elapsed_s, self.offered_amps))
        seen_s = self._elapsed_s - (car.follows_after_s if car else 0)
        while len(self._offers) > 1 and self._offers[1][0] <= seen_s:
            self._offers.popleft()
        seen_amps = self._offers[0][1]
        self._offered_for_s = self._offered_for_s + seconds if seen_amps else 0
        self.power_kw = 0
        if car and car.need_kwh > 0 and self._offered_for_s >= car.starts_after_s:
            self.power_kw = car.takes * seen_amps * self.volts * self.phases / 1000
            car.need_kwh -= self.power_kw * seconds / 3600
            self.energy_kwh += self.power_kw * seconds / 3600

    def sampled_values(self, measurands: str, quirks: Quirks) -> list[Payload]:
        values = [{"value": f"{1000 * self.energy_kwh:.0f}"}]  # The defaults: a register, in Wh.
        phase_kw = self.power_kw / self.phases
        phases = [f"L{number + 1}" for number in range(self.phases)]
        if "Power.Active.Import" in measurands:
            power = {"measurand": "Power.Active.Import"}
            if quirks.meter == "kw_by_phase":
                by_phase = power | {"value": f"{phase_kw:.3f}", "unit": "kW"}
                values += [by_phase | {"phase": f"{phase}-N"} for phase in phases]
            else:
                values.append(power | {"value": f"{1000 * self.power_kw:.1f}", "unit": "W"})
        if "Current.Import" in measurands:
            amps = 1000 * phase_kw / self.volts
            current = {"measurand": "Current.Import", "value": f"{amps:.2f}", "unit": "A"}
            values += [current | {"phase": phase} for phase in phases]
        return values
