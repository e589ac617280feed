import pytest

from support.campaign import run
from support.fleets import car, fleet, room
from support.trial import Trial


# In 70, the root restarts with a final plan, and gives it up for an agent that had been missing.
@pytest.mark.parametrize("seed", [*range(24), 70])
def test_a_slice_of_the_campaign(seed):
    assert run(seed)[1] == {}


@pytest.mark.parametrize("seed", range(6))
def test_a_slice_with_appliances_and_switched_loads(seed):
    assert run(seed, discrete=True)[1] == {}


def test_the_audit_notices_what_it_looks_for():
    table = fleet(car("a"), room("b"))
    trial = Trial(table).audit()
    [plans] = trial.adoptions.values()
    honest = dict(plans)

    for name, plan in honest.items():
        plans[name] = plan.model_copy(update={"peak_lower_bound_kw": plan.peak_kw + 0.01})
    assert "is above" in trial.false_claims()[0]

    plans |= honest
    plans["a"].loads["a"].power_kw[0] += 0.01
    assert trial.infeasible() == ["a"]
    assert "not their sum" in trial.false_claims()[0]

    del plans["b"]
    assert "but ['a'] adopted it" in trial.false_claims()[0]

    del trial.plans["b"]
    assert trial.hung() == ["b"]
