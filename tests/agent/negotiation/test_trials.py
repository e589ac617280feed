"""Bills that are not convex."""

import numpy as np
import pytest

import peakmesh
from peakmesh_agent.problem.bill import bill_for
from support.fleets import battery, car, fleet, house


def planned(table):
    plan = peakmesh.simulate(table)
    shared = peakmesh.load_fleet(table).shared
    true = bill_for(np.array(plan.total_kw), shared.tariff, shared.horizon).total
    assert plan.cost == pytest.approx(true)
    return plan


@pytest.mark.parametrize(("fees", "top_kw"), [([10, 20, 30], 5), ([10, 10.2, 30], 10)])
def test_a_step_is_taken_only_if_cheap_energy_pays_for_it(fees, top_kw):
    steps = [{"from_kw": kw, "fee": fee} for kw, fee in zip([2, 5, 10], fees, strict=True)]
    prices = [0.1, 0.1] + [0.3] * 6
    tariff = {"price_per_kwh": prices, "demand": [{"steps": steps}]}
    plan = planned(fleet(car(power_max_kw=11, energy_kwh=22), house(), tariff=tariff))
    assert 0.98 * top_kw < plan.peak_kw < top_kw
    least = fees[top_kw == 10] + 0.2 * top_kw + 0.3 * (30 - 2 * top_kw)
    assert plan.cost_lower_bound <= least <= plan.cost <= 1.005 * least
    assert plan.status == "best_found" and plan.gap > 1e-3 and "not convex" in plan.notes[0]


def test_tiers_that_only_get_dearer_are_proven():
    steps = [{"from_kw": 0, "per_kw": 0.1}, {"from_kw": 6, "fee": 0.6, "per_kw": 2}]
    tariff = {"price_per_kwh": [0.1, 0.1] + [0.3] * 6, "demand": [{"steps": steps}]}
    plan = planned(fleet(car(power_max_kw=11, energy_kwh=22), house(), tariff=tariff))
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(0.6 + 1.2 + 5.4, rel=1e-3))


def test_dear_export_is_used_and_not_falsely_proven():
    tariff = {"price_per_kwh": 0.2, "export_price_per_kwh": [0.2, 0.2, 0.5, 0.5]}
    store = battery(efficiency=1, capacity_kwh=5, charge_max_kw=6)
    plan = planned(fleet(store, house(), slots=4, tariff=tariff))
    least = 0.2 * 2 - 0.5 * 3 + 0.2 * 5  # It sells 3 kWh in one slot, and refills in the last.
    assert plan.cost_lower_bound <= least + 1e-6
    assert plan.cost == pytest.approx(least, abs=5e-3) and plan.status == "best_found"


def test_dear_export_is_proven_where_nothing_can_export():
    tariff = {"price_per_kwh": [0.1, 0.2] * 4, "export_price_per_kwh": 0.5}
    assert planned(fleet(car(), house(), tariff=tariff)).status == "optimal"
