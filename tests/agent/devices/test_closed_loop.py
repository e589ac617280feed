"""Provisioned agents, simulated devices and Mosquitto, each a process of its own."""

import json
import sys
import time

from peakmesh.demo.live import free_ports
from support.fleets import car, fleet, room, write
from support.tools import peakmesh

PLUG = {"payload": "ON", "payload_off": "OFF", "payload_release": "OFF"}
AMPERES = {"payload": "$value", "scale": 4.348, "decimals": 1, "payload_release": "0"}


def test_agents_warm_a_room_and_fill_a_car_that_only_their_readings_tell_of(bench, mosquitto):
    """The agents believe that neither needs anything, and released devices stay off."""

    def street(initial_c, energy_kwh, name):
        loads = [
            {"name": "meter", "kind": "meter", "power_kw": 1},
            room(ambient_c=15, resistance_c_per_kw=1000, initial_c=initial_c)
            | {"device": {"relay": True, "command": PLUG, "max_age_s": 1e6}},
            car(leave_h=23.9, energy_kwh=energy_kwh)
            | {"device": {"min_power_kw": 1.38, "command": AMPERES, "max_age_s": 1e6}},
        ]
        live = bench.live | {"speed": 900, "lead_s": 1.8}
        tariff = {"demand_charge_per_kw": 1, "billed_peak_kw": 12}
        mqtt = {"host": "127.0.0.1", "port": mosquitto.port}
        table = fleet(*loads, slot_minutes=30, live=live, mqtt=mqtt, tariff=tariff)
        return write(table, bench.folder / name)

    def states(name, key):
        return [json.loads(s).get(key) for s in ear.on(f"peakmesh/{name}/state")]

    ear, out, bench.live["origin_s"] = bench.ear(mosquitto.port), bench.folder / "out", time.time()
    made = peakmesh("provision", street(22, 0, "a"), "--out", out, "--loopback", free_ports(4))
    assert made.returncode == 0, made.stderr
    bench.agent(*out.glob("*/agent.toml"))
    bench.until(lambda: ear.last("peakmesh/room/set") == "OFF" and ear.on("peakmesh/car/set"))
    assert set(ear.on("peakmesh/car/set")) <= {"0.0", "0"}

    broker = f"127.0.0.1:{mosquitto.port}"
    devices = [sys.executable, "-m", "peakmesh.live_demo.devices", street(16, 4, "b")]
    process = bench.start(*devices, "--broker", broker)
    bench.until(lambda: max(states("room", "temperature_c"), default=0) > 19.5)
    bench.until(lambda: any(kwh is not None and kwh < 0.3 for kwh in states("car", "energy_kwh")))
    assert states("room", "temperature_c")[0] < 16.1 and "ON" in ear.on("peakmesh/room/set")
    assert not any(0 < float(amperes) < 6 for amperes in ear.on("peakmesh/car/set"))
    assert max(states("meter", "power_kw")) > 3.5
    bench.until(lambda: ear.last_json("peakmesh/room/status")["source"] == "fleet")
    process.terminate()
    assert process.wait() == 0
