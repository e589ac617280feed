"""Who talks to whom."""

import random
from collections.abc import Sequence
from typing import Annotated, Literal, Self

import networkx as nx
from pydantic import Field, model_validator

from peakmesh_protocol.types import Strict

MAX_LINKS = 200_000
_DRAWS = 1000
_OWN_KEY = {"regular": "degree", "erdos-renyi": "probability", "edges": "edges"}

Neighbours = dict[str, list[str]]


class Topology(Strict):
    """`[topology]`. Random graphs are redrawn until they are connected."""

    kind: Literal["regular", "erdos-renyi", "ring", "line", "star", "complete", "edges"] = "regular"
    degree: int = Field(4, ge=2, description="regular: neighbours per load; fewer in a tiny fleet")
    probability: float | None = Field(None, gt=0, le=1, description="erdos-renyi: of each link")
    edges: list[Annotated[list[str], Field(min_length=2, max_length=2)]] | None = Field(
        None, description="edges: pairs of names"
    )
    seed: int = 0

    @model_validator(mode="after")
    def _keys_fit_kind(self) -> Self:
        for kind, key in _OWN_KEY.items():
            if kind == self.kind and getattr(self, key) is None:
                raise ValueError(f"{key} is missing: kind {kind!r} needs it")
            if kind != self.kind and key in self.model_fields_set and key != "degree":
                raise ValueError(f"{key} has no effect on kind {self.kind!r}: set kind = {kind!r}")
        return self

    def connect(self, names: Sequence[str]) -> Neighbours:
        """Raises ValueError, with the fix, unless the graph is connected. A star's hub is first."""
        graph = self._given(names) if self.edges is not None else self._drawn(len(names))
        return {name: sorted(names[j] for j in graph[i]) for i, name in enumerate(names)}

    def _drawn(self, count: int) -> nx.Graph:
        pairs = count * (count - 1) / 2
        degree = min(self.degree, count - 1)
        links = {"complete": pairs, "regular": count * degree / 2}.get(self.kind, 0)
        if self.probability is not None:
            links = pairs * self.probability
        if links > MAX_LINKS:
            raise ValueError(
                f"this makes about {links:.0f} links, and the limit is {MAX_LINKS}: "
                "use kind = 'regular' with a small degree"
            )
        if count <= 2 or self.kind == "line":
            return nx.path_graph(count)
        if self.kind == "ring" or (self.kind == "regular" and degree == 2):
            return nx.cycle_graph(count)
        if self.kind == "star":
            return nx.star_graph(count - 1)
        if self.kind == "complete":
            return nx.complete_graph(count)
        rng = random.Random(self.seed)
        for _ in range(max(10, min(_DRAWS, 100_000 // count))):
            if self.probability is not None:
                graph = nx.fast_gnp_random_graph(count, self.probability, rng)
            else:
                graph = _nearly_regular(degree, count, rng)
            if nx.is_connected(graph):
                return graph
        raise ValueError(
            f"probability {self.probability} leaves {count} loads disconnected in every draw: "
            "raise it, or use kind = 'regular'"
        )

    def _given(self, names: Sequence[str]) -> nx.Graph:
        index = {name: at for at, name in enumerate(names)}
        graph = nx.empty_graph(len(names))
        for edge in self.edges or []:
            for name in edge:
                if name not in index:
                    raise ValueError(
                        f"edges names {name!r:.70}, which is no load: check the spelling"
                    )
            if edge[0] == edge[1]:
                raise ValueError(f"edges joins {edge[0]!r} to itself: remove that pair")
            graph.add_edge(index[edge[0]], index[edge[1]])
        parts = list(nx.connected_components(graph))
        if len(parts) > 1:
            shown = " and ".join(_listed([names[i] for i in sorted(part)]) for part in parts[:6])
            raise ValueError(
                f"the graph is disconnected, in {len(parts)} parts: {shown}: add edges between them"
            )
        return graph


def _nearly_regular(degree: int, count: int, rng: random.Random) -> nx.Graph:
    """An odd number of loads cannot all have an odd degree, so then one has a link fewer."""
    if 2 * degree > count:  # Dense regular graphs are very slow to draw directly.
        return nx.complement(_nearly_regular(count - 1 - degree, count, rng))
    if degree * count % 2 == 0:
        return nx.random_regular_graph(degree, count, rng)
    graph = nx.random_regular_graph(degree, count - 1, rng)
    graph.add_node(count - 1)
    for a, b in sorted(nx.maximal_matching(graph))[: degree // 2]:
        graph.remove_edge(a, b)
        graph.add_edges_from([(a, count - 1), (b, count - 1)])
    return graph


def _listed(names: list[str]) -> str:
    more = f", and {len(names) - 8} more" if len(names) > 8 else ""
    return f"[{', '.join(names[:8])}{more}]"
