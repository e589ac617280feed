import re

import numpy as np
import pytest
from pytest import approx

import peakmesh
from support.fleets import fleet, house


def custom(*constraints, **keys):
    return {"name": "pump", "kind": "custom", "max": 4, "constraint": list(constraints)} | keys


def total(**keys):
    return {"kind": "total"} | keys


def level(**keys):
    return {"kind": "running_total", "name": "level"} | keys


def ramp(**keys):
    return {"kind": "ramp"} | keys


def plan(load, fixed_kw=0, **tables):
    table = fleet(load, house(power_kw=fixed_kw), slots=4, **tables)
    planned = peakmesh.simulate(table, tolerance=1e-5)
    assert planned.status == "optimal"
    return planned.loads["pump"]


def model_of(load, **tables):
    return peakmesh.load_fleet(fleet(load, slots=4, **tables)).members["pump"].model


def test_a_total_fills_the_valleys_and_counts_hours():
    pump = plan(custom(total(equal=3)), [3, 1, 0, 2], slot_minutes=30)
    assert pump.power_kw == approx([0, 2, 3, 1], abs=1e-3)
    assert pump.shortfall is None


def test_weights_say_what_a_slot_is_worth():
    pump = plan(custom(total(weight=[1, 0, 2, 0], min=6)), [0, 2, 0, 2])
    assert pump.power_kw == approx([2, 0, 2, 0], abs=1e-3)


def test_a_ramp_spreads_the_rise():
    pump = plan(custom(ramp(initial=0, max=1), total(equal=9)))
    assert pump.power_kw == approx([1, 2, 3, 3], abs=1e-3)


def test_a_ramp_with_no_initial_value_leaves_the_first_slot_free():
    assert plan(custom(ramp(min=0, max=0), total(equal=12))).power_kw == approx([3] * 4, abs=1e-3)


def test_a_running_total_leaks_and_drains():
    tank = level(initial=8, leak_per_hour=0.75, outflow=2, weight=3, min=-100)
    pump = plan(custom(tank, min=2, max=2), slot_minutes=30)
    assert pump.level == approx([6, 5, 4.5, 4.25])  # Half is kept, and (3·2 − 2)/2 comes in.


def test_a_running_total_is_filled_ahead_of_a_draw():
    pump = plan(custom(level(outflow=[0, 0, 6, 0], min=0, max=10, final=2)))
    assert pump.power_kw == approx([2] * 4, abs=1e-3)
    assert pump.level == approx([2, 4, 0, 2], abs=1e-2)


def test_a_quadratic_power_is_the_true_one():
    # 1 + x² and 6 + x² are both 10 at x = 3 and x = 2.
    pump = plan(custom(total(equal=10), power={"constant": 1, "quadratic": 1}), [0, 5, 0, 5])
    assert pump.decision == approx([3, 2, 3, 2], abs=1e-3)
    assert pump.power_kw == approx(1 + np.array(pump.decision) ** 2, abs=1e-12)


def test_a_piecewise_power_is_the_true_one():
    points = [[0, 0], [2, 1], [5, 7]]
    pump = plan(custom(total(equal=10), power={"points": points}, min=1), [0, 2, 0, 2])
    assert pump.decision == approx([3, 2, 3, 2], abs=1e-3)
    assert pump.power_kw == approx(np.interp(pump.decision, *np.transpose(points)), abs=1e-12)


@pytest.mark.parametrize("power", [{"quadratic": 1}, {"points": [[0, 0], [2, 4], [4, 16]]}])
def test_a_negative_price_is_earned_by_the_true_power(power):
    pump = plan(custom(power=power), tariff={"price_per_kwh": [1, -1, 1, 1]})
    assert pump.power_kw == approx([0, 16, 0, 0], abs=1e-3)


@pytest.mark.parametrize("unit", [1e-3, 1e4])
def test_the_unit_of_the_decision_does_not_matter(unit):
    load = custom(total(equal=10 * unit), max=4 * unit, power={"quadratic": unit**-2})
    assert plan(load, [0, 5, 0, 5]).power_kw == approx([9, 4, 9, 4], abs=1e-2)


@pytest.mark.parametrize("power", [{"linear": 4}, {"quadratic": 1}])
def test_a_total_out_of_reach_runs_flat_out_and_reports_the_rest(power):
    pump = plan(custom(total(min=20, unit="m3"), power=power))
    assert pump.power_kw == approx([16] * 4, abs=1e-4)
    assert (pump.shortfall.amount, pump.shortfall.unit) == (approx(4), "m3")


