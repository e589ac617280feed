"""Real agent processes against a real Mosquitto."""

import json
import os
import re
import signal
import subprocess
from datetime import datetime

import pytest

from support.fleets import battery, room
from support.tools import ROOT, need

RELAY = {"payload": "ON", "payload_off": "OFF", "payload_release": "AUTO", "topic": "plug/set"}
IDLE = room(ambient_c=21)  # It never needs heat.
COLD = room(ambient_c=-50, initial_c=15)  # It always does.


def test_a_reading_changes_the_command_which_expires_and_is_never_retained(bench, mosquitto):
    ear = bench.ear(mosquitto.port)
    bench.agent(bench.config(IDLE, {"port": mosquitto.port}))
    bench.until(lambda: ear.last_json("peakmesh/room/set").get("power_kw") == 0)
    assert ear.last_json("peakmesh/room/status")["health"] in ("no_plan", "no_readings")
    ear.say("peakmesh/room/state", "5")
    bench.until(lambda: any(json.loads(c)["power_kw"] == 3 for c in ear.on("peakmesh/room/set")))
    for command in map(json.loads, ear.on("peakmesh/room/set")):
        if command["power_kw"] is not None:
            assert 0 < command["expires_in_s"] <= 1980
            assert datetime.fromisoformat(command["expires_at"]).timestamp() % 1800 == 180
    assert not any(message.retain for message in ear.heard if message.topic.endswith("/set"))


def test_the_agent_outlives_its_broker_and_may_start_before_it(bench, mosquitto):
    mosquitto.stop()
    agent = bench.agent(bench.config(IDLE, {"port": mosquitto.port}))
    bench.until(lambda: "no connection to the MQTT broker" in bench.log())
    for _ in range(2):
        mosquitto.start()  # It has forgotten every retained message and subscription.
        ear = bench.ear(mosquitto.port)
        bench.until(lambda ear=ear: ear.last("peakmesh/room/availability") == "online")
        bench.until(lambda ear=ear: ear.on("peakmesh/room/set") and ear.on("peakmesh/room/status"))
        assert any(message.topic.startswith("homeassistant/") for message in ear.heard)
        ear.say("peakmesh/room/state", "unavailable" if _ else "")
        bench.until(lambda _=_: ("(unavailable)" if _ else "(empty)") in bench.log())
        mosquitto.stop()
    agent.terminate()
    assert agent.wait() == 0


@pytest.mark.parametrize(
    ("number", "load", "state"), [(signal.SIGTERM, IDLE, "OFF"), (signal.SIGKILL, COLD, "ON")]
)
def test_an_agent_that_ends_releases_its_relay_and_shows_as_offline(
    bench, mosquitto, number, load, state
):
    ear = bench.ear(mosquitto.port)
    device = {"relay": True, "command": RELAY}
    agent = bench.agent(bench.config(load, {"port": mosquitto.port}, device=device))
    bench.until(lambda: ear.on("plug/set")[-2:] == [state, state])
    agent.send_signal(number)
    bench.until(lambda: ear.last("peakmesh/room/availability") == "offline")
    bench.until(lambda: ear.last("plug/set") == "AUTO")
    assert not any(message.retain for message in ear.heard if message.topic == "plug/set")
    assert agent.wait() == (0 if number == signal.SIGTERM else -number)


def test_a_broker_that_shuts_down_switches_nothing_on(bench, mosquitto):
    ear = bench.ear(mosquitto.port)
    device = {"relay": True, "command": RELAY}
    bench.agent(bench.config(IDLE, {"port": mosquitto.port}, device=device))
    bench.until(lambda: ear.on("plug/set")[-2:] == ["OFF", "OFF"])
    mosquitto.stop(signal.SIGTERM)  # It then publishes every will.
    bench.until(lambda: ear.last("peakmesh/room/availability") == "offline")
    bench.until(lambda: "no connection to the MQTT broker" in bench.log())
    assert set(ear.on("plug/set")) == {"OFF"}


def test_the_manuals_access_list_works_and_a_forbidden_command_shows(bench, mosquitto):
    manual = (ROOT / "docs" / "mqtt.md").read_text(encoding="utf-8")
    (bench.folder / "acl").write_text(re.search(r"```\n(user peakmesh.*?)```", manual, re.S)[1])
    port = mosquitto.add_listener("allow_anonymous true", f"acl_file {bench.folder}/acl")
    ear, mqtt = bench.ear(mosquitto.port), {"port": port, "username": "peakmesh"}
    forbidden = {"command": {"topic": "elsewhere/set"}}
    bench.agent(bench.config(IDLE, mqtt), bench.config(room("other"), mqtt, device=forbidden))
    bench.until(lambda: ear.last_json("peakmesh/other/status").get("health") == "unreachable")
    assert "refuses our messages on 'elsewhere/set' (Not authorized)" in bench.log()
    bench.until(lambda: ear.on("peakmesh/room/set"))
    ear.say("peakmesh/room/state", "21")
    bench.until(lambda: ear.last_json("peakmesh/room/status").get("health") == "ok")
    assert bench.log().count("refuses") == 1


def test_the_owners_topics_work_beside_another_driver(bench, mosquitto):
    ear = bench.ear(mosquitto.port)
    device = {"driver": "modbus", "host": "127.0.0.1", "port": bench.free_port()}
    device["preset"] = "sunspec"
    bench.agent(bench.config(battery(), {"port": mosquitto.port}, device=device))
    bench.until(lambda: ear.last_json("peakmesh/battery/status").get("health") == "unreachable")
    ear.say("peakmesh/battery/opt_out/set", "ON")
    bench.until(lambda: ear.last_json("peakmesh/battery/status")["opted_out"])
    assert any(message.topic.startswith("homeassistant/") for message in ear.heard)
    assert not ear.on("peakmesh/battery/set")


