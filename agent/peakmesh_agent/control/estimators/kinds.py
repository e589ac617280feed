"""Which estimator a load gets. This is the one place in control that asks for a load's kind."""

from peakmesh_agent.control.estimators.appliance import ApplianceEstimator
from peakmesh_agent.control.estimators.base import StateEstimator
from peakmesh_agent.control.estimators.battery import BatteryEstimator
from peakmesh_agent.control.estimators.charger import ChargerEstimator
from peakmesh_agent.control.estimators.ev import EvEstimator
from peakmesh_agent.control.estimators.level import LevelEstimator
from peakmesh_agent.control.estimators.meter import MeterEstimator
from peakmesh_agent.control.estimators.solar import SolarEstimator
from peakmesh_agent.control.slots import Slots
from peakmesh_agent.control.state import EstimatorState
from peakmesh_agent.loads.appliance import Appliance
from peakmesh_agent.loads.base import Load
from peakmesh_agent.loads.battery import Battery
from peakmesh_agent.loads.charger import Charger
from peakmesh_agent.loads.ev import Ev
from peakmesh_agent.loads.fixed import Fixed
from peakmesh_agent.loads.meter import Meter
from peakmesh_agent.loads.solar import Solar
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_protocol.errors import InputError


def check_can_run_live(load: Load, horizon: Horizon, place: str) -> None:
    if load.kind == "custom":  # By its name, so that only such an agent imports its solvers.
        from peakmesh_agent.control.estimators.custom import obstacle_to_running_live

        obstacle = obstacle_to_running_live(load, horizon)
        if obstacle:
            raise InputError(f"{place}: this custom load cannot run live: {obstacle}")
    elif not (isinstance(load, Appliance | Ev | Charger | Fixed | Solar) or load.sensor()):
        raise InputError(
            f"{place}: kind {load.kind!r} has no state to replan from, so it cannot run live: "
            "plan it with `run` or `simulate` and no [live] table, or write a plug-in that has a "
            "`sensor`"
        )


def estimator_for(load: Load, stored: EstimatorState, slots: Slots, now_s: float) -> StateEstimator:
    if isinstance(load, Ev):
        return EvEstimator(load, stored, slots, now_s)
    if isinstance(load, Charger):
        return ChargerEstimator(load, stored, slots, now_s)
    if isinstance(load, Meter):
        return MeterEstimator(load, stored, slots)
    if isinstance(load, Solar):
        return SolarEstimator(load, stored, slots)
    if type(load) is Battery:  # A plug-in's subclass may have a model of its own.
        return BatteryEstimator(load, stored, slots, now_s)
    if isinstance(load, Appliance):
        return ApplianceEstimator(load, stored, slots, now_s)
    if load.kind == "custom":
        from peakmesh_agent.control.estimators.custom import CustomEstimator

        return CustomEstimator(load, stored, slots)
    sensor = load.sensor()
    if sensor is not None:
        return LevelEstimator(load, stored, slots, sensor, now_s)
    return StateEstimator(load, stored, slots)
