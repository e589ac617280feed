"""A charger whose device tells only the plug and the power, as over OCPP."""

import pytest

import peakmesh
from support.fleets import fleet, house
from support.virtual_devices import Charger
from support.virtual_site import METER, ZERO_S, VirtualSite

BAY = {"name": "bay", "kind": "charger", "power_max_kw": 11, "energy_kwh": 2, "stay_hours": 1}


class Mute(Charger):
    def state(self, now_s):
        return {"plugged": self.plugged(now_s)}


def site_with_a_car(need_kwh, leaves_s=10**6):
    device = Mute(max_kw=11, need_kwh=need_kwh, arrival_s=ZERO_S, departure_s=ZERO_S + leaves_s)
    tariff = {"demand_charge_per_kw": 10}
    table = fleet(METER, BAY, slot_minutes=15, tariff=tariff, live={"window_slots": 12})
    return VirtualSite(table, {"bay": device}, {"meter": lambda _: 0}, step_s=5, meter_s=5)


def ask(site, key, value):
    return site["bay"].estimator.request(key, value, site.agents.now_s)


def test_a_charger_is_empty_in_a_single_plan():
    plan = peakmesh.simulate(fleet(house(), BAY))
    assert not any(plan.loads["bay"].power_kw)


def test_the_guess_is_spread_over_the_stay_and_a_car_that_needs_more_gets_it():
    site = site_with_a_car(need_kwh=2.5)
    total_kw = site.run(5400)
    assert site.devices["bay"].energy_kwh == pytest.approx(2.5)
    assert total_kw.reshape(-1, 180).mean(axis=1).max() < 2.6
    status = site.status("bay")
    assert status["car"]["guessed"] == ["energy_kwh", "departure"] and status["health"] == "ok"


def test_what_the_driver_says_is_met_and_outlasts_a_restart():
    site = site_with_a_car(need_kwh=50)
    site.run(60)
    before_kwh = site.devices["bay"].energy_kwh
    assert ask(site, "energy_kwh", 6) and ask(site, "departure", ZERO_S + 2700)
    assert not ask(site, "departure", ZERO_S) and not ask(site, "energy_kwh", -1)
    site.kill("bay")
    site.start("bay")
    site.run(2700)
    assert site.devices["bay"].energy_kwh - before_kwh == pytest.approx(6, abs=0.15)
    assert site.run(3000)[1:].max() < 0.5 and site.status("bay")["car"]["guessed"] == []


def test_charge_now_is_flat_out_until_it_is_taken_back_or_the_car_leaves():
    site = site_with_a_car(need_kwh=50, leaves_s=2400)
    site.run(60)
    ask(site, "charge_now", 1)
    assert site.run(1800)[4:] == pytest.approx(11)
    site.run(2500)
    assert site.status("bay")["car"] is None
    site.devices["bay"].departure_s += 10**6
    site.run(2520)
    assert site.status("bay")["car"]["charge_now"] is False
    ask(site, "charge_now", 1)
    assert site.run(2540)[-1] == 11
    ask(site, "charge_now", 0)
    assert (
        site["bay"].estimator.flexibility(site["bay"].replanner.latest, ZERO_S + 2540).slack_s > 0
    )
