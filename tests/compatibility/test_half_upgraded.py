"""Fleets in which half of the agents run the released code, and half today's."""

import re
import time

import numpy as np
import pytest

from support import fleets
from support.oracle import Oracle

SLACK = 1e-5  # kW, kWh, °C or money
TOLERANCE = 1e-3
LIMIT_KW = 7

# Cheap hours and no demand charge, so that only the limit keeps the loads apart.
TARIFF = {"price_per_kwh": [0.4, 0.4, 0.1, 0.1, 0.3, 0.3, 0.2, 0.4], "site_limit_kw": LIMIT_KW}
SETPOINT = re.compile(r"(\S+Z): (\S+) kW from fleet \(optimal after \d+ rounds, peak \S+ kW\)")


def line_of(*loads, **tables):
    """The battery is first by name, and so the root of the tree."""
    return fleets.fleet(fleets.battery(), *loads, topology={"kind": "line"}, **tables)


def alternating(table, root):
    """On a line, every link then joins a released agent to a current one."""
    other = "current" if root == "released" else "released"
    return {load["name"]: other if at % 2 else root for at, load in enumerate(table["load"])}


@pytest.mark.parametrize(
    ("root", "provisioner", "tariff"),
    [
        ("released", "released", None),
        ("current", "current", None),
        ("released", "current", TARIFF),
        ("current", "released", TARIFF),
    ],
)
def test_a_half_upgraded_fleet_proves_its_plan(site, root, provisioner, tariff):
    solver = {"peer_timeout_s": 150, "tolerance": TOLERANCE}
    table = line_of(fleets.car(), fleets.house(), fleets.room(), solver=solver)
    if tariff:
        table["tariff"] = tariff
    versions = alternating(table, root)
    site.provision_by(provisioner, table)
    site.start_as(versions)
    plans = site.plans(versions)
    site.assert_each_ran_its_version()

    oracle = Oracle(table)
    power_kw = {name: load["power_kw"] for plan in plans for name, load in plan["loads"].items()}
    for name in versions:
        assert oracle.loads[name].violation(power_kw[name]) <= SLACK, name
    total_kw = np.sum(list(power_kw.values()), axis=0)
    if tariff:
        assert LIMIT_KW - 0.1 <= total_kw.max() <= LIMIT_KW + SLACK
    value = oracle.value(total_kw)
    optimum = oracle.optimum(versions)
    for plan in plans:
        assert (plan["status"], plan["missing"]) == ("optimal", [])
        assert plan["peak_kw"] == pytest.approx(total_kw.max(), abs=1e-4)
        bound = plan["cost_lower_bound" if tariff else "peak_lower_bound_kw"]
        assert bound <= optimum + SLACK
        assert value - bound <= TOLERANCE * value + SLACK


@pytest.mark.parametrize(
    ("root", "provisioner"), [("released", "current"), ("current", "released")]
)
def test_a_half_upgraded_live_fleet_takes_its_setpoints_from_one_plan(site, root, provisioner):
    meter = {"name": "meter", "kind": "meter", "power_kw": 2}
    table = line_of(
        fleets.room("hall"),
        meter,
        fleets.room(),
        tariff={"demand_charge_per_kw": 1, "site_limit_kw": LIMIT_KW},
        solver={"tolerance": 0.01},
        live={"window_slots": 4, "speed": 2400, "lead_s": 1.4, "origin_s": time.time()},
    )
    versions = alternating(table, root)
    site.provision_by(provisioner, table)
    site.start_as(versions)

    def agreed_totals_kw():
        """Of the slots in which every agent followed a proven plan of the whole fleet."""
        setpoints = [dict(SETPOINT.findall(site.log(name))) for name in versions]
        slots = set.intersection(*map(set, setpoints))
        return [sum(float(own[slot]) for own in setpoints) for slot in slots]

    site.until(lambda: len(agreed_totals_kw()) >= 2)  # The second starts from the first's state.
    for process in site.processes.values():
        process.terminate()
    site.assert_each_ran_its_version()
    assert max(agreed_totals_kw()) <= LIMIT_KW + 0.002  # The logs round to watts.
    for name, version in versions.items():
        refusals = re.findall(r"refused a message from \S+: (.*)", site.log(name))
        # A released agent has no fast loop, and answers its polls by asking for an upgrade.
        asks = {"it speaks protocol 2 and we speak 1: upgrade the older one"}
        assert set(refusals) <= (asks if version == "released" else set())


def test_a_current_root_leads_released_agents_round_one_bad_hour(site):
    house = fleets.house(power_kw=[1, 1, 14, 1, 1, 1, 1, 1])
    solver = {"peer_timeout_s": 150}
    table = line_of(fleets.car(energy_kwh=30), house, solver=solver, tariff=TARIFF)
    versions = alternating(table, "current")
    site.provision_by("current", table)
    site.start_as(versions)
    for plan in site.plans(versions):
        assert plan["status"] == "limit_unreachable"
        assert plan["total_kw"][2] == pytest.approx(10, abs=0.02)
        assert np.delete(plan["total_kw"], 2).max() <= LIMIT_KW + SLACK
