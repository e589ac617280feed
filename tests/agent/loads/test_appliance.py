import numpy as np
import pytest

import peakmesh
from peakmesh_protocol.errors import InputError
from support.discrete_fleets import appliance
from support.fleets import fleet, house


def planned(load, *others):
    return peakmesh.simulate(fleet(load, *others)).loads[load["name"]]


def test_a_cycle_goes_whole_into_the_valley():
    plan = planned(appliance(), house(power_kw=[3, 3, 3, 1, 2, 3, 3, 3]))
    assert plan.power_kw == pytest.approx([0, 0, 0, 2, 0.5, 0, 0, 0])
    assert plan.shortfall is None


def test_it_starts_after_earliest_and_ends_by_finish_by():
    model = peakmesh.load_fleet(fleet(appliance(earliest_h=0.1, finish_h=4.5))).members["washer"]
    assert np.flatnonzero(model.model.program.most_kw()).tolist() == [1, 2, 3, 4]
    assert model.model.uncontrolled_kw()[:3] == pytest.approx([0, 2, 0.5])


def test_with_too_little_time_it_starts_at_once_and_says_how_late_it_ends():
    plan = planned(appliance(earliest_h=0.5, finish_h=2))
    assert plan.power_kw[:4] == pytest.approx([0, 2, 0.5, 0])
    assert str(plan.shortfall) == "30 min"


@pytest.mark.parametrize(
    ("times", "warning", "energy_kwh"),
    [((9, 20), "outside the horizon", 0), ((7, 20), "cannot end within the horizon", 2)],
)
def test_times_at_odds_with_the_horizon_get_a_warning(times, warning, energy_kwh):
    load = appliance(earliest_h=times[0], finish_h=times[1])
    assert warning in peakmesh.load_fleet(fleet(load)).warnings[0]
    assert sum(planned(load).power_kw) == pytest.approx(energy_kwh)


@pytest.mark.parametrize(
    ("load", "message"),
    [
        (appliance(earliest_h=5, finish_h=2), "finish_by .* is not after earliest"),
        (appliance(cycle=[]), "cycle"),
        (appliance(cycle=[(0, 2)]), "minutes"),
        (appliance(cycle=[(30, -1)]), "kw"),
    ],
)
def test_bad_keys_are_named(load, message):
    with pytest.raises(InputError, match=f"load 'washer'.*{message}"):
        peakmesh.load_fleet(fleet(load))
