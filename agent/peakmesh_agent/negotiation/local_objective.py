"""One agent's share of the fleet's objective, as the root's latest broadcast has adjusted it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from peakmesh_agent.negotiation.shared_settings import SharedSettings
from peakmesh_agent.problem.nonconvex import Trial
from peakmesh_agent.problem.objective import Concession, Objective
from peakmesh_protocol.types import Vector


class Adjustment(NamedTuple):
    """The fields of a `Broadcast` that bear on the objective."""

    members: int
    energy_weight: float
    billed_kw: float
    measured: bytes | None
    margin_kw: float = 0
    least_excess: bool = False
    trial: bytes | None = None


class LocalObjective:
    """`current` stays the same object until it changes, so that solvers can cache by identity."""

    def __init__(self, shared: SharedSettings, private_price: Vector) -> None:
        self.current = shared.objective  # The whole of it, until the first `adjust`.
        self.adjustment: Adjustment | None = None
        self._shared = shared
        self._private_price = private_price
        self._concessions: Mapping[int, Concession] | None = None

    def adjust(
        self, adjustment: Adjustment, concessions: Mapping[int, Concession] | None = None
    ) -> None:
        """Only the root has `concessions`. It adds them whole, and the transfers spread them."""
        if adjustment == self.adjustment and concessions is self._concessions:
            return
        self.adjustment = adjustment
        self._concessions = concessions
        share = self._shared.remembered(adjustment, lambda: self._share(adjustment))
        if concessions:
            share = share.conceding(concessions)
        if self._private_price.any():
            weight = self._shared.solver.tolerance if adjustment.least_excess else 1
            share = replace(share, price=share.price + weight * self._private_price)
        self.current = share

    def _share(self, adjustment: Adjustment) -> Objective:
        """What is the same for all agents."""
        share = self._whole(adjustment).share(1 / adjustment.members, adjustment.margin_kw)
        price = share.price + adjustment.energy_weight / len(share.price)
        if adjustment.least_excess:
            share = share.least_excess()
            price = price * self._shared.solver.tolerance  # Prices then only break ties.
        return replace(share, price=price)

    def _whole(self, adjustment: Adjustment) -> Objective:
        # A hair under the billed peaks, or each plan's tolerance would ratchet them up.
        hair = 1 - self._shared.solver.tolerance
        billed_kw = adjustment.billed_kw * hair
        measured = None
        if adjustment.measured:
            values = np.frombuffer(adjustment.measured, "<f8")
            measured = self._shared.formulation.with_peaks_scaled(values, hair)
        whole = self._shared.objective_of_part(adjustment.members, billed_kw, measured)
        if not adjustment.trial:
            return whole
        values = np.frombuffer(adjustment.trial, "<f8")
        return whole.trying(Trial.from_vector(values, len(whole.stepped)))
