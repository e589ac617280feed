"""The keys of a load that is either off or above a minimum power."""

from collections.abc import Callable
from typing import Any, Self

from pydantic import Field, model_serializer

from peakmesh_agent.loads.base import Amount, Load
from peakmesh_agent.loads.storage import Storage
from peakmesh_agent.timeseries.horizon import Horizon

_DAY_MINUTES = 24 * 60


class Switchable(Load):
    """A kind with one level. Its `model` passes the level's physics to `storage`."""

    power_min_kw: Amount = Field(0, description="In each slot it draws 0, or at least this")
    min_run_minutes: float = Field(0, ge=0, le=_DAY_MINUTES, description="With power_min_kw")
    min_rest_minutes: float = Field(0, ge=0, le=_DAY_MINUTES, description="Between two runs")

    @model_serializer(mode="wrap")
    def _without_unused(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        """A stored plan's fingerprint is made from this, and must outlast an upgrade."""
        unused = [key for key, value in self.switching_keys().items() if not value]
        return {key: value for key, value in dump(self).items() if key not in unused}

    @property
    def runs_in_blocks(self) -> bool:
        return self.power_min_kw > 0

    def switching_keys(self) -> dict[str, Any]:
        keys = ("power_min_kw", "min_run_minutes", "min_rest_minutes")
        return {key: getattr(self, key) for key in keys}

    def storage(self, horizon: Horizon, **physics: Any) -> Storage:
        """`physics` are the arguments of `Storage`."""
        if not self.power_min_kw:
            return Storage(**physics)
        from peakmesh_agent.loads.runs import RunRules
        from peakmesh_agent.loads.switched import Switched

        rules = RunRules.of(self.min_run_minutes, self.min_rest_minutes, horizon)
        return Switched(self.power_min_kw, rules, physics)

    def check_power_min(self, key: str, most_kw: float) -> Self:
        """For a kind's validator. A live car that turns out slower than its minimum is no error."""
        if self.power_min_kw > most_kw > 0:
            raise ValueError(
                f"power_min_kw {self.power_min_kw:g} is above {key} {most_kw:g}: "
                "lower it, and check that both are in kW"
            )
        return self

    def warnings(self, horizon: Horizon) -> list[str]:
        if self.power_min_kw or not (self.min_run_minutes or self.min_rest_minutes):
            return []
        return ["plans keep a minimum run or rest only with power_min_kw: add that key"]
