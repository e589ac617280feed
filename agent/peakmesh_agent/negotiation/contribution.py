"""One load's term of each fleet-wide sum."""

import math
from collections.abc import Sequence
from dataclasses import replace

from peakmesh_agent.loads.base import Model
from peakmesh_agent.loads.discrete import Discrete
from peakmesh_agent.methods.base import Method
from peakmesh_agent.negotiation.live_inputs import LiveInputs
from peakmesh_agent.negotiation.sums import BoundSum, CheckSum, FleetTotals
from peakmesh_agent.problem.formulation import UNLIMITED_KW
from peakmesh_agent.problem.objective import Objective
from peakmesh_agent.solvers.choice import Cheapest
from peakmesh_protocol.types import Vector


class Contribution:
    """Works out the terms from the private model. The tree masks them before they are sent."""

    def __init__(
        self, model: Model, flow_weights: Vector, objective: Objective, live_inputs: LiveInputs
    ) -> None:
        self._model = model
        self._flow_weights = flow_weights
        self._objective = objective
        self._live_inputs = live_inputs
        self._waste_can_pay = bool(objective.price.min() < 0)
        self._cheapest = model.cheapest() or Cheapest(model.program)

    def totals(self, measured: Vector) -> FleetTotals:
        largest_kw = self._model.largest_kw()
        is_meter = self._live_inputs.is_meter
        program = self._model.program
        totals = FleetTotals(
            largest_kw=largest_kw,
            drawing_loads=float(largest_kw > 0),
            meters=float(is_meter),
            billed_kw=self._live_inputs.billed_kw if is_meter else 0.0,
            uncontrolled_kw=self._model.uncontrolled_kw(),
            fixed_kw=program.base_kw,
            measured=measured * is_meter,
        )
        if not self._objective.dear_export:
            return totals
        least_kw = program.least_kw().clip(min=-UNLIMITED_KW)
        return replace(totals, least_kw=least_kw, most_kw=program.most_kw().clip(max=UNLIMITED_KW))

    def check(self, method: Method, *, rounded: bool) -> CheckSum:
        """A discrete load that has yet to commit gives a whole schedule only if `rounded`."""
        model = method.model
        if isinstance(model, Discrete) and not rounded:
            power_kw = model.relaxed_kw(method.x_average)
        else:
            power_kw = model.schedule(method.x_average).power_kw
        relaxation_gap = 0.0
        if self._waste_can_pay and not isinstance(model, Discrete):
            relaxed_kw = model.program.power_kw(method.x_average)
            relaxation_gap = float(self._objective.price @ (power_kw - relaxed_kw))
        return CheckSum(
            private_cost=float(self._live_inputs.price @ power_kw),
            relaxation_gap=max(relaxation_gap, 0),
            estimate_weight=method.estimate_weight,
            flows_kw=self._flow_weights[:, None] * power_kw,
            weighted_multipliers=method.estimate_weight * method.multiplier_estimate,
        )

    def bound(self, price_vectors: Sequence[Vector]) -> BoundSum:
        # The first vector bounds the objective, of which private prices are a part. A second may
        # bound the excess over the limits, of which they are not.
        weights = self._flow_weights
        first, *others = (weights @ prices.reshape(len(weights), -1) for prices in price_vectors)
        costs = [self._cheapest(prices) for prices in (first + self._live_inputs.price, *others)]
        if all(map(math.isfinite, costs)):
            return BoundSum(failures=0.0, least_costs=costs)
        return BoundSum(failures=1.0, least_costs=[0.0] * len(costs))
