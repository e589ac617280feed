"""What one negotiation hands to the next, so that it needs fewer rounds."""

from dataclasses import dataclass, field, replace

import numpy as np

from peakmesh_agent.methods.base import LinkState
from peakmesh_agent.problem.coupling import CouplingConstraint
from peakmesh_agent.problem.objective import Objective
from peakmesh_agent.problem.program import Indices


@dataclass
class WarmStart:
    """Each link's state, by neighbour, and the size of load that ADMM's penalty is scaled to."""

    links: dict[str, LinkState] = field(default_factory=dict)
    scale_kw: float = 4.0  # A household's, until the fleet has summed its own.
    objective: Objective | None = None  # The links have a value for each of its rows.
    slots_before: Indices | None = None  # Where each slot of the next horizon lay in that one.

    def shifted(self, by: int, slots: int) -> "WarmStart":
        """For a horizon of `slots` that starts `by` slots later. `fitted` then moves the rows."""
        return replace(self, slots_before=by + np.arange(slots))

    def fitted(self, objective: Objective) -> "WarmStart":
        """With each row's state from the old row of the same time, or else fresh.

        The horizon's new end is guessed to be like its old beginning.
        """
        old = self.objective
        if old is None:
            return WarmStart({}, self.scale_kw, objective)
        places = {_identity(rows): k for k, rows in enumerate(old.constraints)}
        source = np.full(len(objective.allowance), -1)
        for constraint, rows in zip(objective.constraints, objective.rows, strict=True):
            k = places.get(_identity(constraint))
            if k is not None:
                source[rows] = old.rows[k].start + self._like_rows(
                    constraint, old.constraints[k], len(old.price)
                )
        links = {
            name: LinkState(np.where(source >= 0, link.values[:, source], 0), link.updates)
            for name, link in self.links.items()
        }
        return WarmStart(links, self.scale_kw, objective)

    def _like_rows(self, new: CouplingConstraint, old: CouplingConstraint, slots: int) -> Indices:
        """Rows that cover no slot come last, and are matched from the end."""
        timed, first_entries = np.unique(new.row, return_index=True)
        new_slots = new.slot[first_entries]
        moved = new_slots if self.slots_before is None else self.slots_before[new_slots]
        old_slots = moved % slots
        like = np.arange(len(new.allowance)) + len(old.allowance) - len(new.allowance)
        like[timed] = old.row[np.searchsorted(old.slot, old_slots).clip(max=len(old.slot) - 1)]
        return like.clip(0)


def _identity(constraint: CouplingConstraint) -> tuple[str, bool]:
    """A circuit's limit has the same name in both directions."""
    return constraint.name, bool(constraint.weight.min() < 0)
