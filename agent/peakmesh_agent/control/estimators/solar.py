"""Solar panels, which are planned on their forecast."""

from peakmesh_agent.control.estimators.base import StateEstimator
from peakmesh_agent.control.slots import Slots
from peakmesh_agent.control.state import EstimatorState
from peakmesh_agent.loads.base import Model
from peakmesh_agent.loads.solar import Solar


class SolarEstimator(StateEstimator):
    controllable = True
    generates = True

    def __init__(self, load: Solar, stored: EstimatorState, slots: Slots) -> None:
        super().__init__(load, stored, slots)
        self._forecast = load.power_max_kw

    def rated_kw(self, model: Model) -> float:
        return float(self._forecast.values.max())
