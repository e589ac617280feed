import asyncio
import os
import re
import signal
import socket
import subprocess
from urllib.request import ProxyHandler, build_opener

import aiomqtt
import paho.mqtt.client as paho
import pytest

from peakmesh import load_fleet
from peakmesh.demo.broker import demo_broker
from peakmesh.demo.physics import appliance_for
from support.tools import EXAMPLES, command, need, peakmesh


def processes():
    """The parent of each that is running, by its id."""
    table = subprocess.check_output([need("ps"), "-A", "-o", "pid=,ppid=,stat="], text=True)
    rows = map(str.split, table.splitlines())
    return {int(pid): int(parent) for pid, parent, state in rows if not state.startswith("Z")}


@pytest.mark.parametrize("ending", ["SIGINT", "SIGTERM", "SIGKILL", "a child's crash"])
def test_the_demo_runs_and_leaves_no_process_behind(bench, ending):
    (temporary := bench.folder / "tmp").mkdir()
    environment = os.environ | {"TMPDIR": str(temporary)}
    demo = bench.start(command("peakmesh"), "demo", "--live", env=environment)
    url = bench.until(lambda: re.search(r"watching at (\S+)", bench.log()))[1]
    children = {pid for pid, parent in processes().items() if parent == demo.pid}
    assert len(children) == 3
    if ending == "SIGINT":
        with build_opener(ProxyHandler({})).open(url, timeout=60) as page:
            assert b"<html" in page.read()
        port = int(re.search(r"MQTT is at 127.0.0.1:(\d+)", bench.log())[1])
        ear = bench.ear(port, protocol=paho.MQTTv311)
        bench.until(lambda: ear.on("peakmesh/meter/state") and ear.on("peakmesh/battery/set"))
    if ending == "a child's crash":
        os.kill(max(children), signal.SIGKILL)
        assert demo.wait() == 1 and "ended by signal 9, so the demo stops" in bench.log()
    else:
        demo.send_signal(getattr(signal, ending))
        assert demo.wait() == (-9 if ending == "SIGKILL" else 0)
    bench.until(lambda: not children & processes().keys())
    assert ending == "SIGKILL" or not list(temporary.iterdir())


def test_a_page_needs_the_live_demo():
    result = peakmesh("demo", "--bind", "127.0.0.1:0")
    assert result.returncode == 2 and "add --live" in result.stderr


def test_the_demos_broker_retains_matches_sends_wills_and_survives_nonsense():
    async def main():
        async with demo_broker() as port, aiomqtt.Client("127.0.0.1", port) as client:
            await client.publish("a/kept", "x" * 300, qos=1, retain=True)
            await client.publish("b/kept", "unwanted", qos=1, retain=True)
            await client.subscribe([("a/#", 0), ("+/will", 0)])
            for nonsense in (b"GET / HTTP/1.1\r\n\r\n", b"\x10\xff\xff\xff\xff", b"\x10\x00"):
                with socket.create_connection(("127.0.0.1", port)) as stranger:
                    stranger.sendall(nonsense)
            async with aiomqtt.Client("127.0.0.1", port, will=aiomqtt.Will("polite/will", "no")):
                pass
            rude = paho.Client(paho.CallbackAPIVersion.VERSION2)
            rude.will_set("rude/will", "gone")
            rude.connect("127.0.0.1", port)
            rude.socket().close()
            heard = [await anext(client.messages) for _ in range(2)]
            return [(m.topic.value, m.payload, m.retain) for m in heard]

    assert asyncio.run(main()) == [("a/kept", b"x" * 300, True), ("rude/will", b"gone", False)]


def test_left_alone_the_streets_cars_come_daily_and_its_rooms_stay_warm():
    fleet = load_fleet(EXAMPLES / "street-live.toml")
    home = fleet.shared.horizon
    car, room = (appliance_for(fleet.members[n].load, home) for n in ("car-1", "heat-pump-1"))
    drawn_kwh = [0, 0, 0]
    for step in range(3 * 288):
        now_s = home.start_utc.timestamp() + 300 * step
        drawn_kwh[step // 288] += car.run(now_s, 1 / 12, None) / 12
        room.run(now_s, 1 / 12, None)
        assert 19.5 < room.readings()["temperature_c"] < 23
    assert drawn_kwh == pytest.approx([24] * 3, rel=0.2) and len(set(drawn_kwh)) == 3
