"""Which live plans may stop at a gap of 1 %."""

from dataclasses import replace

import numpy as np
import pytest

from peakmesh import load_fleet
from peakmesh_agent.negotiation.proof import Candidate, Proof
from peakmesh_agent.negotiation.stopping import should_stop_live
from support.fleets import fleet, house


def stops(total_kw, *, gap=0.005, rounds=20, baseline_kw=None, price=0):
    tariff = {"demand_charge_per_kw": 9, "price_per_kwh": price}
    shared = replace(load_fleet(fleet(house(), slots=3, tariff=tariff)).shared, live=True)
    plan = Candidate(round=4, flows_kw=np.array([total_kw]), private_cost=1, relaxation_gap=0)
    proof = Proof(shared.objective_of_part(1, billed_kw=10), 1e-3, plan, breaking_ties=False)
    proof.raise_bound("objective", proof.best.value * (1 - gap))
    return should_stop_live(proof, rounds, np.array(baseline_kw or total_kw)) is not None


@pytest.mark.parametrize("total_kw", [[10, 10, 4], [9, 14, 4], [12, 14, 4]])
def test_a_plan_that_sets_no_peak_now_stops_at_one_percent(total_kw):
    assert stops(total_kw) and not stops(total_kw, gap=0.02)


def test_a_plan_that_sets_a_peak_now_gets_more_rounds():
    assert not stops([14, 14, 4]) and stops([14, 14, 4], rounds=60)


def test_a_plan_that_adds_energy_or_meets_changing_prices_must_meet_the_tolerance():
    assert not stops([10, 10, 4], baseline_kw=[10, 10, 3])
    assert not stops([10, 10, 4], price=[0.1, 0.2, 0.3])
