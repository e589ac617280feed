import math

import numpy as np
import pytest

import peakmesh
from peakmesh_protocol.errors import InputError
from support.discrete_fleets import DiscreteOracle, switching_keys
from support.fleets import car, fleet, room


def model_of(load):
    return peakmesh.load_fleet(fleet(load)).members[load["name"]].model


@pytest.mark.parametrize("seed", range(40))
def test_any_x_gives_a_whole_schedule_that_falls_short_only_if_all_do(seed):
    rng = np.random.default_rng(seed)
    load = room(capacity_kwh_per_c=rng.uniform(1, 6), ambient_c=rng.uniform(-8, 15))
    if seed % 2:
        load = car(arrive_h=rng.uniform(0, 2), leave_h=rng.uniform(4, 8))
        load["energy_kwh"] = rng.uniform(0, 20)
    load |= switching_keys(rng, load["power_max_kw"])
    name = load["name"]
    oracle = DiscreteOracle(fleet(load))
    feasible = oracle.optimum([name]) < math.inf
    model = model_of(load)
    price = rng.normal(size=8)
    committed = model.commit(lambda power_kw: price * power_kw).model
    for each in (model, committed):
        schedule = each.schedule(rng.uniform(-1, 8, each.program.size))
        assert oracle.distance_from_whole(name, schedule.power_kw) < 1e-6
        assert (schedule.shortfall is None) == feasible
        allowed = schedule.shortfall.amount if schedule.shortfall else 0
        assert oracle.violation(name, schedule.power_kw) < allowed + 1e-5


def test_a_run_goes_where_it_is_cheapest_as_a_whole():
    model = model_of(car(power_min_kw=4, min_run_minutes=180))
    price = np.array([0, 9, 9, 2, 1, 2, 9, 9])
    chosen = model.commit(lambda power_kw: price * power_kw)
    power_kw = chosen.model.schedule(chosen.x).power_kw
    assert power_kw == pytest.approx([0, 0, 0, 4, 4, 4, 0, 0], abs=1e-5)


def test_a_run_or_a_rest_that_is_under_way_goes_on():
    model = model_of(car(power_min_kw=2, min_run_minutes=180, min_rest_minutes=180))
    late = np.array([0, 0, 0, 0, 0, 0, 6, 6])
    assert model.follow(late).power_kw[0] == 0
    assert model.owing(2, 0).follow(late).power_kw[:3] == pytest.approx([2, 2, 0], abs=1e-5)
    assert np.flatnonzero(model.owing(None, 2).follow(late[::-1]).power_kw)[0] >= 2


def test_a_minimum_above_the_maximum_is_refused():
    with pytest.raises(InputError, match="power_min_kw 1400 is above power_max_kw 7"):
        model_of(car(power_min_kw=1400))


def test_a_minimum_run_with_no_minimum_power_gets_a_warning():
    [warning] = peakmesh.load_fleet(fleet(room(min_run_minutes=45))).warnings
    assert "only with power_min_kw" in warning


def test_unused_keys_stay_out_of_a_stored_plans_fingerprint():
    load = peakmesh.load_fleet(fleet(car())).members["car"].load
    keys = ["name", "kind", "power_max_kw", "arrival", "departure", "energy_kwh"]
    assert list(load.model_dump()) == keys
