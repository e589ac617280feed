"""Limits that cannot be met."""

import numpy as np
import pytest

import peakmesh
from support.fleets import car, fleet, house

PRICES = [0.2] * 6 + [0.12] * 3 + [0.08] * 3 + [0.12, 0.12, 0.2]


def exceeded(plan):
    return {
        (each.limit, slot): kw
        for each in plan.exceeded
        for slot, kw in zip(each.slots, each.excess_kw, strict=True)
    }


@pytest.mark.parametrize(("method", "within"), [("admm", 1e-3), ("ddpm", 0.02)])
def test_one_bad_hour_loosens_no_other(method, within):
    loads = house(power_kw=[1, 1, 10] + [1] * 12), car(leave_h=15, power_max_kw=11, energy_kwh=100)
    tariff = {"price_per_kwh": PRICES, "site_limit_kw": [7] * 6 + [11] * 8 + [7]}
    plan = peakmesh.simulate(fleet(*loads, slots=15, tariff=tariff), method=method)
    assert plan.status == "limit_unreachable" and plan.cost_lower_bound is None
    assert exceeded(plan) == {("site import", 2): pytest.approx(3, abs=1e-3)}
    assert plan.cost == pytest.approx(16.44, rel=within)


def test_each_slot_goes_over_by_its_own_least():
    loads = house(power_kw=[1, 9, 1, 6, 5.5, 1, 1, 1]), car(energy_kwh=18), car("b", energy_kwh=1)
    tariff = {"price_per_kwh": [0.3, 0.1, 0.3, 0.1, 0.1, 0.2, 0.2, 0.2], "site_limit_kw": 5}
    plan = peakmesh.simulate(fleet(*loads, tariff=tariff))
    least = {("site import", 1): 4, ("site import", 3): 1, ("site import", 4): 0.5}
    assert exceeded(plan) == pytest.approx(least, abs=2e-3)


def test_only_the_phase_that_cannot_be_kept_is_exceeded():
    oven = house("oven", [0, 0, 5, 0]) | {"circuit": "flat", "phases": [2]}
    cars = [car(f"car-{p}", 0, 4, energy_kwh=9, circuit="flat", phases=[p]) for p in (1, 2)]
    tariff = {"price_per_kwh": [0.3, 0.2, 0.1, 0.2]}
    circuit = [{"name": "flat", "limit_a": 16, "volts": 250}]
    plan = peakmesh.simulate(fleet(oven, *cars, slots=4, tariff=tariff, circuit=circuit))
    assert exceeded(plan) == {("flat L2", 2): pytest.approx(1, abs=1e-3)}
    assert plan.lowest_limit_kw is None
    assert plan.loads["car-2"].power_kw == pytest.approx([1, 4, 0, 4], abs=0.02)


def test_panels_that_cannot_be_curtailed_break_the_export_limit_at_noon_alone():
    panels = house("panels", [0, -4, -15, -4])
    table = fleet(panels, car(leave_h=4), slots=4, tariff={"export_limit_kw": 3})
    plan = peakmesh.simulate(table)
    assert exceeded(plan) == {("site export", 2): pytest.approx(4.6, abs=1e-2)}
    assert np.delete(plan.total_kw, 2).min() >= -3 - 2e-6
