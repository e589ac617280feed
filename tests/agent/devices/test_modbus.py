import asyncio

import pytest
from pytest import approx
from sunspec2.file.client import FileClientModel

from peakmesh_agent.devices.modbus.sunspec_models import MODELS
from support.driver_bench import METER, driving, web_server
from support.fleets import battery, car
from support.modbus_bench import Registers, SunSpec

SOLAR = {"name": "roof", "kind": "solar", "power_max_kw": 8}
STORAGE = {
    "WChaMax": 500,
    "WChaMax_SF": 1,
    "ChaState": 625,
    "ChaState_SF": -1,
    "InOutWRte_SF": -2,
    "InOutWRte_RvrtTms": 0,
    "StorCtl_Mod": 0,
    "ChaGriSet": 0,
}
BRIEF = {"timeout_s": 1}  # A request that is under way when the connection drops waits this long.
RATES = ("StorCtl_Mod", "InWRte", "OutWRte")


@pytest.mark.parametrize("number", MODELS)
def test_every_point_is_where_the_sunspec_alliance_has_it(number):
    theirs = FileClientModel(number, data={"ID": number}).points
    for name, point in MODELS[number].items():
        kind = {"enum16": "uint16", "bitfield16": "uint16", "acc32": "uint32"}
        definition = theirs[name].pdef
        scale_offset = theirs[definition["sf"]].offset if "sf" in definition else None
        expected = theirs[name].offset, kind.get(definition["type"], definition["type"])
        assert (point.offset, point.type, point.scale_offset) == (*expected, scale_offset), name


def test_a_sunspec_meter_is_read_across_a_new_scale_factor_and_a_dropped_connection(tmp_path):
    phases = {"WphA": 9000, "WphB": -2000, "WphC": 5345, "AphA": 391, "AphB": 87, "A_SF": -1}
    meter = SunSpec({203: {"W": 12345, "W_SF": 0, "TotWhImp": 70500, "TotWh_SF": 1} | phases})

    async def story():
        async with driving(METER, meter.device | BRIEF, tmp_path) as link:
            await link.warns("cannot connect to 127.0.0.1")
            async with meter:
                await link.reads(power_kw=12.345, import_kwh=705, power_l2_kw=-2)
                await link.reads(current_l1_a=39.1, current_l2_a=-8.7)
                assert "current_l3_a" not in link.latest and link.heard[-1][0] == "power_kw"
                meter.set(203, W=4567, W_SF=1)
                await link.reads(power_kw=45.67)
                meter.set(203, W=None)
                await link.until(lambda: link.ignored["unavailable"])
            await link.until(lambda: not link.reachable)
            meter.lay_out({103: {}, 213: {"W": -1500.0}})  # It comes back in its float mode.
            async with meter:
                await link.reads(power_kw=-1.5)
        powers = {round(value, 6) for signal, value in link.heard if signal == "power_kw"}
        assert powers == {12.345, 45.67, -1.5} and not meter.writes

    asyncio.run(story())


def test_a_sunspec_battery_is_commanded_across_both_too_and_always_under_its_timer(tmp_path):
    device = SunSpec({124: STORAGE})

    async def story():
        async with driving(battery(), device.device | BRIEF, tmp_path) as link:

            async def rates(*expected):
                await link.until(lambda: device.values(124, *RATES) == approx(expected))

            async with device:
                await link.reads(stored_kwh=6.25)
                assert not device.writes
                link.tell(2)
                await rates(3, 40, -40)
                assert device.written(124)[0] == "InOutWRte_RvrtTms"
                timer_s, from_grid = device.values(124, "InOutWRte_RvrtTms", "ChaGriSet")
                assert 0 < timer_s <= 20 and from_grid == 1
                device.set(124, InOutWRte_SF=0)
                link.tell(-3, lasts_s=150)
                await rates(3, -60, 60)
                assert device.model(124).points["OutWRte"].value == 60
            await link.until(lambda: not link.reachable)
            device.lay_out({120: {}, 124: STORAGE})  # It has restarted, and forgotten all.
            async with device:
                await rates(3, -60, 60)
                await link.until(lambda: link.reachable)
                link.tell(None)
                await link.until(lambda: device.values(124, "StorCtl_Mod") == [0])

    asyncio.run(story())


def test_a_battery_that_takes_watts_is_also_told_its_fallback(tmp_path):
    models = {704: {"WSet_SF": 1}, 713: {"SoC": 40, "Pct_SF": 0}, 802: {"W": 900, "W_SF": 0}}

    async def story():
        async with SunSpec(models) as device, driving(battery(), device.device, tmp_path) as link:
            await link.reads(stored_kwh=4, power_kw=-0.9)
            link.tell(2.5, fallback_kw=0)
            await link.until(lambda: device.values(704, "WSetEna") == [1])
            names = "WSetMod", "WSet", "WSetRvrt", "WSetEnaRvrt"
            assert device.values(704, *names) == [1, -2500, 0, 1]
            assert 0 < device.values(704, "WSetRvrtTms")[0] <= 20

    asyncio.run(story())


