"""Keeps a graph connected and sparse as loads come and go, and changes few links to do it."""

import random
from collections.abc import Mapping, Sequence
from itertools import pairwise

import networkx as nx

from peakmesh_coordinator.graphs import Neighbours

_DEGREE = 4


def repair_graph(listed: Mapping[str, Sequence[str]]) -> Neighbours:
    """The keys are the fleet. A link counts if either end lists it.

    A name that is listed but is no key has left; a key with no links is new. The result depends
    on nothing else, so a coordinator that restarts gives the same answers.
    """
    graph = nx.Graph()
    graph.add_nodes_from(listed)
    graph.add_edges_from((a, b) for a, names in listed.items() for b in names if a != b)
    for name in sorted(graph.nodes - listed.keys()):
        _remove(graph, name)
    new = [name for name in listed if not graph[name]]
    graph.remove_nodes_from(new)
    parts = sorted(map(sorted, nx.connected_components(graph)))
    for one, other in pairwise(parts):
        graph.add_edge(min(one, key=graph.degree), min(other, key=graph.degree))
    for name in new:
        _insert(graph, name)
    return {name: sorted(graph[name]) for name in listed}


def _remove(graph: nx.Graph, name: str) -> None:
    """Its neighbours pair up, so that none ends with more links than it had."""
    unpaired = sorted(graph[name])
    graph.remove_node(name)
    while unpaired:
        first = unpaired.pop()
        partner = next((other for other in unpaired if other not in graph[first]), None)
        if partner:
            unpaired.remove(partner)
            graph.add_edge(first, partner)


def _insert(graph: nx.Graph, name: str) -> None:
    """It steps into the middle of links, which keeps every path and everyone else's degree."""
    if len(graph) <= _DEGREE:
        graph.add_edges_from([(name, other) for other in graph])
        graph.add_node(name)
        return
    rng = random.Random(name)
    members = list(graph)
    chosen: set[str] = set()
    rng.shuffle(members)
    for one in members:
        free = sorted({*graph[one]} - chosen)
        if one not in chosen and free:
            other = rng.choice(free)
            graph.remove_edge(one, other)
            chosen |= {one, other}
        if len(chosen) == _DEGREE:
            break
    graph.add_edges_from((name, other) for other in sorted(chosen))
