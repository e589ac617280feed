"""How the root tunes the rounds, so that users need not. docs/methods.md gives the reasons."""

import numpy as np

from peakmesh_agent.negotiation.bound_requests import GapParts
from peakmesh_agent.negotiation.proof import TIE_BREAK_WEIGHT, Proof
from peakmesh_agent.negotiation.shared_settings import SharedSettings
from peakmesh_agent.problem.objective import Objective, variation
from peakmesh_protocol.messages import MAX_KW
from peakmesh_protocol.types import Vector

_SENSITIVE_SHARE = 0.05

_LEAST_PRICE_SUM = 0.01  # The scale is divided by the sum of the prices, but by this at least,
_LEAST_PRICE_SUM_LIVE = 0.3  # or by this in a live fleet.
_SHORT_TREE = 3  # On a higher tree the scale grows,
_HEIGHT_EXPONENT = 0.75  # with this power of the height.
_WIDE_SPREAD = 0.6  # Prices that spread over this share of the slots get the full penalty.
_LEAST_SCALE_KW = 1e-5
_MOST_SCALE_KW = 1e8
_RESCALE_FACTOR = 1.4  # Each change disturbs the iterates, so a smaller one is not made.

_FIRST_BALANCE = 2.0
_MISPRICED_RATIO = 2  # The scale holds still while that part of the gap is this many of the other.
_BALANCE_GAIN = 0.4  # Otherwise it moves by this power of how far off the ratio is,
_LARGEST_RATIO = 4  # which counts as this factor at most.
_LARGEST_BALANCE = 16
_TINY_GAP = 1e-9

_MARGIN_COST_SHARE = 0.4  # Of the allowed gap, that aiming within the limits may cost.
_MARGIN_PEAK_SHARE = 0.01  # Of the peak, that the margin may be,
_LEAST_PEAK_KW = 1e-3  # where the peak counts as this at least.
_TINY_PRICE = 1e-9  # Keeps a divisor above 0.


def first_energy_weight(shared: SharedSettings, breaks_ties: bool) -> float:
    """The price of a flat kW that is added at first, to favour plans that use less energy."""
    if not breaks_ties or shared.live:
        return 0
    # Ties in the peak matter only where energy has no price of its own.
    objective = shared.objective
    if shared.solver.stop == "gap" and objective.is_exact and not objective.price.any():
        return TIE_BREAK_WEIGHT
    # Under these the multipliers make up for the weight, and the bound loses as much.
    sensitive = shared.tariff and (shared.tariff.demand or shared.tariff.has_export_price)
    return shared.solver.tolerance * (_SENSITIVE_SHARE if sensitive else 1)


class PenaltyScale:
    """What ADMM's penalties are proportional to: kW over prices, and more on a long graph.

    Schedules move at a rate that grows with the penalty, and prices at one that falls with it. So
    the scale also follows whichever of the two holds up the proof.
    """

    def __init__(self, shared: SharedSettings, objective: Objective, tree_height: int) -> None:
        self._price_variation = variation(objective.price)
        self._height_factor = max(tree_height / _SHORT_TREE, 1) ** _HEIGHT_EXPONENT
        self._least_price_sum = _LEAST_PRICE_SUM_LIVE if shared.live else _LEAST_PRICE_SUM
        self._is_admm = shared.solver.method == "admm"
        self._balance = _FIRST_BALANCE if self._is_admm else 1.0
        # Margins and wasteful batteries leave priced rows unfilled, whatever the scale.
        self._least_balance = (
            1.0 if objective.limits or len(objective.constraints) > 1 else 1 / _LARGEST_BALANCE
        )
        self._scale_kw = np.inf

    def rebalance(self, parts: GapParts) -> None:
        if not self._is_admm:
            return
        ratio = _MISPRICED_RATIO * max(parts.misplaced, _TINY_GAP) / max(parts.mispriced, _TINY_GAP)
        # On a high tree, many answers are under way before a change shows in them.
        step = _within(ratio, _LARGEST_RATIO) ** (_BALANCE_GAIN / self._height_factor)
        self._balance = min(max(self._balance * step, self._least_balance), _LARGEST_BALANCE)

    def update(self, mean_load_kw: float, prices: Vector, energy_weight: float) -> float:
        """Returns the scale to broadcast, given the fleet's mean `slot_prices`."""
        price_sum = prices.sum() + self._price_variation + energy_weight
        price_sum = min(max(price_sum, self._least_price_sum), 1)
        scale_kw = mean_load_kw / price_sum * self._height_factor * self._balance
        # If few slots set the peak, their prices have far to go, and the penalty only holds them.
        scale_kw *= min(_spread(prices) / _WIDE_SPREAD, 1)
        scale_kw = min(max(scale_kw, _LEAST_SCALE_KW), _MOST_SCALE_KW)
        if not 1 / _RESCALE_FACTOR < scale_kw / self._scale_kw < _RESCALE_FACTOR:
            # Rounded to a power of √2: in a fleet of equal loads, the mean is everyone's size.
            self._scale_kw = float(2 ** (np.rint(2 * np.log2(scale_kw)) / 2))
        return self._scale_kw


def _within(value: float, factor: float) -> float:
    """At most this factor from 1, either way."""
    return min(max(value, 1 / factor), factor)


def slot_prices(objective: Objective, multipliers: Vector) -> Vector:
    """The multipliers of all constraints, each shared out over the slots that its row covers."""
    prices = np.zeros(len(objective.price))
    for constraint, rows in zip(objective.constraints, objective.rows, strict=True):
        entries = np.bincount(constraint.row)[constraint.row]
        shares = multipliers[rows][constraint.row] / np.sqrt(entries)  # Such rows are scaled.
        prices += np.bincount(constraint.slot, shares, len(prices))
    return prices


def _spread(prices: Vector) -> float:
    """About the share of the slots that have a price: (Σμ)² / (S · Σμ²)."""
    slots = len(prices)
    prices = prices + _TINY_PRICE / slots
    return float(prices.sum() ** 2 / (prices @ prices) / slots)


def limit_margin_kw(proof: Proof, multipliers: Vector, sunk_cost: float) -> float:
    """Iterates reach a limit from both sides, so they aim this far under it."""
    peak_kw = max(float(np.abs(proof.best.flows_kw).max()), _LEAST_PEAK_KW)
    first_row = proof.objective.first_rows[min(proof.objective.limits)]
    limit_price = max(float(multipliers[first_row:].sum()), _TINY_PRICE)
    affordable_kw = _MARGIN_COST_SHARE * proof.allowed_gap(proof.best, sunk_cost) / limit_price
    return min(_MARGIN_PEAK_SHARE * peak_kw, affordable_kw, MAX_KW)
