"""How the root tunes the rounds, so that users need not. docs/methods.md gives the reasons."""

import math

import numpy as np

from peakmesh_agent.negotiation.bound_requests import GapParts
from peakmesh_agent.negotiation.proof import TIE_BREAK_WEIGHT, Proof
from peakmesh_agent.negotiation.shared_settings import SharedSettings
from peakmesh_agent.problem.objective import Objective, variation
from peakmesh_protocol.messages import MAX_KW
from peakmesh_protocol.tree import FleetSum
from peakmesh_protocol.types import Vector

_SENSITIVE_SHARE = 0.05

_LEAST_PRICE_SUM = 0.01  # The scale is divided by the sum of the prices, but by this at least,
_LEAST_PRICE_SUM_LIVE = 0.3  # or by this in a live fleet.
_SHORT_TREE = 3  # On a higher tree than this, or than a bushy one of as many loads, the scale grows
_HEIGHT_EXPONENT = 0.75  # with this power of the height.
_BUSHY_CHILDREN = 3
_WIDE_SPREAD = 0.6  # Prices that spread over this share of the slots get the full penalty.
_LEAST_SCALE_KW = 1e-5
_MOST_SCALE_KW = 1e8
_RESCALE_FACTOR = 1.4  # Each change disturbs the iterates, so a smaller one is not made.

_MISPRICED_RATIO = 2  # The scale holds still while that part of the gap is this many of the other.
_BALANCE_GAIN = 0.4  # Otherwise it moves by this power of how far off the ratio is,
_LARGEST_RATIO = 4  # which counts as this factor at most.
_MOST_BALANCE = 8
_LEAST_BALANCE = 1 / 32
_LEAST_BALANCE_WIRED = 0.5  # There margins and wasteful batteries leave priced rows unfilled.
_STILL_SHARE = 0.1  # An excess holds still if a check changes it by less than this share,
_STILL_FACTOR = 0.8  # and then the balance shrinks by this.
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

    def __init__(self, shared: SharedSettings, objective: Objective, totals: FleetSum) -> None:
        self._price_variation = variation(objective.price)
        short_height = max(_SHORT_TREE, math.log(len(totals.members), _BUSHY_CHILDREN))
        self._height_factor = max(totals.height / short_height, 1) ** _HEIGHT_EXPONENT
        self._least_price_sum = _LEAST_PRICE_SUM_LIVE if shared.live else _LEAST_PRICE_SUM
        self._is_admm = shared.solver.method == "admm"
        self._balance = 1.0
        is_wired = objective.limits or len(objective.constraints) > 1
        self._least_balance = _LEAST_BALANCE_WIRED if is_wired else _LEAST_BALANCE
        self._excess_kw = 0.0  # Of the last check.
        self._scale_kw = np.inf

    def follow_gap(self, parts: GapParts) -> None:
        ratio = _MISPRICED_RATIO * max(parts.misplaced, _TINY_GAP) / max(parts.mispriced, _TINY_GAP)
        ratio = min(max(ratio, 1 / _LARGEST_RATIO), _LARGEST_RATIO)
        self._rebalance(ratio**_BALANCE_GAIN, self._least_balance)

    def follow_excess(self, excess_kw: float) -> None:
        """An excess over the limits that holds still is waiting for its price to climb."""
        if abs(excess_kw - self._excess_kw) < _STILL_SHARE * excess_kw:
            self._rebalance(_STILL_FACTOR, _LEAST_BALANCE)
        self._excess_kw = excess_kw

    def reset_balance(self) -> None:
        self._balance = 1.0

    def _rebalance(self, factor: float, least: float) -> None:
        if self._is_admm:
            # On a high tree, many sums are under way before a change shows in them.
            balance = self._balance * factor ** (1 / self._height_factor)
            self._balance = min(max(balance, least), _MOST_BALANCE)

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
