"""Who is let in, and what becomes of frames that make no sense."""

import asyncio
import base64
import json
import ssl
import subprocess

import pytest
from websockets import ConnectionClosed, InvalidStatus
from websockets.asyncio.client import connect

from peakmesh import load_fleet
from peakmesh.demo.chargers.quirks import Quirks
from peakmesh_protocol.errors import InputError
from support.fleets import fleet, room
from support.loopback import on_loopback, until
from support.ocpp_bench import PASSWORD, Bench, ocpp_charger


async def dial(bench, path="/ocpp/bay", login=f"bay:{PASSWORD}", protocol="ocpp1.6"):
    headers = {"Authorization": f"Basic {base64.b64encode(login.encode()).decode()}"}
    while True:
        try:
            return await connect(
                f"ws://127.0.0.1:{bench.port}{path}",
                subprotocols=[protocol],
                additional_headers=headers if login else {},
                proxy=None,
            )
        except ConnectionRefusedError:
            await asyncio.sleep(0.01)


async def call(socket, action, payload):
    await socket.send(json.dumps([2, "ours", action, payload]))
    async for text in socket:
        frame = json.loads(text)
        if frame[1] == "ours":
            return frame
        await socket.send(json.dumps([4, frame[1], "NotImplemented", "", {}]))
    raise AssertionError("closed")


@on_loopback
async def test_a_bad_password_an_unknown_charger_and_another_version_are_refused_and_counted(
    net, caplog
):
    async with Bench(net.folder, {"bay": Quirks()}).running(chargers=False) as bench:
        for status, attempt in [
            (401, {"login": "bay:guess"}),
            (401, {"login": f"other:{PASSWORD}"}),
            (401, {"login": ""}),
            (404, {"path": "/ocpp/stranger"}),
            (400, {"protocol": "ocpp2.0.1"}),
        ]:
            with pytest.raises(InvalidStatus, match=str(status)):
                await dial(bench, **attempt)
        (net.folder / "password").write_text("renewed")
        await (await dial(bench, login="bay:renewed")).close()
    faults = bench.links["bay"].faults
    assert faults == {"bad_password": 3, "unknown_charger": 1, "wrong_version": 1}
    assert PASSWORD not in caplog.text and "guess" not in caplog.text


@on_loopback
async def test_malformed_frames_are_counted_and_sloppy_ones_are_understood(net):
    frames = ["", "{", "{}", "[]", "[9]", '[2,"x"]', '[2,[],"Heartbeat",{}]', '[3,"x",5]']
    frames += [b"\xff\x00", "[" * 10**5]
    async with Bench(net.folder, {"bay": Quirks()}).running(chargers=False) as bench:
        faults, socket = bench.links["bay"].faults, await dial(bench)
        for frame in frames:
            await socket.send(frame)
        for payload in ({"connectorId": "left", "status": "Charging"}, {}, [1]):
            assert (await call(socket, "StatusNotification", payload))[2] == "FormationViolation"
        assert (await call(socket, "Dance", {}))[2] == "NotImplemented"
        assert faults == {"malformed": len(frames) + 3}

        await call(socket, "StatusNotification", {"connectorId": 1, "status": "Charging", "x": 1})
        value = {"value": 7100, "measurand": "Power.Active.Import"}
        values = {"connectorId": 1, "meterValue": [{"timestamp": "?", "sampledValue": [value]}]}
        while bench.readings["bay"].get("power_kw") != 7.1:
            assert (await call(socket, "MeterValues", values))[0] == 3
            await asyncio.sleep(0.1)
        assert (await call(socket, "StopTransaction", {"transactionId": 404}))[0] == 3

        with pytest.raises(ConnectionClosed):
            await socket.send("x" * 2**19)
            await call(socket, "Heartbeat", {})
        await until(lambda: faults["malformed"] == len(frames) + 4)


@on_loopback
async def test_a_charger_is_driven_over_tls(net):
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=gateway"
    files = ["-keyout", "key.pem", "-out", "own.pem"]
    subprocess.run([*make.split(), *files], cwd=net.folder, check=True, capture_output=True)
    devices = {"bay": {"certificate_file": "own.pem", "key_file": "key.pem"}}
    async with Bench(net.folder, {"bay": Quirks()}, devices).running() as bench:
        bench.order("bay", 10)
        await until(lambda: bench.frames.calls("SetChargingProfile"))
        transport = bench.clients["bay"].socket.transport
        assert isinstance(transport.get_extra_info("ssl_object"), ssl.SSLObject)


@pytest.mark.parametrize(
    ("loads", "message"),
    [
        ([ocpp_charger("a", 1, listen="0.0.0.0:9000", password_file="")], "add password_file"),
        ([ocpp_charger("a", 1, id="a/b")], "'a/b' is no charger's id"),
        ([ocpp_charger("a", 1) | {"power_max_kw": 3.7}], r"4.14 kW.*phases = \[1\]"),
        ([ocpp_charger(name, 1, id="CP") for name in "ab"], "'a' also has id 'CP'"),
        ([room(power_max_kw=9, device=ocpp_charger("a", 1)["device"])], "make it 'charger'"),
    ],
)
def test_settings_that_cannot_work_are_refused_with_the_fix(loads, message):
    with pytest.raises(InputError, match=message):
        load_fleet(fleet(*loads, live={}))
