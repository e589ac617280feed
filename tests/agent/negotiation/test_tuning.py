import numpy as np
import pytest

import peakmesh
from peakmesh_agent.negotiation.bound_requests import GapParts
from peakmesh_agent.negotiation.tuning import PenaltyScale
from peakmesh_protocol.messages import TOTALS
from peakmesh_protocol.tree import FleetSum
from support.fleets import battery, car, fleet, house, room
from support.wired_sites import wired_fleet


def penalty_scale(method="admm"):
    shared = peakmesh.load_fleet(fleet(car(), house(), solver={"method": method})).shared
    totals = FleetSum(TOTALS, 0, np.zeros(0), members=("car", "house"), height=1)
    return PenaltyScale(shared, shared.objective, totals)


def scale_kw(scale):
    return scale.update(mean_load_kw=4, prices=np.full(8, 1 / 8), energy_weight=0)


@pytest.mark.parametrize(
    ("method", "parts", "expected_kw"),
    [
        ("admm", GapParts(mispriced=2, misplaced=1), 4),
        ("admm", GapParts(mispriced=0, misplaced=1), 32),
        ("admm", GapParts(mispriced=1, misplaced=-1), 1 / 8),
        ("ddpm", GapParts(mispriced=0, misplaced=1), 4),
    ],
)
def test_the_scale_follows_what_holds_up_the_proof_within_bounds(method, parts, expected_kw):
    scale = penalty_scale(method)
    for _ in range(100):
        scale.follow_gap(parts)
    assert scale_kw(scale) == expected_kw


def test_the_scale_falls_only_while_an_excess_holds_still():
    scale = penalty_scale()
    for excess_kw in (0, 0, 8, 4, 2, 1):
        scale.follow_excess(excess_kw)
    assert scale_kw(scale) == 4
    for _ in range(3):
        scale.follow_excess(1)
    assert scale_kw(scale) == 2


@pytest.mark.parametrize("seed", [23, 24])
def test_a_slight_excess_does_not_hold_up_the_proof(seed):
    assert peakmesh.simulate(wired_fleet(seed), max_rounds=400).status == "optimal"


@pytest.mark.parametrize("graph", ["star", "ring", "line"])
def test_the_damped_rounds_converge_on_bipartite_graphs(graph):
    table = fleet(battery(), car(), house(), room(), topology={"kind": graph})
    assert peakmesh.simulate(table, tolerance=1e-6, max_rounds=1000).status == "optimal"
