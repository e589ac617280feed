"""The stopping rule: whether the rounds can end, with which round's plan and which status."""

from dataclasses import dataclass

from peakmesh_agent.negotiation.proof import Candidate, Proof
from peakmesh_protocol.messages import Status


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


def _only_relaxation_is_left(proof: Proof, sunk_cost: float) -> bool:
    """The bound lets a battery charge and discharge at once. No later round's plan will."""
    best = proof.best
    matters = best.relaxation_gap > proof.allowed_gap(best, sunk_cost) / 2
    return matters and proof.gap(best) - best.relaxation_gap <= proof.allowed_gap(best)