def test_a_level_under_its_floor_gets_there_as_soon_as_it_can():
    pump = plan(custom(level(min=10, max=10)))
    assert pump.level == approx([4, 8, 10, 10], abs=1e-4)
    assert (pump.shortfall.amount, pump.shortfall.unit) == (approx(6), "units of constraint 1")


def test_the_earlier_of_two_conflicting_constraints_wins():
    gentle, much = ramp(initial=0, max=1), total(min=16)
    first = plan(custom(gentle, much))
    assert first.power_kw == approx([1, 2, 3, 4], abs=1e-4)
    assert (first.shortfall.amount, first.shortfall.unit) == (approx(6), "units of constraint 2")
    second = plan(custom(much, gentle))
    assert second.power_kw == approx([4] * 4, abs=1e-4)
    assert second.shortfall.amount == approx(3)


def test_with_no_plan_it_does_the_least_as_early_as_it_can():
    assert model_of(custom(total(min=6))).uncontrolled_kw() == approx([4, 2, 0, 0])
    assert model_of(custom(min=-4)).uncontrolled_kw() == approx([0] * 4)
    baseline_level = custom(uncontrolled=[0, 1, 2, 9], power={"quadratic": 1})
    assert model_of(baseline_level).uncontrolled_kw() == approx([0, 1, 4, 16])


@pytest.mark.parametrize("power", [{"quadratic": 1}, {"points": [[0, 0], [2, 1], [4, 7]]}])
def test_any_answer_of_a_solver_becomes_a_schedule_within_the_limits(power):
    constraints = ramp(min=-1, max=1), level(outflow=2, min=-1, max=2), total(equal=9)
    model, dice = model_of(custom(*constraints, power=power)), np.random.default_rng(1)
    for noise in (0, 1e-8, 1e-4, 1, 100):
        x = model.start() + dice.normal(0, noise, model.program.size)
        decision = model.schedule(x).states["decision"]
        stored = np.cumsum(decision - 2)
        assert decision.min() >= 0 and decision.max() <= 4, noise
        assert np.abs(np.diff(decision)).max() <= 1 + 1e-5, noise
        assert stored.min() >= -1 - 1e-5 and stored.max() <= 2 + 1e-5, noise
        assert decision.sum() == approx(9, abs=1e-5), noise
    start = model.start()
    assert model.program.power_kw(start) == approx(model.schedule(start).power_kw)


@pytest.mark.parametrize(
    ("load", "message"),
    [
        (custom(power={"quadratic": [0, 1, -1, 0]}), "quadratic is -1, which makes the power conc"),
        (custom(power={"points": [[0, 0], [1, 2], [4, 3]]}), "not convex: the slope falls from 2"),
        (custom(power={"points": [[4, 0], [0, 2]]}), "points go from 4 to 0"),
        (custom(power={"points": [[0, 0], [3, 2]]}), "cover 0 to 3, but min and max allow 0 to 4"),
        (custom(power={"points": [[0, 0], [4, 2]], "linear": 1}), "give one or the other"),
        (custom(min=[0, 5, 0, 0]), "min 5 is above max 4 in slot 2"),
        (custom(total(min=1), total(min=3, max=2)), "constraint.2: min 3 is above max 2"),
        (custom(level(max=2, final=3)), "constraint.1: final 3 is above max 2"),
        (custom(total()), "constraint.1: it limits nothing: give one of min, max, equal"),
        (custom(total(min=1, equal=2)), "equal leaves no room for min"),
        (custom(total(mni=1)), "unknown key 'constraint.1.mni': did you mean 'min'?"),
        (custom(ramp(weight=1)), "'constraint.1.weight': the keys are initial, kind, max, min,"),
        (custom(ramp(max=[1, 2])), "constraint.1.max has 2 values for 4 slots"),
        (custom({"kind": "sum"}), "constraint.1.kind is 'sum': give one of 'total',"),
        (custom({"min": 1}), "constraint.1.kind is missing"),
        (custom(constraint=total(min=1)), "double brackets"),
        (custom(level(min=0), level(max=9)), "constraint.2.name 'level' is taken"),
        (custom(level(min=0, name="power_kw")), "'power_kw' cannot name a state"),
        (custom(level(min=0, name="<b>")), "'<b>' cannot name a state"),
        (custom(total(min=0, unit="=1+1")), "'=1+1' is no unit"),
    ],
)
def test_a_refusal_gives_the_reason(load, message):
    with pytest.raises(peakmesh.InputError, match=f"load 'pump': .*{re.escape(message)}"):
        model_of(load)


def test_too_large_a_load_is_refused():
    with pytest.raises(peakmesh.InputError, match="is 120000, and the limit is 100000"):
        peakmesh.load_fleet(fleet(custom(*[total(min=1)] * 30), slots=4000))
