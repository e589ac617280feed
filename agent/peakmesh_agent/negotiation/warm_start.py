"""What one negotiation hands to the next, so that it needs fewer rounds."""

from dataclasses import dataclass, field

import numpy as np

from peakmesh_agent.methods.base import LinkState


@dataclass
class WarmStart:
    """Each link's state, by neighbour, and the size of load that ADMM's penalty is scaled to."""

    links: dict[str, LinkState] = field(default_factory=dict)
    scale_kw: float = 4.0  # A household's, until the fleet has summed its own.

    def shifted(self, by: int, slots: int) -> "WarmStart":
        """For a horizon that starts later. Its new end is guessed to be like the old beginning."""
        later = by + np.arange(slots)
        links = {
            name: LinkState(link.values.take(later, axis=-1, mode="wrap"), link.updates)
            for name, link in self.links.items()
        }
        return WarmStart(links, self.scale_kw)
