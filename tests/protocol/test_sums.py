"""Masks, and the tree that adds them up."""

import random

import networkx as nx
import numpy as np
import pytest

from peakmesh_protocol.masks import RESOLUTION, Masks, reveal
from peakmesh_protocol.messages import MAX_PARTS, Part, Update
from peakmesh_protocol.tree import Tree


def masks_of(graph):
    dice = random.Random(0)
    sent = {name: {peer: dice.randbytes(16) for peer in graph[name]} for name in graph}
    return {n: Masks(n, sent[n], {peer: sent[peer][n] for peer in graph[n]}) for n in graph}


def trees_of(graph):
    return {name: Tree(name, sorted(graph[name]), masks) for name, masks in masks_of(graph).items()}


def update(root, parent, parts=()):
    return Update(round=1, multipliers=b"", penalty=1, root=root, parent=parent, parts=parts)


def run_rounds(graph, trees, rounds):
    """Every total that anybody who took itself for the root has seen."""
    totals = []
    for _ in range(rounds):
        said = {
            n: update(t.root, t.parent, t.parts() if t.parent else ()) for n, t in trees.items()
        }
        for name, tree in trees.items():
            tree.receive({peer: said[peer] for peer in sorted(graph[name])})
            totals += [(name, total) for total in ([] if tree.parent else tree.completed_sums())]
    return totals


def test_masks_cancel_in_the_total_and_nowhere_before():
    shared = {"a": np.array([1.5, -2]), "b": np.array([0.25, 1e8]), "c": np.array([0.0, -7])}
    masks = masks_of(nx.path_graph("abc"))
    hidden = {name: masks[name].hide("check 4", term) for name, term in shared.items()}
    assert reveal(sum(hidden.values())).tolist() == [1.75, 1e8 - 9]
    for names in ("a", "b", "c", "ab", "bc", "ac"):
        error = reveal(sum(hidden[name] for name in names)) - sum(shared[name] for name in names)
        assert np.abs(error).min() > 1000


def test_each_sum_has_a_mask_of_its_own():
    masks = masks_of(nx.path_graph("ab"))["a"]
    words = [masks.hide(label, np.zeros(3)) for label in ("check 4", "check 8", "bound 4")]
    assert len(np.unique(words)) == 9


def test_a_mask_is_as_the_protocol_document_says():
    words = Masks("a", {"b": b"A" * 16}, {"b": b"B" * 16}).hide("check 4", np.array([1.0]))
    assert words.tobytes().hex() == "c87d61b85684dd04"


@pytest.mark.filterwarnings("error")
def test_an_absurd_term_is_cut_short_quietly():
    words = Masks("a", {}, {}).hide("bound 4", np.array([1e30, -np.inf, np.nan]))
    assert np.abs(reveal(words)).tolist() == [2.0**34] * 3


@pytest.mark.parametrize("seed", range(25))
def test_a_sum_completes_once_at_the_least_name_over_shortest_paths(seed):
    dice = random.Random(seed)
    graph = nx.connected_watts_strogatz_graph(
        dice.randint(5, 14), dice.choice([2, 4]), 0.4, seed=seed
    )
    graph = nx.relabel_nodes(graph, dict(enumerate(dice.sample("abcdefghijklmn", len(graph)))))
    trees, shared = trees_of(graph), {name: dice.uniform(-9, 9) for name in graph}
    for name, tree in trees.items():
        tree.contribute("census", 0, np.array([shared[name]]))
    [(root, total)] = run_rounds(graph, trees, 3 * len(graph))
    depths = nx.shortest_path_length(graph, root)
    assert root == min(graph)
    assert (sorted(total.members), total.height) == (sorted(graph), max(depths.values()))
    assert total.values[0] == pytest.approx(sum(shared.values()), abs=len(graph) * RESOLUTION)
    for name in graph.nodes - {root}:
        assert depths[trees[name].parent] == depths[name] - 1
        assert name in trees[trees[name].parent].children


def test_a_sum_waits_for_its_last_member():
    trees = trees_of(graph := nx.path_graph("bdeca"))  # For a while, b takes itself for the root.
    for name in "acde":
        trees[name].contribute("check", 4, np.ones(1))
    assert run_rounds(graph, trees, 20) == []
    trees["b"].contribute("check", 4, np.ones(1))
    assert [(name, *total.values) for name, total in run_rounds(graph, trees, 4)] == [("a", 5)]


def test_a_backlog_of_sums_drains_oldest_first():
    trees = trees_of(graph := nx.path_graph("ab"))
    for number in range(1, 2 * MAX_PARTS + 2):
        for tree in trees.values():
            tree.contribute("check", number, np.array([number]))
    totals = [(total.round, *total.values) for _, total in run_rounds(graph, trees, 5)]
    assert totals == [(number, 2 * number) for number in range(1, 2 * MAX_PARTS + 2)]


def test_a_parent_cannot_have_one_mask_used_twice():
    leaf = trees_of(nx.path_graph("ab"))["b"]
    leaf.receive({"a": update("a", None)})
    leaf.confirm()
    leaf.contribute("bound", 4, np.ones(1))
    assert len(leaf.parts()) == 1
    leaf.contribute("bound", 4, np.zeros(1))
    assert leaf.parts() == ()


@pytest.mark.parametrize(
    ("parent", "number", "size"), [("a", 4, 16), ("a", 8, 8), ("c", 4, 8)], ids=str
)
def test_a_part_that_does_not_fit_is_ignored(parent, number, size):
    root = trees_of(nx.path_graph("ab"))["a"]
    root.contribute("check", 4, np.ones(1))
    root.receive({"b": update("a", "a")})
    root.confirm()
    root.receive(
        {"b": update("a", parent, (Part(kind="check", round=number, values=bytes(size)),))}
    )
    assert root.completed_sums() == []
