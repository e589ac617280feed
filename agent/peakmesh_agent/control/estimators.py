"""What a live agent believes about its load: readings where it has them, the model otherwise."""

from datetime import UTC, datetime, timedelta
from typing import Annotated

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from peakmesh_agent.loads.base import Load, Model, Sensor
from peakmesh_agent.loads.ev import Ev
from peakmesh_agent.loads.fixed import Profile
from peakmesh_agent.timeseries.horizon import Horizon

_FRESH_S = 900  # A car's need or departure that comes this long before its plug-in belongs to it.
_LONGEST_STAY_S = 60 * 86400


class Estimate(BaseModel):
    """A state's expected course through the last few slots, as (time, value)."""

    model_config = ConfigDict(allow_inf_nan=False)
    knots: Annotated[list[tuple[float, float]], Field(min_length=1)]

    @property
    def last(self) -> float:
        return self.knots[-1][1]

    def correct(self, value: float, at_s: float) -> None:
        error = value - float(np.interp(at_s, *np.transpose(self.knots)))
        self.knots = [(time_s, expected + error) for time_s, expected in self.knots]

    def extend(self, horizon: Horizon, value: float) -> None:
        """To the end of the horizon's first slot."""
        start_s, end_s = horizon.start_utc.timestamp(), horizon.slot_start(1).timestamp()
        earlier = [knot for knot in self.knots if knot[0] < start_s][-1:]
        self.knots = [*earlier, (start_s, self.last), (end_s, value)]


class Stay(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)
    arrival_s: float
    departure_s: float


class EstimatorState(BaseModel):
    """The part of it that survives a restart."""

    model_config = ConfigDict(allow_inf_nan=False)
    estimate: Estimate | None = None
    stay: Stay | None = None
    plugged: bool | None = None  # None until a charger has said.
    usual_kw: dict[str, float] = {}  # A meter's, by kind of day and local time.
    errors_kw: list[float] = []  # Of its latest forecasts.


class StateEstimator:
    """For a load with no state."""

    def __init__(self, load: Load, belief: EstimatorState) -> None:
        self.load, self.belief = load, belief
        self.signals: dict[str, tuple[float, float]] = {}  # The believable range of each.
        self.changed = False  # Set when earlier plans no longer apply.

    def observe(self, key: str, value: float, at_s: float) -> None:
        """A reading within its range."""

    def model(self, horizon: Horizon) -> Model:
        return self.load.model(horizon)

    def ran(self, horizon: Horizon, model: Model, power_kw: float) -> None:
        """The horizon's first slot will be run at this power."""

    def state(self) -> dict[str, float]:
        """As expected at the end of the last slot that was planned."""
        return {}


class LevelEstimator(StateEstimator):
    def __init__(self, load: Load, belief: EstimatorState, sensor: Sensor) -> None:
        super().__init__(load, belief)
        self._key, self.signals = sensor.key, {sensor.key: (sensor.low, sensor.high)}
        self._estimate = belief.estimate = belief.estimate or Estimate(knots=[(0, sensor.initial)])

    def observe(self, key: str, value: float, at_s: float) -> None:
        self._estimate.correct(value, at_s)

    def model(self, horizon: Horizon) -> Model:
        self._assumed = self._estimate.last
        return self.load.resumed(self._assumed).model(horizon)

    def ran(self, horizon: Horizon, model: Model, power_kw: float) -> None:
        # Readings may have come while the fleet was planning.
        drift = self._estimate.last - self._assumed
        self._estimate.extend(horizon, model.state_after(power_kw) + drift)

    def state(self) -> dict[str, float]:
        return {self._key: self._estimate.last}


class CarEstimator(StateEstimator):
    """Until the charger reports a plug, the stay in the config is the only one."""

    def __init__(self, load: Ev, belief: EstimatorState, home: Horizon, last_s: float) -> None:
        super().__init__(load, belief)
        self._car, self._home, self._last_s = load, home, last_s
        self.signals = {"plugged": (0, 1), "energy_kwh": (0, 2000), "departure": (0, 1e10)}
        self._said: dict[str, tuple[float, float]] = {}
        self._need = belief.estimate = belief.estimate or Estimate(knots=[(0, 0)])

    def observe(self, key: str, value: float, at_s: float) -> None:
        belief = self.belief
        if key != "plugged":
            self._said[key] = value, at_s
            self._apply(key, value, at_s)
        elif (plugged := value >= 0.5) != belief.plugged:
            belief.plugged, belief.stay, self.changed = plugged, None, True
            if plugged:
                self._begin(Stay(arrival_s=at_s, departure_s=self._usual_departure_s(at_s)))
                for said, (earlier, said_s) in self._said.items():
                    if said_s >= at_s - _FRESH_S:
                        self._apply(said, earlier, at_s)
            self._said.clear()

    def model(self, horizon: Horizon) -> Model:
        car, belief = self._car, self.belief
        start_s, end_s = horizon.start_utc.timestamp(), horizon.end_utc.timestamp()
        if belief.plugged is None:
            arrival_s, departure_s = (
                self._home.to_utc(moment).timestamp() for moment in (car.arrival, car.departure)
            )
            stay = Stay(arrival_s=arrival_s, departure_s=departure_s)
            known = belief.stay and belief.stay.arrival_s == arrival_s
            if not known and arrival_s < horizon.slot_start(1).timestamp():
                self._begin(stay)
        need_kwh = self._need.last
        if belief.stay is None or need_kwh <= 1e-9:
            return Profile(np.zeros(horizon.slots))
        arrival_s, departure_s = max(belief.stay.arrival_s, start_s), belief.stay.departure_s
        if belief.plugged and departure_s <= arrival_s and car.power_max_kw:  # Overdue: flat out.
            departure_s = min(arrival_s + 3600 * need_kwh / car.power_max_kw + 1, end_s)
        if departure_s <= arrival_s + 1e-3 or arrival_s >= end_s:
            return Profile(np.zeros(horizon.slots))
        # Of a stay that outlasts the window, the window takes its share.
        within = min((end_s - arrival_s) / (min(departure_s, self._last_s) - arrival_s), 1)
        update = {
            "arrival": datetime.fromtimestamp(arrival_s, UTC),
            "departure": datetime.fromtimestamp(departure_s, UTC),
            "energy_kwh": need_kwh * within,
        }
        return car.model_copy(update=update).model(horizon)

    def ran(self, horizon: Horizon, model: Model, power_kw: float) -> None:
        self._need.extend(horizon, max(self._need.last - power_kw * horizon.slot_h, 0))

    def state(self) -> dict[str, float]:
        return {"energy_kwh": max(self._need.last, 0) if self.belief.stay else 0}

    def _begin(self, stay: Stay) -> None:
        self.belief.stay, self.changed = stay, True
        self._need.knots = [(stay.arrival_s, self._car.energy_kwh)]

    def _apply(self, key: str, value: float, at_s: float) -> None:
        if (stay := self.belief.stay) is None:
            return
        if key == "energy_kwh":
            self._need.correct(value, at_s)
        elif stay.arrival_s < value < at_s + _LONGEST_STAY_S:  # Or it is of an earlier stay.
            stay.departure_s = value

    def _usual_departure_s(self, now_s: float) -> float:
        """The next time that the local clock shows the time of the config's departure."""
        zone = self._home.zone
        usual = self._home.to_utc(self._car.departure).astimezone(zone).time()
        today = datetime.combine(datetime.fromtimestamp(now_s, zone).date(), usual, zone)
        return (today if today.timestamp() > now_s else today + timedelta(days=1)).timestamp()