def test_an_owner_opts_out_for_good_and_is_then_left_alone(bench, mosquitto):
    ear = bench.ear(mosquitto.port)
    ear.say("peakmesh/room/opt_out/set", "ON", retain=True)
    config = bench.config(IDLE, {"port": mosquitto.port}, device={"relay": True, "command": RELAY})
    agent = bench.agent(config)
    bench.until(lambda: ear.last("plug/set") == "OFF" and "unretained" in bench.log())
    ear.say("peakmesh/room/opt_out/set", "ON")
    bench.until(lambda: ear.last_json("peakmesh/room/status").get("source") == "opted_out")
    bench.until(lambda: ear.last("plug/set") == "AUTO")
    agent.terminate()
    bench.until(lambda: ear.last("peakmesh/room/availability") == "offline")
    commands, statuses = ear.on("plug/set"), len(ear.on("peakmesh/room/status"))

    bench.agent(config)
    bench.until(lambda: len(ear.on("peakmesh/room/status")) > statuses + 3)
    assert ear.last_json("peakmesh/room/status")["opted_out"]
    assert ear.on("plug/set") == commands
    ear.say("peakmesh/room/opt_out/set", "OFF")
    bench.until(lambda: len(ear.on("plug/set")) > len(commands) and ear.last("plug/set") == "OFF")


def test_agents_of_one_gateway_have_their_own_connections(bench, mosquitto):
    ear, names = bench.ear(mosquitto.port), ["a.b", "a_b", "a-b"]
    bench.agent(*(bench.config(battery(name), {"port": mosquitto.port}) for name in names))
    bench.until(lambda: all(len(ear.on(f"peakmesh/{name}/set")) > 2 for name in names))
    assert [ear.on(f"peakmesh/{name}/availability") for name in names] == [["online"]] * 3


@pytest.fixture
def secured(bench, mosquitto):
    """The `[mqtt]` for a listener that wants TLS, a client certificate and a password."""
    folder = bench.folder

    def run(*arguments):
        subprocess.run(arguments, cwd=folder, check=True, capture_output=True)

    for name in ("broker", "agent"):
        run(
            *(need("openssl"), "req", "-x509", "-nodes", "-days", "1", "-subj", f"/CN={name}"),
            *("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1"),
            *("-addext", "subjectAltName=IP:127.0.0.1"),
            *("-keyout", f"{name}.key", "-out", f"{name}.pem"),
        )
    run(need("mosquitto_passwd"), "-c", "-b", "users", "fleet", "pässword 1")
    (folder / "password").write_text("pässword 1\n", encoding="utf-8")
    port = mosquitto.add_listener(
        f"cafile {folder}/agent.pem",
        f"certfile {folder}/broker.pem",
        f"keyfile {folder}/broker.key",
        "require_certificate true",
        f"password_file {folder}/users",
    )
    return {
        "port": port,
        "tls": True,
        "ca_file": "../broker.pem",
        "certificate_file": "../agent.pem",
        "key_file": "../agent.key",
    }


def test_tls_and_passwords_from_a_file_or_the_environment(bench, mosquitto, secured):
    ear = bench.ear(mosquitto.port)
    (wrong := bench.folder / "wrong").write_text("hunter2")
    tables = {
        "from-file": secured | {"username": "fleet", "password_file": "../password"},
        "from-environment": secured,
        "wrong-password": secured | {"password_file": "../wrong"},
        "wrong-broker": secured | {"ca_file": "../agent.pem"},
    }
    login = {"PEAKMESH_MQTT_USERNAME": "fleet", "PEAKMESH_MQTT_PASSWORD": "pässword 1"}
    bench.agent(*(bench.config(room(n), t) for n, t in tables.items()), env=os.environ | login)
    bench.until(lambda: all(ear.on(f"peakmesh/from-{n}/set") for n in ("file", "environment")))
    bench.until(lambda: "Not authorized" in bench.log() and "CERTIFICATE_VERIFY" in bench.log())
    assert not any("wrong" in message.topic for message in ear.heard)

    wrong.write_text("pässword 1", encoding="utf-8")
    bench.until(lambda: ear.last("peakmesh/wrong-password/availability") == "online")
    assert "pässword" not in bench.log() and "hunter2" not in bench.log()


def test_the_grid_lowers_the_limit_by_mqtt_and_lifts_it_again(bench, mosquitto):
    ear = bench.ear(mosquitto.port)
    meter = {"name": "meter", "kind": "meter"}
    config = bench.config(meter, {"port": mosquitto.port}, tariff={"site_limit_kw": 30})
    ear.say("peakmesh/meter/limit/set", "4.2", retain=True)
    bench.agent(config)
    state = config.parent / "state" / "live.json"

    def stored_kw():
        return json.loads(state.read_text())["belief"]["limit_kw"] if state.exists() else None

    bench.until(lambda: stored_kw() == 4.2)
    ear.say("peakmesh/meter/limit/set", "-1")
    bench.until(lambda: "send kW, or OFF" in bench.log())
    ear.say("peakmesh/meter/limit/set", "off")
    bench.until(lambda: stored_kw() > 30)
