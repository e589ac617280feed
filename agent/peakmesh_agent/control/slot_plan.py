"""What a load means to do from one slot on, which is what replanning hands to the fast loop."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray

from peakmesh_agent.config.wiring import Limit
from peakmesh_agent.loads.base import Model, Shortfall
from peakmesh_agent.negotiation.shared_settings import SharedSettings
from peakmesh_protocol.types import Vector

Source = Literal["fleet", "last_plan", "local", "opted_out"]
_SAME_PRICE = 1e-9
_NOTHING_BOUGHT_KW = 0.1


@dataclass(frozen=True)
class Setpoint:
    """The average power for one slot. Times are the clock's Unix seconds."""

    power_kw: float
    start_s: float
    end_s: float
    source: Source


@dataclass(frozen=True, kw_only=True)
class SlotPlan:
    """Each array has a value for every slot of the window that begins with this slot."""

    shared: SharedSettings
    model: Model  # Of the window that was negotiated, which began `age` slots earlier.
    wanted_kw: Vector  # As negotiated. The fast loop cuts it where a limit demands.
    safe_kw: Vector  # Cut back beforehand, for an agent that no fast loop has ever reached.
    setpoint: Setpoint | None  # None for a stand-in, while no plan has been made for this slot.
    revision: int  # The estimator's, when the plan was made.
    slots_are_alike: bool  # As `has_alike_slots` says of the window that was negotiated.
    shortfall: Shortfall | None = None
    total_kw: Vector | None = None  # The fleet's, if the plan was made with it.
    members: int = 1
    finished: bool = False  # Whether the fleet negotiated it to the end, and was not cut short.
    free_kw: float = 0  # The power that was already paid for, when it was negotiated.
    age: int = 0

    def moved_on(self, by: int, shared: SharedSettings) -> Self:
        """For a window that begins `by` slots later. The last slot's values fill its new end."""
        slots = np.minimum(np.arange(by, by + shared.horizon.slots), len(self.wanted_kw) - 1)
        start_s = shared.horizon.start_utc.timestamp()
        end_s = start_s + 60 * shared.horizon.slot_minutes
        return replace(
            self,
            shared=shared,
            wanted_kw=self.wanted_kw[slots],
            safe_kw=self.safe_kw[slots],
            total_kw=None if self.total_kw is None else self.total_kw[slots],
            setpoint=Setpoint(float(self.safe_kw[slots[0]]), start_s, end_s, "fleet"),
            age=by,
        )

    @cached_property
    def start_s(self) -> float:
        return self.shared.horizon.start_utc.timestamp()

    @cached_property
    def end_s(self) -> float:
        return self.start_s + 60 * self.shared.horizon.slot_minutes

    @property
    def price(self) -> Vector:
        """Of energy, in the objective's units."""
        return self.shared.objective.price

    @cached_property
    def is_flat(self) -> bool:
        """Whether every slot has the same price, and counts alike under every demand charge."""
        return not any(np.ptp(each) for each in (self.price, *self.shared.objective.weight))

    @cached_property
    def weighs_slots_alike(self) -> bool:
        """Under the first demand charge."""
        return not np.ptp(self.shared.objective.weight[0])

    @cached_property
    def cheaper(self) -> NDArray[np.bool_]:
        """Which slots' energy costs less than this one's, or is a surplus that must be used."""
        cheaper: NDArray[np.bool_] = self.price < self.price[0] - _SAME_PRICE
        tariff, horizon = self.shared.tariff, self.shared.horizon
        if tariff is None or not (tariff.has_export_price or tariff.export_limit_kw):
            return cheaper
        # More power now may have to be bought, and where the site buys none it would be sold.
        import_prices = tariff.import_prices(horizon)
        cheaper = import_prices < import_prices[0] - _SAME_PRICE
        sells_low = tariff.export_prices(horizon) < import_prices[0] - _SAME_PRICE
        buys_none = True if self.total_kw is None else self.total_kw < _NOTHING_BOUGHT_KW
        cheaper |= buys_none & (sells_low | (tariff.export_limit_kw is not None))
        cheaper[0] = False
        return np.asarray(cheaper, bool)

    @cached_property
    def later_at_no_better_price_kwh(self) -> float:
        """The planned energy that could as well be drawn now."""
        later_kw = self.wanted_kw[1:].clip(0) @ ~self.cheaper[1:]
        return float(later_kw) * self.shared.horizon.slot_h

    @cached_property
    def export_price(self) -> float:
        """In money, for this slot."""
        tariff = self.shared.tariff
        return float(tariff.export_prices(self.shared.horizon)[0]) if tariff else 0

    def limit_kw(self, limit: Limit) -> Vector:
        if limit.name not in self._limits_kw:
            self._limits_kw[limit.name] = limit.kw(self.shared.horizon)
        return self._limits_kw[limit.name]

    @cached_property
    def is_over_the_limit(self) -> bool:
        """Whether even the plan could not keep the site's limit in this slot."""
        limit = self.shared.wiring.import_limit_kw
        if limit is None or self.total_kw is None:
            return False
        return bool(self.total_kw[0] > limit.on(self.shared.horizon)[0] + 1e-3)

    @cached_property
    def _limits_kw(self) -> dict[str, Vector]:
        return {}
