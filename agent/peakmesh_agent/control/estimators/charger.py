"""The car at a `charger`: guessed at, until its driver says what it needs and when it leaves."""

from dataclasses import dataclass
from datetime import UTC, datetime

from peakmesh_agent.control.estimators.base import Signal
from peakmesh_agent.control.estimators.car import CarEstimator
from peakmesh_agent.control.estimators.stay_guess import StayGuesser
from peakmesh_agent.control.slot_plan import SlotPlan
from peakmesh_agent.control.slots import Slots
from peakmesh_agent.control.state import ChargerStay, Estimate, EstimatorState, Stay
from peakmesh_agent.loads.base import Shortfall
from peakmesh_agent.loads.charger import Charger
from peakmesh_agent.loads.ev import Ev

_TOP_UP_AHEAD_S = 60  # A guess is raised this long before it would run out, to leave no gap.
_FULL_RATE = 0.1  # A car that takes less than this share of the charger's power is full.


@dataclass(frozen=True)
class ParkedCar:
    """What the car's driver is shown."""

    energy_kwh: float
    departure: datetime  # In the fleet's time zone.
    charge_now: bool
    guessed: list[str]


class ChargerEstimator(CarEstimator):
    """A guess never stops a car. When the guessed energy is drawn, a further part is guessed."""

    def __init__(self, load: Charger, stored: EstimatorState, slots: Slots, now_s: float) -> None:
        super().__init__(load, stored, slots, now_s)
        self.signals = {
            "plugged": self.signals["plugged"],
            "energy_kwh": Signal(low=0, high=2000, optional=True),
            "departure": Signal(low=0, high=1e10, optional=True),
            "charge_now": Signal(low=0, high=1, optional=True),
        }
        self._charger = load
        if load.history:
            self._history.begin_with(load.history, now_s)
        self._guesser = StayGuesser(load, self._history)
        stored.charger = stored.charger or ChargerStay()
        self._known = stored.charger

    def request(self, key: str, value: float, now_s: float) -> bool:
        """A signal's value, from the car's driver. False, and nothing changes, if it is absurd.

        It holds until the car leaves. With no car there, it is for one that comes soon.
        """
        signal = self.signals[key]
        if not signal.low <= value <= signal.high:
            return False
        if key == "departure" and not now_s < value < now_s + self.longest_stay_s:
            return False
        if self._stored.stay is None:
            self._said[key] = value, now_s
        else:
            self._apply(key, value, now_s)
            self._store_need(now_s)
            self._known.requests += 1
        return True

    def parked_car(self) -> ParkedCar | None:
        stay, known = self._stored.stay, self._known
        if stay is None:
            return None
        told = {"energy_kwh": known.need_told, "departure": known.departure_told}
        return ParkedCar(
            energy_kwh=self._need_kwh,
            departure=datetime.fromtimestamp(stay.departure_s, self._slots.home.zone),
            charge_now=known.charge_now,
            guessed=[key for key in told if not told[key]],
        )

    def advance(self, from_s: float, to_s: float, power_kw: float) -> None:
        super().advance(from_s, to_s, power_kw)
        known = self._known
        if self._stored.stay is None or (known.need_told and not known.charge_now):
            return
        full_rate_kwh = self._charger.power_max_kw * self._slots.home.slot_h
        if known.charge_now and self._need_kwh < full_rate_kwh:
            self._need_kwh = full_rate_kwh  # Less would be spread over the slot.
            known.need_told = False
        if self._need_kwh <= max(power_kw, 0) * _TOP_UP_AHEAD_S / 3600:
            guess = self._guesser.top_up(to_s)
            self._need_kwh += guess.energy_kwh
            known.top_up_by_s = guess.departure_s

    def remember(self, plan: SlotPlan, now_s: float) -> None:
        """The more a car has drawn, the more it is likely to want in all."""
        stay, known = self._stored.stay, self._known
        if stay and self.is_measured and not (known.need_told or known.charge_now):
            need_kwh = self._guesser.still_needed_kwh(stay.arrival_s, self._drawn_kwh)
            self._need_kwh = max(self._need_kwh, need_kwh or 0)
        super().remember(plan, now_s)

    def shortfall(self, plan: SlotPlan, now_s: float) -> Shortfall | None:
        """To miss a guess is no news."""
        known = self._known
        return super().shortfall(plan, now_s) if known.need_told and known.departure_told else None

    def _car(self, arrival_s: float, departure_s: float) -> Ev:
        return self._charger.car(
            datetime.fromtimestamp(arrival_s, UTC), datetime.fromtimestamp(departure_s, UTC)
        )

    def _delivered_kwh(self) -> float:
        """Unmeasured, a full car seems to draw for ever, and each guess would outdo the last."""
        if self.is_measured or self._known.need_told:
            return self._drawn_kwh
        return min(self._drawn_kwh, self._charger.energy_kwh)

    def _unused_kwh(self) -> float:
        """A car that left before it was full might have taken it all."""
        is_full = not self._need_kwh or self._rate_kw < _FULL_RATE * self._max_kw
        if not (is_full and self.is_measured):
            return 0
        return max(self._known.asked_kwh - self._drawn_kwh, 0)

    def _likely_need_kwh(self, now_s: float) -> float:
        is_a_claim = self._known.need_told and not self._known.charge_now
        return self._need_kwh * (self._guesser.likely_share(now_s) if is_a_claim else 1)

    def _leaves_s(self, departure_s: float) -> float:
        """A replay's end does not bring a guessed departure forward."""
        return super()._leaves_s(departure_s) if self._known.departure_told else departure_s

    def _stay(self, begun_by_s: float) -> Stay | None:
        stay, known = self._stored.stay, self._known
        if stay is None:
            return None
        # A car that is past its departure charges flat out.
        due_s = stay.arrival_s if known.charge_now else max(stay.departure_s, known.top_up_by_s)
        return Stay(arrival_s=stay.arrival_s, departure_s=due_s)

    def _arrive(self, now_s: float) -> None:
        guess = self._guesser.on_arrival(now_s)
        self._stored.charger = self._known = ChargerStay()
        self._begin(Stay(arrival_s=now_s, departure_s=guess.departure_s), guess.energy_kwh)
        self._store_need(now_s)

    def _apply(self, key: str, value: float, measured_s: float) -> None:
        stay, known = self._stored.stay, self._known
        if stay is None:
            return
        if key == "charge_now":
            known.charge_now = value >= 0.5
            return
        super()._apply(key, value, measured_s)
        if key == "energy_kwh":
            known.need_told = True
            if value:  # 0 only says that the car is full.
                known.asked_kwh = self._drawn_kwh + self._need_kwh
            known.top_up_by_s = 0
        elif stay.departure_s == value and not known.departure_told:
            known.departure_told = True
            known.top_up_by_s = 0

    def _store_need(self, now_s: float) -> None:
        """So that a restart before the next plan does not lose it."""
        self._stored.estimate = Estimate(knots=[(now_s, self._need_kwh)])
