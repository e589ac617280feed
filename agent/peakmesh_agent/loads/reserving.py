"""A load together with power that it keeps free for later, as one model to negotiate with."""

from collections.abc import Callable
from dataclasses import replace

from peakmesh_agent.loads.base import Model, Schedule
from peakmesh_agent.loads.discrete import Commitment, Discrete, SlotCost
from peakmesh_protocol.types import Vector


def reserving(model: Model, reserve_kw: Vector) -> Model:
    if not reserve_kw.any():
        return model
    if isinstance(model, Discrete):
        return _DiscreteReserving(model, reserve_kw)
    return _Reserving(model, reserve_kw)


class _Reserving(Model):
    def __init__(self, model: Model, reserve_kw: Vector) -> None:
        self._model = model
        self._reserve_kw = reserve_kw
        self.program = replace(model.program, base_kw=model.program.base_kw + reserve_kw)

    def schedule(self, x: Vector) -> Schedule:
        own = self._model.schedule(x)
        return Schedule(own.power_kw + self._reserve_kw, own.states, own.shortfall)

    def uncontrolled_kw(self) -> Vector:
        return self._model.uncontrolled_kw() + self._reserve_kw

    def start(self) -> Vector:
        return self._model.start()

    def cheapest(self) -> Callable[[Vector], float] | None:
        own = self._model.cheapest()
        if own is None:
            return None
        return lambda price: own(price) + float(price @ self._reserve_kw)


class _DiscreteReserving(_Reserving, Discrete):
    _model: Discrete

    def relaxed_kw(self, x: Vector) -> Vector:
        return self._model.relaxed_kw(x) + self._reserve_kw

    def commit(self, cost: SlotCost) -> Commitment:
        own = self._model.commit(lambda power_kw: cost(power_kw + self._reserve_kw))
        return Commitment(_Reserving(own.model, self._reserve_kw), own.x)
