"""One agent's share of the fleet's objective, as the root's latest broadcast has adjusted it."""

from dataclasses import replace

from peakmesh_agent.negotiation.shared_settings import SharedSettings
from peakmesh_protocol.types import Vector


class LocalObjective:
    """`current` stays the same object until it changes, so that solvers can cache by identity."""

    def __init__(self, shared: SharedSettings, private_price: Vector) -> None:
        self.current = shared.objective  # The whole of it, until the first `adjust`.
        self._shared = shared
        self._private_price = private_price
        self._last_arguments: tuple[float, ...] = ()

    def adjust(
        self,
        *,
        members: int,
        energy_weight: float,
        billed_kw: float,
        margin_kw: float = 0,
        least_excess: bool = False,
    ) -> None:
        """The arguments are those of a `Broadcast`."""
        arguments = (members, energy_weight, billed_kw, margin_kw, least_excess)
        if arguments == self._last_arguments:
            return
        self._last_arguments = arguments
        tolerance = self._shared.solver.tolerance
        # A hair under the billed peak, or each plan's tolerance would ratchet it up.
        whole = self._shared.objective_of_part(members, billed_kw * (1 - tolerance))
        share = whole.share(1 / members, margin_kw)
        price = share.price + self._private_price + energy_weight / len(share.price)
        if least_excess:
            share = share.least_excess()
            price = price * tolerance  # Prices then only break ties.
        self.current = replace(share, price=price)
