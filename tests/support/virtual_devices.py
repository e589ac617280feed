"""Devices with the habits of real ones, second by second. Their physics is not the product's."""

import json
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass(kw_only=True)
class VirtualDevice:
    """Follows peakmesh's JSON commands late, and draws the fallback once one has expired."""

    max_kw: float
    late_s: float = 2
    report_s: int = 5
    reports_power: bool = True
    power_kw: float = 0
    energy_kwh: float = 0
    fallback_kw: float | None = None
    _order: tuple = (None, math.inf, None)
    _coming: deque = field(default_factory=deque)

    def tell(self, payload, now_s):
        command = json.loads(payload)
        expires_s = now_s + (command["expires_in_s"] or math.inf)
        self.fallback_kw = command["fallback_kw"]
        self._coming.append(
            (now_s + self.late_s, (command["power_kw"], expires_s, self.fallback_kw))
        )

    def step(self, now_s, seconds):
        while self._coming and self._coming[0][0] <= now_s:
            self._order = self._coming.popleft()[1]
        offer_kw, expires_s, fallback_kw = self._order
        if offer_kw is None or now_s >= expires_s:
            offer_kw = fallback_kw
        self.power_kw = self.draw(offer_kw, now_s, seconds / 3600)
        self.energy_kwh += self.power_kw * seconds / 3600

    def readings(self, now_s):
        return self.state(now_s) | ({"power_kw": self.power_kw} if self.reports_power else {})


@dataclass(kw_only=True)
class Charger(VirtualDevice):
    arrival_s: float
    departure_s: float
    need_kwh: float
    min_kw: float = 0
    takes: float = 1  # Of what it is offered.
    waking_s: float = 0  # How long the car waits before it starts to draw.
    full_s: float = math.inf  # From then on it takes nothing, and still says that it needs more.
    _offered_since_s: float = math.inf

    def plugged(self, now_s):
        return self.arrival_s <= now_s < self.departure_s

    def draw(self, offer_kw, now_s, hours):
        offer_kw = self.max_kw if offer_kw is None else min(offer_kw, self.max_kw)
        if not self.plugged(now_s) or now_s >= self.full_s or offer_kw < max(self.min_kw, 1e-3):
            self._offered_since_s = math.inf
            return 0
        self._offered_since_s = min(self._offered_since_s, now_s)
        if now_s < self._offered_since_s + self.waking_s:
            return 0
        return min(self.takes * offer_kw, max(self.need_kwh - self.energy_kwh, 0) / hours)

    def state(self, now_s):
        if not self.plugged(now_s):
            return {"plugged": 0}
        need_kwh = max(self.need_kwh - self.energy_kwh, 0)
        return {"plugged": 1, "energy_kwh": need_kwh, "departure": self.departure_s}


@dataclass(kw_only=True)
class Heater(VirtualDevice):
    """Behind a relay if `relay`. With no command it is a thermostat."""

    temperature_c: float
    relay: bool = False
    ambient_c: float = 2
    cop: float = 3
    resistance_c_per_kw: float = 5
    capacity_kwh_per_c: float = 2
    thermostat_c: float = 20.5

    def draw(self, offer_kw, now_s, hours):
        if offer_kw is None:
            offer_kw = self.max_kw if self.temperature_c < self.thermostat_c else 0
        power_kw = self.max_kw if self.relay and offer_kw > 0 else min(offer_kw, self.max_kw)
        loss_kw = (self.temperature_c - self.ambient_c) / self.resistance_c_per_kw
        self.temperature_c += (self.cop * power_kw - loss_kw) * hours / self.capacity_kwh_per_c
        return power_kw

    def state(self, now_s):
        return {"temperature_c": self.temperature_c}


@dataclass(kw_only=True)
class Battery(VirtualDevice):
    stored_kwh: float
    capacity_kwh: float = 10
    efficiency: float = 0.95

    def draw(self, offer_kw, now_s, hours):
        most_kw = min(self.max_kw, (self.capacity_kwh - self.stored_kwh) / self.efficiency / hours)
        least_kw = max(-self.max_kw, -self.stored_kwh * self.efficiency / hours)
        power_kw = min(max(offer_kw or 0, least_kw), most_kw)
        gain = self.efficiency if power_kw > 0 else 1 / self.efficiency
        self.stored_kwh += gain * power_kw * hours
        return power_kw

    def state(self, now_s):
        return {"stored_kwh": self.stored_kwh}


@dataclass(kw_only=True)
class Panels(VirtualDevice):
    sun_kw: Callable[[float], float]

    def draw(self, offer_kw, now_s, hours):
        return max(-self.sun_kw(now_s), -math.inf if offer_kw is None else offer_kw)

    def state(self, now_s):
        return {}
