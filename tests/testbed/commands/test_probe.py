import asyncio
import re
import sys
import time

import pytest

from peakmesh.cli import main
from peakmesh.demo.sunspec_meter import SunSpecMeter
from peakmesh_agent.devices.modbus.settings import ModbusDevice
from support.driver_bench import METER, web_server
from support.fleets import battery, fleet, house, room, write
from support.modbus_bench import SunSpec
from support.mqtt_bench import Ear, free_port, mosquitto
from support.tools import ROOT

__all__ = ["mosquitto"]

STORAGE = {124: {"WChaMax": 5000, "WChaMax_SF": 0, "ChaState": 40, "ChaState_SF": 0}}
STORAGE[124] |= {"InOutWRte_SF": 0, "InOutWRte_RvrtTms": 0}
PATIENT = {"timeout_s": 30}


@pytest.fixture
def probe(tmp_path, capsys):
    """Awaitable, so that the test's own loop can serve the devices meanwhile."""

    async def probe(table, *options):
        path = write({"live": {}} | table, tmp_path / "fleet.toml")
        status = await asyncio.to_thread(main, ["probe", str(path), *options])
        return status, re.sub(" +", " ", "".join(capsys.readouterr()))

    return probe


def test_it_shows_readings_and_commands_nothing_unless_asked(probe, monkeypatch):
    monkeypatch.setattr("peakmesh_agent.devices.polling._TRIAL_S", 0)
    meter = {"driver": "modbus", "host": "127.0.0.1", "port": free_port(), "preset": "sunspec"}

    async def story():
        simulated = SunSpecMeter(lambda: [40, 10, -2.3])
        async with SunSpec(STORAGE) as device, simulated.serving(ModbusDevice(**meter)):
            loads = METER | {"device": meter | PATIENT}, battery(device=device.device | PATIENT)
            status, text = await probe(fleet(*loads, house()))
            assert status == 0 and not device.writes
            for line in (
                "power_kw 47.70 kW 0 s old",
                "current_l3_a -10.00 A",
                "stored_kwh 4.00 kWh",
                "it is 'Maker Thing', with SunSpec models 1, 124",
                "it has a revert timer",
                "probed 2 devices and 0 feeds: all is well; nothing was commanded",
            ):
                assert line in text
            status, text = await probe(fleet(*loads), "--command", "--load", "battery")
            assert status == 0 and "took a command of 0 kW" in text and "meter" not in text
            assert "InOutWRte_RvrtTms" in device.written(124)
            assert device.values(124, "StorCtl_Mod") == [0]

    asyncio.run(story())


def test_it_says_what_to_mend_and_tries_each_feed(probe):
    def answer(request):
        return (200, "0.25") if request.path == "/price" else (200, {"watts": "\x1b[2J"})

    async def story():
        async with web_server(answer) as url:
            away = {"driver": "modbus", "host": "127.0.0.1", "port": free_port()}
            hub = {"driver": "home_assistant", "url": url, "token_file": "gone"}
            hub["command"] = {"set": [{"service": "a.b", "data": {"c": "$value"}}], "release": []}
            loads = [
                METER | {"device": {"driver": "http", "url": url} | PATIENT},
                battery(device=away | {"preset": "sunspec"}),
                room("hall", device=hub),
                room(),
            ]
            tariff = {"price_per_kwh": {"feed": "json", "url": f"{url}/price"}}
            return await probe(fleet(*loads, tariff=tariff))

    status, text = asyncio.run(story())
    assert status == 1 and "\x1b" not in text
    for line in (
        "MEND: its reply begins",
        "MEND: cannot connect to 127.0.0.1",
        "gone is missing or unreadable",
        "MEND: nothing reaches it",
        "(feed): ok",
        "probed 4 devices and 1 feed: 4 to mend",
    ):
        assert line in text


def test_on_a_broker_it_only_listens(probe, mosquitto):
    ear = Ear(mosquitto.port)
    try:
        state = {"temperature_c": 20.5, "time": time.time() - 300}
        ear.say("peakmesh/room/state", state, retain=True)
        table = fleet(room(), mqtt={"host": "127.0.0.1", "port": mosquitto.port})
        status, text = asyncio.run(probe(table))
        assert status == 0 and re.search(r"temperature_c 20.50 °C 3\d\d s old", text)
        status, text = asyncio.run(probe(table | {"load": [room("mute")]}, "--wait", "0.5"))
        assert status == 1 and "nothing came from it in 0.5 s" in text
        assert {message.topic for message in ear.heard} == {"peakmesh/room/state"}
    finally:
        ear.close()


def test_the_manuals_own_driver_works_as_a_plug_in(probe, tmp_path, monkeypatch):
    manual = (ROOT / "docs" / "own-drivers.md").read_text("utf-8")
    (tmp_path / "line_meter.py").write_text(re.search(r"```python\n(.*?)```", manual, re.S)[1])
    info = tmp_path / "trial-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: trial\nVersion: 1\n")
    entries = "line = line_meter:LineMeterDriver\nbroken = line_meter:Nothing"
    (info / "entry_points.txt").write_text(f"[peakmesh.drivers]\n{entries}")
    monkeypatch.syspath_prepend(tmp_path)

    async def answer(reader, writer):
        await reader.readline()
        writer.write(b"1500\n")
        writer.close()

    async def story():
        async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
            device = {"host": "127.0.0.1", "port": server.sockets[0].getsockname()[1]} | PATIENT
            status, text = await probe(fleet(METER | {"device": device | {"driver": "line"}}))
            assert status == 0 and "power_kw 1.50 kW" in text
            status, text = await probe(fleet(METER | {"device": {"driver": "broken"}}))
            assert status == 2 and "repair or reinstall it" in text

    asyncio.run(story())
    del sys.modules["line_meter"]
