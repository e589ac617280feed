"""When a fleet keeps its plan, and when an agent calls for a new one."""

import asyncio

import pytest

import peakmesh
from peakmesh.simulation.replay import replay_fleet
from peakmesh_agent.control.controller import LoadController
from support.fleets import car, fleet, house, room
from support.live_pair import close, linked_pair

PAID_FOR = {"demand_charge_per_kw": 9, "billed_peak_kw": 20}


def replay(*loads, **tables):
    """Four hours in quarters, in which one plan may be kept throughout."""
    table = fleet(*loads, slots=16, slot_minutes=15, **tables)
    return replay_fleet(peakmesh.load_fleet(table))


def test_cars_that_fit_under_the_billed_peak_need_no_new_plan():
    done = replay(car("a", 0, 4), car("b", 1.1, 4), house(), tariff=PAID_FOR)
    assert len(done.rounds) == 1 and done.plan.peak_kw <= 20
    assert not any(load.shortfall for load in done.plan.loads.values())


@pytest.mark.parametrize(
    "tariff",
    [
        {"demand_charge_per_kw": 9},
        {"demand_charge_per_kw": 9, "billed_peak_kw": 8},
        PAID_FOR | {"site_limit_kw": 11},
        PAID_FOR | {"price_per_kwh": [0.3] * 8 + [0.1] * 8},
    ],
    ids=["rising peak", "low billed peak", "limit", "prices"],
)
def test_keeping_plans_costs_neither_money_nor_energy(tariff, monkeypatch):
    loads = car("a", 0, 4), car("b", 0.6, 4), car("c", 1.1, 3, energy_kwh=8), house()
    keeping = replay(*loads, tariff=tariff)
    monkeypatch.setattr(LoadController, "kept_plan", lambda *_: None)
    always = replay(*loads, tariff=tariff)
    assert len(keeping.rounds) < len(always.rounds) == 16
    assert keeping.plan.cost <= 1.005 * always.plan.cost
    assert sum(keeping.plan.total_kw) == pytest.approx(sum(always.plan.total_kw), abs=0.05)


def test_a_room_plans_again_in_every_slot():
    assert len(replay(room(), house(), tariff=PAID_FOR).rounds) == 16


def test_an_agent_that_would_keep_its_plan_joins_when_a_neighbour_calls(tmp_path):
    async def story():
        runtimes, (caller, content) = await linked_pair(tmp_path, window_slots=12, lead_s=60)
        slot = caller.controller.slots.at(caller.clock.now()) + 2
        try:
            await asyncio.gather(caller.replan(slot), content.replan(slot))
            content.controller.kept_plan = lambda slot, _: content.controller.replanner.kept(slot)
            assert content.controller.kept_plan(slot + 1, 0).age == 1
            await asyncio.gather(caller.replan(slot + 1), content.replan(slot + 1))
            assert not await runtimes[1].is_called(slot + 2, until_s=0)
        finally:
            close(runtimes)
        return content.controller.replanner.latest

    plan = asyncio.run(story())
    assert (plan.age, plan.members, plan.setpoint.source) == (0, 2, "fleet")
