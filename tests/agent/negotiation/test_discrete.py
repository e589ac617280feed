"""Fleets with appliances and switched loads, audited against a mixed-integer solve."""

import math

import pytest

import peakmesh
from peakmesh.simulation.network import Fault
from peakmesh_protocol.messages import encode
from support.discrete_fleets import DiscreteOracle, appliance, made_discrete
from support.fleets import battery, car, fleet, house, random_fleet, room
from support.trial import Trial


def audited(table, *faults, **conditions):
    trial = Trial(table, *faults, oracle=DiscreteOracle, **conditions).audit()
    return trial.record.fleet_plans(trial.fleet)[0]


def laundry(**tables):
    washers = [appliance(f"washer-{n}", [(120, 2)]) for n in range(3)]
    return fleet(*washers, house(), **tables)


@pytest.mark.parametrize("seed", range(6))
def test_random_fleets_get_whole_schedules_near_the_best_and_a_true_bound(seed):
    table = made_discrete(random_fleet(seed, 5, 6), seed)
    plan = audited(table)
    assert plan.peak_kw <= 1.1 * DiscreteOracle(table).optimum(list(plan.loads))


def test_a_plan_that_the_bound_cannot_prove_is_only_the_best_found():
    plan = audited(laundry())
    assert (plan.status, plan.peak_kw) == ("best_found", pytest.approx(3))
    assert plan.peak_lower_bound_kw == pytest.approx(2.5, abs=0.01)
    assert "A better plan may exist" in plan.notes[0]


def test_a_plan_that_the_bound_proves_is_optimal():
    plan = audited(fleet(appliance(), car(power_min_kw=1.4), house(power_kw=[9] + [1] * 7)))
    assert (plan.status, plan.peak_kw) == ("optimal", pytest.approx(9, rel=1e-3))


@pytest.mark.parametrize("max_rounds", [1, 6, 30, 70])
def test_running_out_of_rounds_still_gives_whole_schedules(max_rounds):
    table = laundry(solver={"max_rounds": max_rounds})
    table["load"].append(room(power_min_kw=1.5, min_run_minutes=120, capacity_kwh_per_c=6))
    plan = audited(table)
    assert plan.status == "round_limit" and plan.rounds <= max_rounds


@pytest.mark.parametrize("deadline_s", [0.01, 3, 8])
def test_so_does_the_deadline(deadline_s):
    assert audited(laundry(solver={"deadline_s": deadline_s}), delay_s=0.1).status == "deadline"


def test_so_does_a_run_with_no_sums():
    plan = peakmesh.simulate(laundry(solver={"stop": "rounds", "max_rounds": 20}))
    oracle = DiscreteOracle(laundry())
    assert all(oracle.violation(name, load.power_kw) < 1e-9 for name, load in plan.loads.items())


def test_a_member_that_is_lost_during_the_turns_makes_the_rest_begin_anew():
    turns = []

    def tap(sender, receiver, message):
        if getattr(message.body, "steer", None) and message.body.steer.turn:
            turns.append(message.body.round)

    audited(laundry(), tap=tap, delay_s=0.1)
    lost = Fault("kill", ["washer-1"], 0.1 * turns[len(turns) // 2], math.inf)
    plan = audited(laundry(), lost, delay_s=0.1)
    assert (plan.missing, plan.peak_kw) == (["washer-1"], pytest.approx(3))


def test_a_limit_is_kept_against_a_price_that_draws_all_to_one_slot():
    tariff = {"price_per_kwh": [1, 1, 2, 3, 4, 5, 6, 7], "site_limit_kw": 3.5}
    plan = audited(laundry(tariff=tariff))
    assert not plan.exceeded
    assert plan.total_kw == pytest.approx([3, 3, 3, 3, 3, 3, 1, 1])


@pytest.mark.parametrize(("limit_kw", "status"), [(2.7, "best_found"), (2, "limit_unreachable")])
def test_a_limit_that_whole_cycles_exceed_is_reported(limit_kw, status):
    plan = audited(laundry(tariff={"price_per_kwh": 1, "site_limit_kw": limit_kw}))
    assert (plan.status, plan.cost_lower_bound) == (status, None)
    assert plan.limit_excess_kw == pytest.approx(3 - limit_kw)


@pytest.mark.parametrize(
    "tariff",
    [
        {"demand": [{"name": "days", "per_kw": 5, "minutes": 120, "top_days": 2}]},
        {
            "demand": [
                {"name": "steps", "steps": [{"from_kw": 0, "fee": 1}, {"from_kw": 4, "fee": 9}]}
            ]
        },
        {"demand_charge_per_kw": 5, "export_price_per_kwh": 0.01},
    ],
)
def test_other_bills_spread_the_cycles_too(tariff):
    tariff = {"price_per_kwh": 0.1} | tariff
    plan = peakmesh.simulate(laundry(tariff=tariff))
    in_a_row = peakmesh.simulate(fleet(house(power_kw=[3] * 6 + [1] * 2), tariff=tariff))
    assert plan.cost_lower_bound <= plan.cost < plan.uncontrolled_cost
    assert plan.cost == pytest.approx(in_a_row.cost)


def test_a_fleet_with_no_such_load_sends_none_of_the_new_fields():
    frames = []
    Trial(fleet(car(), room(), battery()), tap=lambda *sent: frames.append(encode(sent[2])))
    assert frames and not any(b"discrete" in frame or b"\xa4turn" in frame for frame in frames)


def test_a_cycle_moves_to_a_dear_slot_for_an_excess_of_a_few_watts():
    tariff = {"price_per_kwh": [1, 1, 1, 1, 9, 9, 9, 9], "site_limit_kw": 4.995}
    plan = audited(laundry(tariff=tariff))
    assert not plan.exceeded and plan.peak_kw == pytest.approx(3)
