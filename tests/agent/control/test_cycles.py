"""Short stories of appliances, switched loads and custom loads that run live."""

import math
from dataclasses import dataclass

import numpy as np
import pytest

import peakmesh
from peakmesh_protocol.errors import InputError
from support.discrete_fleets import DiscreteOracle, appliance
from support.fleets import car, fleet, house, room
from support.virtual_devices import Charger, Heater, VirtualDevice
from support.virtual_site import METER, ZERO_S, VirtualSite, longest_over

STAGES = [(4, 2.0), (4, 0.2), (4, 3.0)]


@dataclass(kw_only=True)
class Dishwasher(VirtualDevice):
    """Behind a plug: an order of 0 would cut its cycle, which is counted."""

    loaded: bool = False
    started_s: float = math.inf
    cut_s: float = 0

    def draw(self, offer_kw, now_s, hours):
        if self.loaded and offer_kw:
            self.loaded, self.started_s = False, now_s
        minutes = (now_s - self.started_s) / 60
        if not 0 <= minutes < 12:
            return 0
        self.cut_s += 3600 * hours * (offer_kw == 0)
        return STAGES[int(minutes // 4)][1]

    def state(self, now_s):
        return {}


def kitchen(*others, rest=lambda _: 1, price=0.2, limit_kw=8):
    tariff = {"price_per_kwh": price, "site_limit_kw": limit_kw}
    dishes = {"name": "dishes", "kind": "appliance", "cycle": appliance(cycle=STAGES)["cycle"]}
    tables = [METER | {"power_kw": 1}, dishes, *(table for table, _ in others)]
    solver = {"tolerance": 0.02}
    table = fleet(*tables, slot_minutes=5, tariff=tariff, solver=solver, live={"window_slots": 8})
    devices = {"dishes": Dishwasher(max_kw=3)} | {table["name"]: each for table, each in others}
    return VirtualSite(table, devices, {"meter": rest}, step_s=2, meter_s=2)


def load_it(site, finish_by_s):
    site.devices["dishes"].loaded = True
    assert site["dishes"].estimator.request(ZERO_S + finish_by_s, site.agents.now_s)
    site.agents.wake("dishes")


def hungry_car():
    stay = {"arrival_s": ZERO_S, "departure_s": ZERO_S + 7200}
    return car(power_max_kw=11, energy_kwh=0), Charger(max_kw=11, need_kwh=6, report_s=2, **stay)


def test_a_loaded_machine_waits_for_the_cheap_slots_and_runs_once():
    site = kitchen(price=[3, 3, 1, 1, 1, 3, 3, 3])
    site.run(10)
    assert site.status("dishes")["cycle"] is None and site["dishes"].command.power_kw is None
    load_it(site, 2100)
    site.run(300)
    cycle = site.status("dishes")["cycle"]
    assert (cycle["state"], cycle["start"]) == ("waiting", "2026-01-14T18:10:00+00:00")
    site.run(1500)
    machine = site.devices["dishes"]
    assert 600 <= machine.started_s - ZERO_S <= 620
    assert machine.energy_kwh == pytest.approx(5.2 * 4 / 60, rel=0.01)
    assert site.status("dishes")["cycle"] is None and not site["dishes"].command.power_kw
    assert not any(site.status("dishes")["plan"]["power_kw"])


def test_a_car_makes_room_before_the_cycle_starts_and_before_each_stage_that_heats():
    site = kitchen(hungry_car())
    assert site.run(60)[-1] == pytest.approx(8, abs=0.5)
    load_it(site, 840)
    total_kw = site.run(900)
    assert site.devices["dishes"].started_s - ZERO_S < 90
    assert longest_over(total_kw, 8) == 0
    assert total_kw[180] == pytest.approx(8, abs=0.5)  # The car has the room between the two.


def test_it_waits_while_the_limit_has_no_room_and_is_not_cut_once_it_runs():
    site = kitchen(rest=lambda time_s: 1 if 100 <= time_s < 200 else 7.5)
    site.run(10)
    load_it(site, 760)
    site.run(98)
    assert site.devices["dishes"].loaded and site.status("dishes")["held_back"] == "limit"
    site.run(900)
    assert 100 < site.devices["dishes"].started_s - ZERO_S < 140
    assert site.devices["dishes"].cut_s == 0


def test_a_cycle_survives_a_restart_of_its_agent_and_stays_fixed_in_later_plans():
    site = kitchen(price=[1, 1, 9, 9, 9, 9, 0, 0])
    site.run(10)
    load_it(site, 760)
    site.run(100)
    machine = site.devices["dishes"]
    started_s = site["dishes"].estimator.started_s
    site.kill("dishes")
    site.run(200)  # Far longer than any lease.
    site.start("dishes")
    site.run(300)
    assert site["dishes"].estimator.started_s == started_s
    status = site.status("dishes")
    assert status["cycle"]["state"] == "running"
    left_s = started_s + 480 - (ZERO_S + 300)
    assert status["plan"]["energy_kwh"] == pytest.approx(0.2 + 0.2 * left_s / 3600, abs=1e-3)
    assert not site["dishes"].estimator.request(ZERO_S + 5000, site.agents.now_s)
    site.run(1000)
    assert machine.cut_s == 0 and machine.energy_kwh == pytest.approx(5.2 * 4 / 60, rel=0.01)
    assert site["dishes"].command.power_kw is None


def test_a_start_by_hand_is_noticed_and_not_repeated():
    site = kitchen(price=[9, 9, 9, 1, 1, 1, 9, 9])
    site.run(10)
    load_it(site, 2100)
    site.run(100)
    site.devices["dishes"].started_s = site.agents.now_s
    site.run(120)
    assert site.status("dishes")["cycle"]["state"] == "running"
    assert site["dishes"].command.power_kw == 3


def test_with_a_silent_meter_it_does_not_start():
    site = kitchen()
    site.run(30)
    site.kill("meter")
    site.run(60)
    load_it(site, 800)
    site.run(120)
    assert site.devices["dishes"].loaded and site.status("dishes")["held_back"] == "fallback"


def test_a_run_lasts_through_replans_and_a_restart_though_the_price_has_jumped():
    keys = {"power_min_kw": 1.5, "min_run_minutes": 15, "min_rest_minutes": 10}
    heater = Heater(max_kw=3, temperature_c=20.05, report_s=2)
    site = kitchen((room(initial_c=20.05, **keys), heater), price=[1, 9, 9, 9, 9, 9, 9, 9])
    drawn_kw = []
    site.on_step.append(lambda _: drawn_kw.append(heater.power_kw))
    site.run(200)
    site.kill("room")
    site.start("room")
    site.run(300)
    assert min(site.status("room")["plan"]["power_kw"][:2]) >= 1.5
    site.run(1200)
    assert min(drawn_kw[10:450]) >= 1.5 and all(kw == 0 or kw >= 1.5 for kw in drawn_kw)


PUMP = {
    "name": "pump",
    "kind": "custom",
    "max": 20,
    "power": {"linear": 0.15, "quadratic": 0.01},
    "constraint": [
        {
            "kind": "running_total",
            "name": "water_m3",
            "initial": 20,
            "outflow": 8,
            "min": 5,
            "max": 40,
        }
    ],
}


@dataclass(kw_only=True)
class Pump(VirtualDevice):
    water_m3: float

    def draw(self, offer_kw, now_s, hours):
        flow = (math.sqrt(0.15**2 + 0.04 * (offer_kw or 0)) - 0.15) / 0.02
        self.water_m3 += (flow - 8) * hours
        return offer_kw or 0

    def state(self, now_s):
        return {"water_m3": self.water_m3}


def test_a_custom_load_plans_from_its_sensor_and_not_from_its_config():
    pump = Pump(max_kw=7, water_m3=5.5, report_s=2)
    site = kitchen((PUMP, pump))
    site.run(900)
    assert 4.95 < pump.water_m3 < 6 and pump.energy_kwh > 0.2


@pytest.mark.parametrize(
    ("change", "fix"),
    [
        ({"constraint": []}, "give it a running_total"),
        ({"constraint": [*PUMP["constraint"], {"kind": "total", "min": 1}]}, "with an outflow"),
        ({"power": {"linear": -1}}, "must rise with the decision"),
    ],
)
def test_a_custom_load_that_cannot_run_live_is_told_why(change, fix):
    with pytest.raises(InputError, match=f"load 'pump': this custom load cannot run live.*{fix}"):
        peakmesh.load_fleet(fleet(PUMP | change, live={}))


def test_a_replay_runs_whole_cycles_and_runs():
    table = fleet(
        appliance(),
        appliance("no-choice", earliest_h=5, finish_h=6.5),
        room(power_min_kw=1.2, min_run_minutes=120, capacity_kwh_per_c=6),
        house(power_kw=[3, 3, 0, 0, 1, 1, 3, 3]),
        solver={"tolerance": 0.01},
    )
    plan = peakmesh.replay(table)
    oracle = DiscreteOracle(table)
    for name, load in plan.loads.items():
        assert oracle.violation(name, load.power_kw) < 1e-4, name
    assert plan.peak_kw < plan.uncontrolled_peak_kw


def test_a_replay_reports_a_late_cycle_and_a_custom_loads_levels():
    plan = peakmesh.replay(fleet(appliance(earliest_h=0.5, finish_h=2), PUMP, slots=4))
    assert str(plan.loads["washer"].shortfall) == "30 min"
    assert np.min(plan.loads["pump"].states["water_m3"]) == pytest.approx(5, abs=0.05)
    assert plan.loads["pump"].shortfall is None


def test_cars_with_a_minimum_get_just_their_energy_in_a_replay():
    cars = car("early", 0, 3, energy_kwh=7, power_min_kw=4), car("late", 3, 8, power_min_kw=1.4)
    plan = peakmesh.replay(fleet(*cars, house(), solver={"tolerance": 0.01}))
    assert [sum(plan.loads[name].power_kw) for name in ("early", "late")] == pytest.approx([7, 12])
    assert max(plan.loads["late"].power_kw) <= 7.4 and not plan.loads["late"].shortfall