@pytest.mark.parametrize(
    ("control", "rating", "switch", "timer"),
    [
        (123, {121: {"WMax": 1000, "WMax_SF": 1}}, "WMaxLim_Ena", "WMaxLimPct_RvrtTms"),
        (704, {702: {"WMaxRtg": 10000, "W_SF": 0}}, "WMaxLimPctEna", "WMaxLimPctRvrtTms"),
    ],
)
def test_an_inverter_is_capped_and_shares_its_connection_with_a_meter(
    tmp_path, control, rating, switch, timer
):
    models = {103: {"W": 720, "W_SF": 1}, control: {"WMaxLimPct_SF": -1}} | rating
    device = SunSpec(models | {203: {"W": 3000, "W_SF": 0}})

    async def story():
        async with (
            device,
            driving(SOLAR, device.device, tmp_path) as link,
            driving(METER, device.device | {"reversed": True}, tmp_path) as meter,
        ):
            await link.reads(power_kw=-7.2)
            await meter.reads(power_kw=-3)
            link.tell(-4.25, fallback_kw=-2)
            await link.until(lambda: device.values(control, switch) == [1])
            assert device.values(control, "WMaxLimPct") == [approx(42.5)]
            assert 0 < device.values(control, timer)[0] <= 20
            if control == 704:
                assert device.values(704, "WMaxLimPctEnaRvrt", "WMaxLimPctRvrt") == [1, approx(20)]
            link.tell(None)
            await link.until(lambda: device.values(control, switch) == [0])
            assert device.connections == 1

    asyncio.run(story())


@pytest.mark.parametrize("framing", ["tcp", "rtu"])
def test_an_eastron_meter_behind_either_kind_of_gateway(tmp_path, framing):
    meter = Registers(framing=framing)
    meter.put(6, "6f", 10, 4, 0, 2300, -920, 0)
    meter.put(52, "f", 1380)
    meter.put(72, "f", 1234.5)

    async def story():
        async with meter, driving(METER, meter.device | {"preset": "sdm630"}, tmp_path) as link:
            await link.reads(power_kw=1.38, import_kwh=1234.5, power_l1_kw=2.3, current_l2_a=-4)

    asyncio.run(story())


def test_a_mapped_charger_gets_its_failsafe_once_and_never_more_than_its_grant(tmp_path):
    box = Registers()
    box.put(10, "HHH", 3, 0x86A0, 0x0001)
    read = {
        "plugged": {"address": 10, "on": ["2", "3"], "off": ["1"]},
        "power_kw": {"address": 11, "type": "uint32", "low_word_first": True, "scale": 1e-4},
    }
    command = {"address": 20, "scale": 1.449, "release": 16, "function": 6}
    command |= {"timeout": {"address": 21}, "fallback": {"address": 22}}

    async def story():
        async with (
            box,
            driving(car(), box.device | {"read": read, "command": command}, tmp_path) as link,
        ):
            await link.reads(plugged=1, power_kw=10)
            link.tell(6.8, fallback_kw=4.14)  # 9.85 A, and 5.999 A.
            await link.until(lambda: 20 in box.words)
            link.tell(0, fallback_kw=4.14)
            await link.until(lambda: box.words[20] == 0)
            assert box.writes == [(6, 22, [6]), (6, 21, [20]), (6, 20, [9]), (6, 20, [0])]

    asyncio.run(story())


def test_a_device_with_no_timer_gets_its_fallback_when_the_agent_stops(tmp_path):
    async def story():
        async with Registers() as box:
            command = {"address": 5, "scale": 1000, "release": 7400}
            async with driving(car(), box.device | {"command": command}, tmp_path) as link:
                link.tell(7, fallback_kw=2)
                await link.until(lambda: box.writes)
            assert [words for _, _, words in box.writes] == [[7000], [2000]]

    asyncio.run(story())


def test_what_is_wrong_is_named(tmp_path):
    async def story():
        async with Registers(40000) as plain, SunSpec({103: {}}) as inverter:
            beyond = {"read": {"power_kw": {"address": 7}}}
            for device, words in [
                (plain.device | {"preset": "sunspec"}, "no SunSpec marker"),
                (inverter.device, "no meter number 1 among its SunSpec models (1, 103)"),
                (plain.device | beyond, "refuses to read 1 holding registers from 7 (no such"),
            ]:
                async with driving(METER, device, tmp_path) as link:
                    await link.warns(words)
        async with web_server(lambda request: None) as url:
            silent = {"port": int(url.rpartition(":")[2]), "timeout_s": 0.2}
            async with driving(METER, inverter.device | silent, tmp_path) as link:
                await link.warns("did not answer within 0.2 s")

    asyncio.run(story())
