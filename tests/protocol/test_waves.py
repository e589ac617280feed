"""The echo algorithm, with work that only counts."""

from collections import deque

import networkx as nx
import numpy as np
import pytest

from peakmesh_protocol.masks import reveal
from peakmesh_protocol.wave_messages import Bid, Grant
from peakmesh_protocol.waves import Waves


class Counting:
    def __init__(self):
        self.counted, self.sums, self.grants = [], [], 0
        self.label, self.term = "noon", np.array([0.25, 7.0])

    def bid(self, children, now_s):
        return Bid(members=1 + sum(child.members for child in children), branches={})

    def due(self, now_s):
        return self.label, self.term

    def decide(self, total, due, now_s):
        self.sums.append(None if due is None else due.tolist())
        self.counted.append(total.members)
        return Grant(branches={})

    def accept(self, grant, children, polled_s, now_s):
        self.grants += 1
        return [grant] * len(children)


class Fleet:
    def __init__(self, graph, seed=0):
        self.dice, self.dead = np.random.default_rng(seed), set()
        self.sent, self.is_lost = [], lambda sender, receiver, message: False
        self.work = {str(node): Counting() for node in graph}
        self.waves = {n: Waves(n, work, answer_s=2, forget_s=15) for n, work in self.work.items()}
        for node in graph:
            self.waves[str(node)].neighbours = [str(peer) for peer in graph[node]]

    def settle(self, now_s):
        """Links keep their order, but any link may be next."""
        links = {}
        for name, waves in self.waves.items():
            if name not in self.dead:
                waves.poll(now_s)
        while True:
            for sender, waves in self.waves.items():
                for receiver, message in waves.outbox:
                    assert receiver in waves.neighbours
                    self.sent.append(message.body)
                    if not self.is_lost(sender, receiver, message):
                        links.setdefault((sender, receiver), deque()).append(message)
                waves.outbox.clear()
            busy = [link for link, queue in links.items() if queue and link[1] not in self.dead]
            if not busy:
                return
            sender, receiver = link = busy[self.dice.integers(len(busy))]
            self.waves[receiver].receive(sender, links[link].popleft(), now_s)


@pytest.mark.parametrize("seed", range(10))
def test_everyone_bids_once_and_is_granted_once_in_any_order_of_delivery(seed):
    fleet = Fleet(nx.connected_watts_strogatz_graph(12, 4, 0.5, seed=seed), seed)
    fleet.waves["5"].start(0, rank=0)
    fleet.settle(0)
    assert fleet.work["5"].counted == [12]
    assert {work.grants for work in fleet.work.values()} == {1}


def test_a_dead_neighbour_is_waited_for_once_and_counts_again_when_it_speaks():
    fleet = Fleet(nx.cycle_graph(5))
    counted = fleet.work["0"].counted
    fleet.dead = {"2"}
    fleet.waves["0"].start(0, rank=0)
    fleet.settle(1.9)
    assert counted == []
    fleet.settle(4)
    fleet.waves["0"].start(5, rank=0)
    fleet.settle(5)
    assert counted == [4, 4]
    fleet.dead = set()
    for now_s in (10, 15):
        fleet.waves["0"].start(now_s, rank=0)
        fleet.settle(now_s)
    assert counted[-1] == 5


def test_the_meter_goes_before_the_least_name_until_it_falls_silent():
    fleet = Fleet(nx.path_graph(3))
    fleet.waves["0"].start(0, rank=2)
    fleet.waves["2"].start(0, rank=0)
    fleet.settle(0)
    assert (fleet.work["0"].counted, fleet.work["2"].counted) == ([], [3])
    assert fleet.waves["0"].outranked_until_s(rank=2) == 15


@pytest.mark.parametrize("seed", range(5))
def test_the_root_learns_the_sum_that_it_asks_for_and_no_parent_a_term(seed):
    fleet = Fleet(nx.connected_watts_strogatz_graph(12, 4, 0.5, seed=seed), seed)
    for now_s, asks_due in enumerate([False, True]):
        fleet.waves["5"].start(now_s, rank=0, asks_due=asks_due)
        fleet.settle(now_s)
    assert fleet.work["5"].sums == [None, [3, 84]]
    seen = [each for each in fleet.sent if isinstance(each, Bid) and each.due]
    assert len(seen) == 11
    for bid in seen:
        assert abs(reveal(np.frombuffer(bid.due, "<u8"))[-1] - 7 * bid.members) > 1


@pytest.mark.parametrize("fault", ["lost poll", "other label", "other length"])
def test_a_sum_whose_masks_do_not_cancel_is_dropped_and_the_wave_goes_on(fault):
    fleet = Fleet(nx.complete_graph(4))
    if fault == "lost poll":
        fleet.is_lost = lambda sender, receiver, message: (sender, receiver) == ("1", "2")
    elif fault == "other label":
        fleet.work["2"].label = "a slot later"
    else:
        fleet.work["2"].term = np.zeros(3)
    fleet.waves["0"].start(0, rank=0, asks_due=True)
    fleet.settle(0)
    fleet.settle(3)
    assert (fleet.work["0"].counted, fleet.work["0"].sums) == ([4], [None])
