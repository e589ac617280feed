"""What the demo's loads really do, which is never quite what their agents expect."""

import math
import random
from datetime import UTC, datetime

from peakmesh_agent.loads import appliance
from peakmesh_agent.loads.base import Load
from peakmesh_agent.loads.battery import Battery
from peakmesh_agent.loads.ev import Ev
from peakmesh_agent.loads.fixed import Fixed
from peakmesh_agent.loads.solar import Solar
from peakmesh_agent.loads.thermal import Thermal
from peakmesh_agent.loads.water_heater import KWH_PER_LITRE_C, LABEL_RISE_C, WaterHeater
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.series import Series
from peakmesh_protocol.errors import InputError

_DAY_S = 86400


class Oven:
    """It is in nobody's plan. It comes on for 20 minutes, at some time in every two hours."""

    def __init__(self, rated_kw: float) -> None:
        self.rated_kw = rated_kw

    def power_kw(self, now_s: float) -> float:
        turn, since_s = divmod(now_s, 7200)
        from_s = random.Random(turn).uniform(0, 6000)
        return self.rated_kw if from_s <= since_s < from_s + 1200 else 0


class Appliance:
    is_controlled = True

    def __init__(self, name: str, home: Horizon) -> None:
        self._name = name
        self._home = home
        self._slot: Horizon = home

    def run(self, now_s: float, hours: float, order_kw: float | None) -> float:
        """The power drawn in the step that ends now. With no order, it runs itself."""
        slot_s = self._home.slot_minutes * 60
        start = datetime.fromtimestamp(now_s // slot_s * slot_s, UTC)
        if self._slot is self._home or start != self._slot.start:
            self._slot = self._home.model_copy(update={"start": start, "slots": 1})
        return self._run(now_s, hours, order_kw)

    def readings(self) -> dict[str, float]:
        return {}

    def new_finish_by_s(self) -> float | None:
        """Once for each cycle that its owner loads."""
        return None

    def _run(self, now_s: float, hours: float, order_kw: float | None) -> float:
        raise NotImplementedError

    def _now(self, series: Series) -> float:
        return float(series.on(self._slot)[0])

    def _off_by(self, most: float, *about: object) -> float:
        """A factor near 1, the same whenever it is asked for, so that a restart changes nothing."""
        return 1 + random.Random(repr((self._name, *about))).uniform(-most, most)


class Household(Appliance):
    is_controlled = False

    def __init__(self, load: Fixed, home: Horizon) -> None:
        super().__init__(load.name, home)
        self._load = load

    def _run(self, now_s: float, hours: float, order_kw: float | None) -> float:
        drift, flicker = self._off_by(0.08, now_s // 7200), self._off_by(0.12, now_s // 300)
        return self._now(self._load.power_kw) * drift * flicker


class Heated(Appliance):
    """A room or a tank. Its own thermostat holds mid-band, and cuts out beyond the band."""

    def __init__(self, load: Thermal | WaterHeater, home: Horizon) -> None:
        super().__init__(load.name, home)
        self._load = load
        self._temperature_c = load.initial_c
        self._calling = False
        if isinstance(load, Thermal):
            self._sign = 1 if load.mode == "heat" else -1
            resistance, capacity = load.resistance_c_per_kw, load.capacity_kwh_per_c
        else:
            self._sign, capacity = 1, load.volume_l * KWH_PER_LITRE_C
            resistance = LABEL_RISE_C * 24 / load.standing_loss_kwh_per_day
        self._resistance = resistance * self._off_by(0.06, "resistance")
        self._capacity = capacity * self._off_by(0.06, "capacity")

    def readings(self) -> dict[str, float]:
        return {"temperature_c": round(self._temperature_c, 2)}

    def _run(self, now_s: float, hours: float, order_kw: float | None) -> float:
        load = self._load
        if isinstance(load, Thermal):
            max_kw, gain_kw = self._now(load.power_max_kw), self._now(load.heat_gain_kw)
        else:
            litres_per_h = self._now(load.draw_l) / self._home.slot_h
            heat_kw = litres_per_h * KWH_PER_LITRE_C * (load.draw_c - self._now(load.inlet_c))
            max_kw, gain_kw = load.power_kw, -heat_kw * self._off_by(0.1, now_s // 3600)
        low, high = self._now(load.min_c), self._now(load.max_c)
        beyond_middle_c = self._sign * (self._temperature_c - (low + high) / 2)
        self._calling = beyond_middle_c < (0.3 if self._calling else -0.3)
        power_kw = max_kw * self._calling if order_kw is None else min(max(order_kw, 0), max_kw)
        if beyond_middle_c > (high - low) / 2 + 1:
            power_kw = 0
        gain_kw += self._sign * self._now(load.cop) * power_kw
        settled_c = self._now(load.ambient_c) + self._resistance * gain_kw
        leak = -math.expm1(-hours / (self._resistance * self._capacity))
        self._temperature_c += leak * (settled_c - self._temperature_c)
        return power_kw


class Car(Appliance):
    """Repeats the stay in its config daily, at other minutes and with another need."""

    def __init__(self, load: Ev, home: Horizon) -> None:
        super().__init__(load.name, home)
        self._load = load
        self._need_kwh = 0.0
        self._usual_s = [home.to_utc(when).timestamp() for when in (load.arrival, load.departure)]
        self._departure_s: float | None = None

    def readings(self) -> dict[str, float]:
        if self._departure_s is None:
            return {"plugged": 0}
        need_kwh = round(self._need_kwh, 3)
        return {"plugged": 1, "energy_kwh": need_kwh, "departure": round(self._departure_s)}

    def _run(self, now_s: float, hours: float, order_kw: float | None) -> float:
        day = (now_s - self._usual_s[0]) // _DAY_S
        # It comes a little late and leaves a little early, so that stays never overlap.
        margin_s = min((self._usual_s[1] - self._usual_s[0]) / 20, 1200)
        arrival_s = self._usual_s[0] + day * _DAY_S + margin_s * self._off_by(1, day, "in")
        departure_s = self._usual_s[1] + day * _DAY_S - margin_s * self._off_by(1, day, "out")
        if not arrival_s <= now_s < departure_s:
            self._departure_s = None
            return 0
        if departure_s != self._departure_s:
            share = (departure_s - now_s) / (departure_s - arrival_s)  # For a start in mid-stay.
            self._need_kwh = self._load.energy_kwh * self._off_by(0.2, day) * share
            self._departure_s = departure_s
        max_kw = min(self._load.power_max_kw, self._need_kwh / hours)
        power_kw = max_kw if order_kw is None else min(max(0.98 * order_kw, 0), max_kw)
        self._need_kwh = max(self._need_kwh - power_kw * hours, 0)
        return power_kw


class Machine(Appliance):
    """Its owner loads it daily at `earliest`. It waits for a start, and then ignores all orders."""

    def __init__(self, load: appliance.Appliance, home: Horizon) -> None:
        super().__init__(load.name, home)
        self._load = load
        self._ready_s = home.to_utc(load.earliest or home.start).timestamp()
        self._usual_finish_s = home.to_utc(load.finish_by or home.end_utc).timestamp()
        self._day: float | None = None
        self._loaded = False
        self._started_s = -math.inf
        self._untold_s: float | None = None

    def new_finish_by_s(self) -> float | None:
        finish_by_s = self._untold_s
        self._untold_s = None
        return finish_by_s

    def _run(self, now_s: float, hours: float, order_kw: float | None) -> float:
        day = (now_s - self._ready_s) // _DAY_S
        finish_by_s = self._usual_finish_s + day * _DAY_S
        if day != self._day and now_s < finish_by_s:
            self._day = day
            self._loaded = True
            self._untold_s = finish_by_s
        if self._loaded and order_kw:
            self._loaded = False
            self._started_s = now_s
        minutes = (now_s - self._started_s) / 60 / self._off_by(0.04, day)
        for stage in self._load.cycle:
            if minutes < stage.minutes:
                return stage.kw
            minutes -= stage.minutes
        return 0


class Cells(Appliance):
    def __init__(self, load: Battery, home: Horizon) -> None:
        super().__init__(load.name, home)
        self._load = load
        self._stored_kwh = load.initial_kwh

    def readings(self) -> dict[str, float]:
        return {"stored_kwh": round(self._stored_kwh, 3)}

    def _run(self, now_s: float, hours: float, order_kw: float | None) -> float:
        load, stored_kwh, efficiency = self._load, self._stored_kwh, 0.98 * self._load.efficiency
        most_kw = min(load.charge_max_kw, (load.capacity_kwh - stored_kwh) / efficiency / hours)
        least_kw = -min(load.discharge_max_kw, stored_kwh * efficiency / hours)
        power_kw = min(max(order_kw or 0, least_kw), most_kw)
        gain = efficiency if power_kw > 0 else 1 / efficiency
        self._stored_kwh = max(stored_kwh + gain * power_kw * hours, 0)
        return power_kw


class Panels(Appliance):
    def __init__(self, load: Solar, home: Horizon) -> None:
        super().__init__(load.name, home)
        self._load = load

    def _run(self, now_s: float, hours: float, order_kw: float | None) -> float:
        sun_kw = self._now(self._load.power_max_kw) * self._off_by(0.2, now_s // 600)
        return -sun_kw if order_kw is None else min(max(order_kw, -sun_kw), 0)


def appliance_for(load: Load, home: Horizon) -> Appliance:
    match load:
        case Thermal() | WaterHeater():
            return Heated(load, home)
        case Ev():
            return Car(load, home)
        case appliance.Appliance():
            return Machine(load, home)
        case Battery():
            return Cells(load, home)
        case Solar():
            return Panels(load, home)
        case Fixed():
            return Household(load, home)
    raise InputError(f"load {load.name!r}: kind {load.kind!r} has no simulated device: remove it")
