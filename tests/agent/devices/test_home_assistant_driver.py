"""Against a stand-in that answers as Home Assistant's REST API does."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from support.driver_bench import METER, driving, web_server
from support.fleets import battery, car, room

CURRENT = {"service": "number.set_value", "entity": "number.amps", "data": {"value": "$value"}}
STOP = {"service": "switch.turn_off", "entity": "switch.charge"}
FREE = {"service": "script.turn_on", "data": {"entity_id": "script.free", "note": "$$5"}}


class Hub:
    def __init__(self):
        self.entities, self.calls, self.polls = {}, [], 0
        self.reported_s, self.is_admin, self.call_status = 100, True, 200

    def set(self, name, state, unit=None, **attributes):
        units = {"unit_of_measurement": unit} if unit else {}
        self.entities[name] = {"state": state, "attributes": attributes | units}

    def answer(self, request):
        kind, _, name = request.path.removeprefix("/api/").partition("/")
        if request.headers.get("authorization") != "Bearer sesame":
            return 401, ""
        if kind == "template":
            return (200, f"{self.reported_s} 101") if self.is_admin else (401, "")
        if kind == "services":
            self.calls.append((name, request.json))
            return self.call_status, []
        self.polls += 1
        return (200, self.entities[name]) if name in self.entities else (404, {})

    @asynccontextmanager
    async def driving(self, load, folder, **device):
        (folder / "token").write_text("sesame\n")
        async with web_server(self.answer) as url:
            device |= {"driver": "home_assistant", "url": url, "token_file": "token"}
            async with driving(load, device, folder) as link:
                yield link


@pytest.mark.parametrize(
    ("load", "signal", "entity", "source", "expected"),
    [
        (room(), "temperature_c", ("68", "°F"), {}, 20),
        (room(), "temperature_c", ("heat",), {"attribute": "now"}, 19.5),
        (battery(), "stored_kwh", ("45", "%"), {}, 4.5),
        (car(), "power_kw", ("2300", "W"), {}, 2.3),
        (car(), "plugged", ("on",), {}, 1),
        (car(), "energy_kwh", ("50", "%"), {"scale": -0.6, "offset": 48}, 18),
        (car(), "energy_kwh", ("50", "%"), {}, "unit"),
        (car(), "power_kw", ("unavailable", "W"), {}, "unavailable"),
    ],
)
def test_an_entity_is_read_in_its_own_unit(tmp_path, load, signal, entity, source, expected):
    hub = Hub()
    hub.set("number.amps", "6")
    hub.set("sensor.it", *entity, now=19.5)
    read = {signal: {"entity": "sensor.it"} | source}

    async def story():
        command = {"set": [CURRENT], "release": []}
        async with hub.driving(load, tmp_path, read=read, command=command) as link:
            await link.until(lambda: link.heard or link.ignored)
            assert link.latest == {signal: expected} or list(link.ignored) == [expected]

    asyncio.run(story())


def test_a_frozen_meter_is_not_passed_off_as_a_steady_one(tmp_path):
    hub = Hub()
    hub.set("sensor.grid", "5", "kW")
    read = {"power_kw": {"entity": "sensor.grid"}}

    async def story():
        async with hub.driving(METER, tmp_path, read=read) as link:
            await link.until(lambda: hub.polls > 3)
            assert link.heard == [("power_kw", 5)]
            hub.reported_s += 0.5
            await link.until(lambda: len(link.heard) == 2)
            hub.is_admin = False
            await link.warns("cannot be told from a steady one")
            await link.until(lambda: len(link.heard) > 4)

    asyncio.run(story())


def test_services_are_called_for_a_power_for_none_and_on_stopping(tmp_path):
    hub = Hub()
    hub.set("number.amps", "6")
    command = {"set": [CURRENT], "off": [STOP], "release": [FREE], "scale": 4.348, "decimals": 0}

    async def story():
        async with hub.driving(car(), tmp_path, command=command) as link:
            await link.warns("has no entity switch.charge")
            hub.set("switch.charge", "on")
            await link.until(lambda: link.reachable)
            for count, power_kw in enumerate([2.3, 0], 1):
                link.tell(power_kw)
                await link.until(lambda count=count: len(hub.calls) == count)
            hub.set("switch.charge", "unavailable")
            await link.until(lambda: not link.reachable)
        assert hub.calls[0] == ("number/set_value", {"entity_id": "number.amps", "value": 10})
        assert hub.calls[1] == ("switch/turn_off", {"entity_id": "switch.charge"})
        assert hub.calls[-1] == ("script/turn_on", {"entity_id": "script.free", "note": "$5"})

    asyncio.run(story())


def test_a_refused_call_makes_the_device_unreachable_until_it_works(tmp_path):
    hub = Hub()
    hub.set("number.amps", "6")
    hub.call_status = 400

    async def story():
        async with hub.driving(car(), tmp_path, command={"set": [CURRENT], "release": []}) as link:
            link.tell(3)
            await link.warns("Home Assistant refuses number.set_value")
            assert not link.reachable
            hub.call_status = 200
            await link.until(lambda: link.reachable)

    asyncio.run(story())
