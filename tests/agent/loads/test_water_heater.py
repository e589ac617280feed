"""A tank of 200 litres holds 200 · 4.186 / 3600 = 0.23256 kWh per degree."""

import numpy as np
import pytest
from pytest import approx

import peakmesh
from support.fleets import fleet


def heater(**keys):
    return {
        "name": "tank",
        "kind": "water_heater",
        "volume_l": 200,
        "power_kw": 3,
        "standing_loss_kwh_per_day": 1e-6,
        "initial_c": 60,
        "min_c": 10,
        "max_c": 70,
    } | keys


def plan(load, **horizon):
    return peakmesh.simulate(fleet(load, **{"slots": 2} | horizon), tolerance=1e-6).loads["tank"]


@pytest.mark.parametrize("cop", [1, 3])
def test_holding_the_rated_temperature_takes_the_loss_on_the_label(cop):
    tank = heater(standing_loss_kwh_per_day=1.2, initial_c=65, min_c=65, max_c=65, cop=cop)
    assert plan(tank).power_kw == approx([0.05 / cop] * 2)


def test_left_alone_it_cools_towards_the_room():
    # The time constant is 45 °C / 0.05 kW · 0.23256 kWh/°C = 209.3 h.
    tank = plan(heater(standing_loss_kwh_per_day=1.2, power_kw=0), slot_minutes=1440)
    assert tank.temperature_c == approx(20 + 40 * np.exp(-np.array([24, 48]) / 209.3))


@pytest.mark.parametrize("slot_minutes", [15, 60])
def test_a_draw_takes_its_heat_whatever_the_slots_length(slot_minutes):
    # 50 litres warmed from 10 to 50 °C cost 200 litres 10 °C.
    tank = plan(heater(power_kw=0, draw_l=[50, 0]), slot_minutes=slot_minutes)
    assert tank.temperature_c == approx([50, 50], abs=1e-4)


def test_it_heats_ahead_of_a_draw():
    # 60 litres from 15 to 40 °C are 1.7442 kWh.
    tank = plan(heater(min_c=60, draw_l=[0, 60], draw_c=40, inlet_c=15))
    assert tank.power_kw == approx([0.8721] * 2, abs=1e-3)


def test_a_cold_tank_runs_flat_out():
    # 3 kWh raise it by 12.9 °C.
    tank = plan(heater(initial_c=20, min_c=50))
    assert tank.temperature_c == approx([32.9, 45.8], abs=1e-3)
    assert (tank.shortfall.amount, tank.shortfall.unit) == (approx(17.1, abs=1e-3), "°C")


def test_an_inlet_as_warm_as_the_tap_is_refused():
    with pytest.raises(peakmesh.InputError, match="inlet_c 50 is not below draw_c 50"):
        plan(heater(inlet_c=50))
