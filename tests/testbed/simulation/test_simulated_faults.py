"""Each fault on a ring of five, where `a` is the tree's root, and on a line."""

import math
from functools import cache

import pytest

from peakmesh.simulation.network import Fault
from support.fleets import car, fleet, house, room
from support.trial import Trial

TIMEOUT_S, DELAY_S = 30, 0.01
PROVEN = ("optimal", [])


def table(kind="ring"):
    loads = car("a", 0, 4), house("b", [3, 1, 1, 2]), car("c", 1, 4), room("d"), house("e")
    solver = {"peer_timeout_s": TIMEOUT_S, "tolerance": 0.1}
    return fleet(*loads, slots=4, topology={"kind": kind}, solver=solver)


def apart(*sides):
    """The outcome in which each side has a proof of its own, and lists everyone else."""
    return {name: ("optimal", sorted({*"abcde"} - {*side})) for side in sides for name in side}


@cache
def moments_of_the_stop(kind):
    """One between each two hops, from before the decision until after the last close."""
    calm = Trial(table(kind))
    hops = round((calm.record.seconds - calm.decided_s) / DELAY_S)
    return [calm.decided_s + (hop + 0.5) * DELAY_S for hop in range(-1, hops + 1)]


@pytest.mark.parametrize("kind", ["kill", "freeze", "partition"])
@pytest.mark.parametrize("at_s", [0, 0.015, 0.065])
@pytest.mark.parametrize("name", "ac")
def test_an_agent_that_is_back_within_the_timeout_is_in_the_plan(kind, at_s, name):
    trial = Trial(table("line"), Fault(kind, [name], at_s, 0.9 * TIMEOUT_S)).audit()
    assert trial.outcome() == apart("abcde")
    assert trial.record.seconds > 0.9 * TIMEOUT_S


@pytest.mark.parametrize("kind", ["kill", "freeze"])
@pytest.mark.parametrize("at_s", [0, 0.015, 0.065])
@pytest.mark.parametrize("name", "ac")
def test_an_agent_that_stays_away_is_listed_as_missing(kind, at_s, name):
    trial = Trial(table(), Fault(kind, [name], at_s)).audit()
    assert trial.outcome() == apart("abcde".replace(name, ""))
    assert TIMEOUT_S <= trial.record.seconds < 1.2 * TIMEOUT_S


@pytest.mark.parametrize("kind", ["kill", "freeze"])
def test_an_agent_that_comes_back_too_late_plans_for_itself(kind):
    trial = Trial(table(), Fault(kind, ["c"], 0.065, 3 * TIMEOUT_S)).audit()
    assert trial.outcome() == apart("abde", "c")


def test_a_dropped_agent_rejoins_a_fleet_that_is_still_at_work():
    trial = Trial(table(), Fault("kill", ["c"], 5, 1.2 * TIMEOUT_S), delay_s=1).audit()
    assert any("c is back" in warning for warning in trial.record.warnings)
    assert trial.outcome() == apart("abcde")


def test_the_whole_fleet_can_restart_at_once():
    assert Trial(table(), Fault("kill", [*"abcde"], 0.065, 5)).audit().outcome() == apart("abcde")


@pytest.mark.parametrize("link", ["ab", "cd"])
def test_a_cut_link_is_routed_around(link):
    assert Trial(table(), Fault("cut", [*link], 0.065)).audit().outcome() == apart("abcde")


def test_each_side_of_a_partition_plans_for_itself():
    trial = Trial(table(), Fault("partition", [*"ab"], 0.065), loss=0.1).audit()
    assert trial.outcome() == apart("ab", "cde")
    assert [[*plan.loads] for plan in trial.record.fleet_plans(trial.fleet)] == [[*"cde"], [*"ab"]]


def test_the_death_of_a_hub_leaves_each_agent_a_feasible_schedule_of_its_own():
    assert Trial(table("star"), Fault("kill", ["a"], 0.065)).audit().outcome() == apart(*"bcde")


@pytest.mark.parametrize(
    ("kind", "name"), [("kill", "a"), ("kill", "c"), ("freeze", "a"), ("partition", "c")]
)
def test_a_brief_fault_at_any_moment_of_the_stop_loses_nobody(kind, name):
    for at_s in moments_of_the_stop("line"):
        trial = Trial(table("line"), Fault(kind, [name], at_s, 0.9 * TIMEOUT_S)).audit()
        assert trial.outcome() == apart("abcde"), at_s
        assert len({*trial.held.values()}) == 1


@pytest.mark.parametrize(("kind", "name"), [*(("kill", name) for name in "abc"), ("freeze", "a")])
def test_after_a_death_at_any_moment_of_the_stop_the_rest_agree(kind, name):
    rest, seen = "abcde".replace(name, ""), set()
    for at_s in moments_of_the_stop("ring"):
        trial = Trial(table(), Fault(kind, [name], at_s)).audit()
        assert not trial.split(), at_s
        [(status, *missing)] = {(trial.plans[n].status, *trial.plans[n].missing) for n in rest}
        assert status == "optimal"
        seen.add(tuple(missing))
    # It is left out, unless it had stored the plan and said so; `audit` has checked that it had.
    assert seen == {(name,), ()}


@pytest.mark.parametrize("link", ["ab", "cd"])
def test_a_cut_at_any_moment_of_the_stop_is_routed_around(link):
    for at_s in moments_of_the_stop("ring"):
        trial = Trial(table(), Fault("cut", [*link], at_s)).audit()
        assert (trial.outcome(), trial.split()) == (apart("abcde"), []), at_s


def test_a_partition_splits_the_stop_only_between_ready_and_close_and_says_so():
    outcomes = ""
    for at_s in moments_of_the_stop("line"):
        trial = Trial(table("line"), Fault("partition", [*"ab"], at_s, math.inf)).audit()
        if not trial.split():
            assert trial.outcome() in (apart("ab", "cde"), apart("abcde"))
            outcomes += "2" if trial.plans["a"].missing else "1"
            continue
        outcomes += "!"
        assert trial.outcome() == apart("cde") | dict.fromkeys("ab", PROVEN)
        warnings = "\n".join(trial.record.warnings)
        assert "b: c adopted this plan but never confirmed" in warnings
        assert "it may have finished with a plan that we adopted" in warnings
        replanned, abandoned = trial.record.fleet_plans(trial.fleet)
        assert (replanned.status, abandoned.peak_lower_bound_kw) == ("optimal", None)
        assert abandoned.status != "optimal" and "the proof does not hold" in abandoned.notes[0]
    # From c's ready to b's close: c to b, b to a, and a to b.
    assert outcomes.lstrip("2").rstrip("1") == "!!!"
