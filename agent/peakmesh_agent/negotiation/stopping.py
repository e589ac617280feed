"""The stopping rule: whether the rounds can end, with which round's plan and which status."""

from dataclasses import dataclass

import numpy as np

from peakmesh_agent.negotiation.proof import Candidate, Proof
from peakmesh_agent.problem.coupling import HighestRow
from peakmesh_protocol.messages import Status
from peakmesh_protocol.types import Vector

_LIVE_TOLERANCE = 0.01  # Far less than the error of a day's forecast.
_AT_THE_PEAK = 0.98
_ROUNDS_FOR_A_RISE = 60  # By then the plan has mostly settled, and it is the bound that lags.


@dataclass(frozen=True)
class Stop:
    candidate: Candidate
    status: Status
    relaxed: bool = False  # Only wasting energy in a battery could close the rest of the gap.


def should_stop(proof: Proof, cutoff: Status | None, sunk_cost: float) -> Stop | None:
    """None to go on. With a `cutoff`, the rounds or the time have run out, so it is never None."""
    best = proof.best
    preferred = proof.preferred
    if not proof.breaking_ties and proof.gap(preferred) <= proof.allowed_gap(preferred, sunk_cost):
        return Stop(preferred, "optimal")
    if proof.limit_is_unreachable:
        gap_kw = best.excess_kw - proof.lower["excess"]
        if cutoff or gap_kw <= proof.tolerance * max(abs(best.flows_kw.max()), 1):
            return Stop(best, "limit_unreachable")
    relaxed = _only_relaxation_is_left(proof, sunk_cost)
    if not (cutoff or relaxed):
        return None
    # We must stop. The tolerance itself may be met, though the finer aims above are not.
    for candidate in (preferred, best):
        if proof.gap(candidate) <= proof.allowed_gap(candidate):
            return Stop(candidate, "optimal")
    return Stop(best, cutoff or "round_limit", relaxed)


def should_stop_live(proof: Proof, round_number: int, uncontrolled_kw: Vector) -> Stop | None:
    """A live plan that costs nothing yet need only be proven roughly.

    That is so if the bill depends on the highest slot alone, the plan adds no energy, and its first
    slot sets no new peak: before a later slot does, the fleet plans again.
    """
    best = proof.best
    objective = proof.objective
    adds_energy = best.mean_kw > (1 + proof.tolerance) * uncontrolled_kw.mean()
    if adds_energy or proof.gap(best) > _LIVE_TOLERANCE * best.value:
        return None
    peaks_of_slots = all(
        isinstance(rows, HighestRow) and len(rows.slot) == len(rows.allowance)
        for rows in objective.constraints
    )
    if np.ptp(objective.price) or not peaks_of_slots:
        return None
    first_slot_kw = np.zeros_like(best.total_kw)
    first_slot_kw[0] = best.total_kw[0]
    now, whole = (
        objective.value(kw) - float(objective.price @ kw) for kw in (first_slot_kw, best.total_kw)
    )
    rises = now > objective.sunk_cost + proof.allowed_gap(best)
    if rises and now >= _AT_THE_PEAK * whole and round_number < _ROUNDS_FOR_A_RISE:
        return None
    return Stop(best, "optimal")


def _only_relaxation_is_left(proof: Proof, sunk_cost: float) -> bool:
    """The bound lets a battery charge and discharge at once. No later round's plan will."""
    best = proof.best
    matters = best.relaxation_gap > proof.allowed_gap(best, sunk_cost) / 2
    return matters and proof.gap(best) - best.relaxation_gap <= proof.allowed_gap(best)
