"""What to assume of a car whose driver has said nothing. No other file makes such a guess."""

from dataclasses import dataclass

from peakmesh_agent.loads.charger import Charger

_TOP_UP = 0.25  # Of the usual need, and of the usual stay: so the pace stays the same.


@dataclass(frozen=True)
class Guess:
    energy_kwh: float
    departure_s: float


class StayGuesser:
    def __init__(self, charger: Charger) -> None:
        self._energy_kwh = charger.energy_kwh
        self._stay_s = 3600 * charger.stay_hours

    def on_arrival(self, now_s: float) -> Guess:
        return Guess(self._energy_kwh, now_s + self._stay_s)

    def top_up(self, now_s: float) -> Guess:
        """For a car that has had what was guessed, and is still drawing."""
        return Guess(_TOP_UP * self._energy_kwh, now_s + _TOP_UP * self._stay_s)
