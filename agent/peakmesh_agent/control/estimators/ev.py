"""The car of an `ev`, whose config gives one stay."""

from datetime import UTC, datetime, timedelta

from peakmesh_agent.control.estimators.car import CarEstimator
from peakmesh_agent.control.slots import Slots
from peakmesh_agent.control.state import EstimatorState, Stay
from peakmesh_agent.loads.ev import Ev


class EvEstimator(CarEstimator):
    """Until the charger reports a plug, the stay in the config is the only one."""

    def __init__(self, load: Ev, stored: EstimatorState, slots: Slots, now_s: float) -> None:
        super().__init__(load, stored, slots, now_s)
        self._ev = load
        self._configured = Stay(
            arrival_s=slots.home.to_utc(load.arrival).timestamp(),
            departure_s=slots.home.to_utc(load.departure).timestamp(),
        )

    def _car(self, arrival_s: float, departure_s: float) -> Ev:
        dates = {
            "arrival": datetime.fromtimestamp(arrival_s, UTC),
            "departure": datetime.fromtimestamp(departure_s, UTC),
        }
        return self._ev.model_copy(update=dates)

    def _stay(self, begun_by_s: float) -> Stay | None:
        stored, configured = self._stored, self._configured
        known = stored.stay is not None and stored.stay.arrival_s == configured.arrival_s
        if stored.plugged is None and not known and configured.arrival_s < begun_by_s:
            self._begin(configured.model_copy(), self._ev.energy_kwh)
        return stored.stay

    def _arrive(self, now_s: float) -> None:
        stay = Stay(arrival_s=now_s, departure_s=self._usual_departure_s(now_s))
        self._begin(stay, self._ev.energy_kwh)

    def _usual_departure_s(self, now_s: float) -> float:
        """The next time that the local clock shows the time of the config's departure."""
        zone = self._slots.home.zone
        usual = datetime.fromtimestamp(self._configured.departure_s, zone).time()
        today = datetime.combine(datetime.fromtimestamp(now_s, zone).date(), usual, zone)
        return (today if today.timestamp() > now_s else today + timedelta(days=1)).timestamp()
