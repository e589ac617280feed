"""The driver against simulated chargers. Stories that mostly wait are told side by side."""

import asyncio
from dataclasses import replace

import pytest

from peakmesh.demo.chargers.outlet import Car
from peakmesh.demo.chargers.profiles import Profile
from peakmesh.demo.chargers.quirks import MODELS, Quirks
from peakmesh_agent.devices.base import Probe
from peakmesh_agent.devices.ocpp import limiter
from support.loopback import on_loopback, until
from support.ocpp_bench import KW_PER_AMP, Bench

ODD = {
    "energy_only": Quirks(meter="energy"),
    "one_stack_level": Quirks(purposes=("TxDefaultProfile",), max_stack_level=0),
    "no_default": Quirks(purposes=("TxProfile",)),
    "box_only": Quirks(purposes=("ChargePointMaxProfile",)),
    "hides_watts": Quirks(units=("W",), claimed_units=None),
    "forgetful": Quirks(ignores_every=2, tells_its_limit=False),
    "slow_clock": Quirks(clock_error_s=-200_000, sets_its_clock=False),
}


async def offers(bench, name, amps):
    try:
        await until(lambda: bench.offered(name) == amps)
    except TimeoutError:
        pytest.fail(f"{name} offers {bench.offered(name)} A, not {amps}")


async def measures(bench, name, amps):
    power_kw = pytest.approx(0.95 * amps * bench.links[name].kw_per_amp, rel=0.1)
    await until(lambda: bench.readings[name].get("power_kw") == power_kw)


@on_loopback
async def test_every_model_is_limited_measured_and_paused_and_falls_back_by_itself(net):
    async def story(name):
        bench.order(name, 12.34, fallback_amps=7.9)
        await offers(bench, name, 12.3)
        await measures(bench, name, 12.3)
        assert bench.readings[name]["plugged"] and bench.bidders[name].reachable
        bench.order(name, 5.9, fallback_amps=7.9)
        await offers(bench, name, 0)
        await measures(bench, name, 0)
        bench.order(name, 15, fallback_amps=7.9)
        await offers(bench, name, 15)
        await bench.kill(name)
        await offers(bench, name, 7)
        assert "never_expires" not in bench.links[name].faults

    async with Bench(net.folder, MODELS | ODD).running() as bench:
        await asyncio.gather(*map(story, bench.drivers))
    for name in MODELS.keys() - {"no_tx_profile"}:
        assert bench.clients[name].charger.stack.writes["TxDefaultProfile"] == 1


@on_loopback
async def test_chargers_that_do_not_do_as_they_accepted_are_found_out(net, caplog, monkeypatch):
    monkeypatch.setattr(limiter, "_SLOW_CLOCK_S", 1)
    models = {
        "ignores_amps": Quirks(ignored_unit="A"),
        "outranked": Quirks(),
        "holds": Quirks(expires=False),
        "trusted": Quirks(expires=False),
        "refuses": Quirks(purposes=()),
        "no_meter": Quirks(meter="none"),
    }
    devices = {name: {} for name in models} | {"trusted": {"must_expire": False}}
    bench = Bench(net.folder, models, devices)
    left_over = {
        "chargingProfileId": 1,
        "stackLevel": 5,
        "chargingProfilePurpose": "TxDefaultProfile",
        "chargingProfileKind": "Relative",
        "chargingSchedule": {
            "chargingRateUnit": "A",
            "chargingSchedulePeriod": [{"startPeriod": 0, "limit": 32}],
        },
    }
    bench.clients["outranked"].charger.stack.set(Profile(1, left_over), None)
    faults = {name: link.faults for name, link in bench.links.items()}
    async with bench.running():
        for name in models:
            bench.order(name, 10)
        for name in ("ignores_amps", "outranked", "trusted"):
            await offers(bench, name, 10)
        assert faults["ignores_amps"]["disobeyed"] and faults["trusted"]["never_expires"]
        await until(lambda: faults["holds"]["never_expires"])
        await offers(bench, "holds", 6)
        assert "or set must_expire = false" in caplog.text
        await until(lambda: faults["refuses"]["profile_refused"] > 1)
        await until(lambda: not bench.bidders["refuses"].reachable)
        await until(lambda: bench.links["no_meter"].ignored["missing"])
        assert bench.readings["no_meter"]["power_kw"] == pytest.approx(10 * KW_PER_AMP)
        for name in ("ignores_amps", "outranked"):
            await bench.kill(name)
            await offers(bench, name, 6)


@on_loopback
async def test_control_outlasts_restarts_on_either_side_and_a_change_of_car(net):
    async def story(name):
        client, outlet = bench.clients[name], bench.park.outlets[name]
        bench.order(name, 10)
        await measures(bench, name, 10)
        await bench.kill(name)
        bench.make_driver(name)  # It hears no boot, and has not seen the transaction begin.
        bench.start(name)
        bench.order(name, 12)
        await measures(bench, name, 12)
        client.charger.stack.clear(None, None)
        client.charger.reboot()
        client.socket.transport.abort()
        bench.order(name, 14)
        await offers(bench, name, 14)
        outlet.car = None
        await until(lambda: not bench.readings[name]["plugged"])
        outlet.car = Car(starts_after_s=0)
        await offers(bench, name, 14)
        await bench.kill(name)
        await offers(bench, name, 6)

    models = {name: replace(MODELS[name], tells_its_limit=False) for name in ("watts", "relative")}
    async with Bench(net.folder, models).running() as bench:
        await asyncio.gather(*map(story, models))


@on_loopback
async def test_two_connectors_on_one_phase_are_driven_apart_and_one_is_released(net):
    devices = {"left": {"id": "twin box"}, "right": {"id": "twin box", "connector": 2}}
    keys = {"phases": [2], "power_max_kw": 3.7}
    async with Bench(net.folder, {"twin": MODELS["watts"]}, devices, keys).running() as bench:
        bench.order("left", 6, fallback_amps=0)
        bench.order("right", 13)
        await measures(bench, "left", 6)
        await measures(bench, "right", 13)
        bench.order("left", None, fallback_amps=None)
        await offers(bench, "left", 16)
        assert bench.offered("right") == 13


@on_loopback
async def test_a_probe_tells_what_a_charger_is_and_changes_nothing_unless_it_may(net):
    models = {"plain": replace(MODELS["relative"], needs_remote_start=False)}
    async with Bench(net.folder, models).running(drivers=False) as bench:
        looking, trying = Probe(), Probe(may_command=True)
        await bench.drivers["plain"].probe(looking)
        assert "it is 'peakmesh simulated'" in looking.facts and not looking.problems
        assert bench.readings["plain"]["plugged"]
        for action in ("SetChargingProfile", "ChangeConfiguration", "RemoteStartTransaction"):
            assert not bench.frames.calls(action)
        bench.make_driver("plain")
        await bench.drivers["plain"].probe(trying)
    assert "it accepts a lease as TxProfile at stack level 0, Relative, in A" in trying.facts
    assert not trying.problems
