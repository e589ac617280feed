"""A dishwasher's agent as a process of its own, its owner and the demo's machine, on Mosquitto."""

import json
import sys
import time

from jinja2.sandbox import ImmutableSandboxedEnvironment

from support.discrete_fleets import appliance
from support.fleets import fleet, write

CYCLE = appliance(cycle=[(600, 1.9)])["cycle"]  # It lasts 20 real seconds.
DISHES = {"name": "dishes", "kind": "appliance", "cycle": CYCLE}


def cycle(ear):
    return ear.last_json("peakmesh/dishes/status").get("cycle") or {}


def test_an_owner_gives_a_time_changes_their_mind_and_is_told_of_nonsense(bench, mosquitto):
    bench.live |= {"speed": 1, "lead_s": 60}
    ear = bench.ear(mosquitto.port)
    ear.say("peakmesh/dishes/finish_by/set", "09:00", retain=True)
    bench.agent(bench.config(DISHES, {"port": mosquitto.port}))
    bench.until(lambda: "ignored b'09:00'" in bench.log() and ear.on("peakmesh/dishes/status"))
    [found] = {m.payload for m in ear.heard if m.topic.startswith("homeassistant/")}
    entities = json.loads(found)["components"]

    def shown(key):
        template = ImmutableSandboxedEnvironment().from_string(entities[key]["value_template"])
        return template.render(value_json=ear.last_json("peakmesh/dishes/status"))

    assert (shown("cycle"), shown("finish_by")) == ("idle", "")
    topic = entities["finish_by"]["command_topic"]
    finish_by_s = time.time() + 86400
    ear.say(topic, "soon")
    ear.say(topic, str(finish_by_s))
    bench.until(lambda: cycle(ear) and ear.last_json("peakmesh/dishes/set")["power_kw"] == 0)
    assert shown("cycle") == "waiting" and "ignored b'soon'" in bench.log()
    assert shown("finish_by") == time.strftime("%H:%M", time.gmtime(finish_by_s))
    ear.say(topic, "OFF")
    bench.until(lambda: not cycle(ear) and ear.last_json("peakmesh/dishes/set")["power_kw"] is None)


def test_an_agent_that_is_killed_in_mid_cycle_goes_on_with_that_cycle(bench, mosquitto):
    ear = bench.ear(mosquitto.port)
    mqtt = {"host": "127.0.0.1", "port": mosquitto.port}
    config = bench.config(DISHES, mqtt, device={"max_age_s": 1e6})
    agent = bench.agent(config)
    bench.until(lambda: ear.on("peakmesh/dishes/status"))
    machine = appliance("dishes", [(600, 1.9)], finish_h=24)
    table = fleet(machine, slot_minutes=30, live=bench.live, mqtt=mqtt)
    bench.start(
        sys.executable, "-m", "peakmesh.live_demo.devices", write(table, bench.folder / "f")
    )
    bench.until(lambda: ear.last_json("peakmesh/dishes/state").get("power_kw") == 1.9)
    stored = config.with_name("state") / "live.json"
    bench.until(lambda: json.loads(stored.read_text())["belief"]["cycle"]["started_s"])
    before = json.loads(stored.read_text())["belief"]["cycle"]
    agent.kill()
    bench.until(lambda: ear.last("peakmesh/dishes/availability") == "offline")
    ear.heard.clear()

    agent = bench.agent(config)
    bench.until(lambda: ear.on("peakmesh/dishes/set"))
    orders_kw = [json.loads(text)["power_kw"] for text in ear.on("peakmesh/dishes/set")]
    assert 0 not in orders_kw  # On a slow host the cycle may be over, and the machine released.
    agent.terminate()
    agent.wait()
    assert json.loads(stored.read_text())["belief"]["cycle"] == before
