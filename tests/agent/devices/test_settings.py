import re
import subprocess
import sys
import tomllib

import pytest

from peakmesh_agent.config.device import Mqtt
from peakmesh_agent.config.tables import validate
from peakmesh_agent.devices.mqtt.settings import CommandFormat, MqttDevice, SignalSource
from peakmesh_protocol.errors import InputError
from support.fleets import battery, car, room
from support.tools import ROOT, command

MANUAL = (ROOT / "docs" / "mqtt.md").read_text(encoding="utf-8")
RELAY = {"payload": "ON", "payload_off": "OFF", "payload_release": "ON"}


@pytest.mark.parametrize(
    ("model", "table", "words"),
    [
        (Mqtt, {"password": "hunter2"}, "did you mean 'password_file'"),
        (Mqtt, {"host": "mqtt://me:hunter2@broker:1883"}, "a name or an IP address alone"),
        (Mqtt, {"ca_file": "ca.pem"}, "add tls = true"),
        (Mqtt, {"tls": True, "key_file": "key.pem"}, "add certificate_file"),
        (Mqtt, {"prefix": "site/#"}, "without + or #"),
        (MqttDevice, {"state_topic": "a\0b"}, "is no topic"),
        (MqttDevice, {"read": {"plugged": {"on": ["B"]}}}, "both on and off"),
        (MqttDevice, {"read": {"power_kw": {"scale": 0}}}, "scale is 0"),
        (MqttDevice, {"command": {"scale": 1000}}, "scale needs a payload"),
        (MqttDevice, {"command": {"payload": "$value"}}, "payload_release is missing"),
        (MqttDevice, {"command": {"payload": "$watts"}}, "unknown $"),
        (MqttDevice, {"command": {"payload": "ON", "payload_release": ""}}, "add a payload_off"),
        (MqttDevice, {"command": RELAY}, "set relay = true"),
        (MqttDevice, {"relay": True, "min_power_kw": 1}, "remove min_power_kw or relay"),
    ],
)
def test_a_wrong_table_names_the_fix_and_no_secret(model, table, words):
    with pytest.raises(InputError, match=re.escape(words)) as raised:
        validate(model, table, "agent.toml")
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize(
    ("load", "mqtt", "device", "words"),
    [
        (room(), {"username": "me", "password_file": "gone"}, {}, "gone is missing or unreadable"),
        (room(), {"password_file": "secret.key"}, {}, "add username"),
        (room(), {"tls": True, "ca_file": "agent.toml"}, {}, "in PEM form"),
        (room(), {}, {"read": {"temperature": {}}}, "did you mean 'temperature_c'"),
        (room(), {}, {"state_topic": "peakmesh/room/set"}, "the agent's own topic"),
        (battery(), {}, {"relay": True}, "can also give power back"),
        (car(), {}, {"min_power_kw": 1400}, "at most 7.4 kW"),
    ],
)
def test_an_agent_refuses_to_start_on_what_cannot_work(bench, load, mqtt, device, words):
    config = bench.config(load, mqtt | {"port": bench.free_port()}, device=device)
    assert bench.start(command("peakmesh-agent"), config).wait() == 2
    assert words in bench.log()


def test_every_key_is_described_and_in_the_manual():
    for model in (Mqtt, MqttDevice, SignalSource, CommandFormat):
        for key, field in model.model_fields.items():
            assert field.description and f"`{key}`" in MANUAL, key


def test_the_manuals_examples_are_valid():
    tables = [tomllib.loads(text) for text in re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL)]
    assert len(tables) > 3
    for table in tables:
        Mqtt(**table["mqtt"]) if "mqtt" in table else MqttDevice(**table["load"]["device"])


def test_an_agent_with_no_broker_imports_no_mqtt():
    code = "import sys, peakmesh_agent.daemon; sys.exit('paho' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
