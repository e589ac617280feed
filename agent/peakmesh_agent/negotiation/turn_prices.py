"""What a turn asks a discrete load to pay for changing its power, while the others keep theirs.

Each coupling row has a price, which rises by the turn's slope for each kW that is added to the row.
It may begin below 0: the row then has room, and costs nothing until the price has risen to 0.
This is the augmented Lagrangian of the fleet's problem, with the peak held where it is.
"""

from dataclasses import replace

import numpy as np

from peakmesh_agent.loads.discrete import SlotCost
from peakmesh_agent.problem.coupling import CouplingConstraint, EveryRow, HighestRow, LimitRows
from peakmesh_agent.problem.objective import Objective
from peakmesh_protocol.messages import MAX_NUMBER, Turn
from peakmesh_protocol.types import Vector


def row_prices(
    objective: Objective, flows_kw: Vector, multipliers: Vector, slope: float, limit_slope: float
) -> Vector:
    """At the root: the multipliers, raised where these flows are high and lowered where low."""
    parts = []
    for constraint, rows in zip(objective.constraints, objective.rows, strict=True):
        is_limit = isinstance(constraint, LimitRows)
        overrun_kw = constraint.overrun_kw(flows_kw[constraint.flow])
        prices = multipliers[rows] + (limit_slope if is_limit else slope) * overrun_kw
        if isinstance(constraint, HighestRow) and not is_limit:
            prices -= _peak_level(constraint, prices, float(multipliers[rows].sum()))
        parts.append(prices)
    return np.concatenate(parts).clip(-MAX_NUMBER, MAX_NUMBER)


def slot_cost(objective: Objective, flow_weights: Vector, turn: Turn, now_kw: Vector) -> SlotCost:
    """At a load that draws `now_kw` in the flows that the turn's prices were made from."""
    prices = np.frombuffer(turn.prices, "<f8")

    def cost(powers_kw: Vector) -> Vector:
        costs = objective.price * powers_kw
        for constraint, rows in zip(objective.constraints, objective.rows, strict=True):
            share = flow_weights[constraint.flow]
            if share:
                slope = turn.limit_slope if isinstance(constraint, LimitRows) else turn.slope
                costs += _rows_cost(constraint, prices[rows], slope, share * (powers_kw - now_kw))
        return costs

    return cost


def _peak_level(constraint: HighestRow, prices: Vector, paid: float) -> float:
    """How far the prices must come down, for those above 0 to add up to the charge."""
    if not constraint.projects_exactly:  # What a kW costs then depends on the plan.
        constraint = replace(constraint, price=paid)
    level = float((prices - HighestRow.nearest(constraint, prices)).max())
    return max(level, 0) if constraint.floored else level


def _rows_cost(
    constraint: CouplingConstraint, prices: Vector, slope: float, change_kw: Vector
) -> Vector:
    """A row over several slots is charged to each as if all changed alike, which is no less."""
    row_weight = np.bincount(constraint.row, constraint.weight)[constraint.row]
    highest = constraint.prices[constraint.row] if isinstance(constraint, EveryRow) else np.inf
    reached = prices[constraint.row] + slope * row_weight * change_kw[:, constraint.slot]
    paid = reached.clip(0, highest)
    share = constraint.weight / np.where(row_weight == 0, 1, row_weight)
    costs = np.zeros_like(change_kw)
    np.add.at(costs.T, constraint.slot, (share * paid * (reached - paid / 2) / slope).T)
    return costs
