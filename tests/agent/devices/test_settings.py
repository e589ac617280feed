import re
import subprocess
import sys
import tomllib

import pytest

from peakmesh import load_fleet
from peakmesh_agent.config.device import Mqtt
from peakmesh_agent.config.tables import validate
from peakmesh_agent.devices.drivers import read_device
from peakmesh_agent.devices.home_assistant.settings import (
    EntitySource,
    HomeAssistantDevice,
    ServiceCall,
    ServiceCommand,
)
from peakmesh_agent.devices.http.settings import HttpDevice
from peakmesh_agent.devices.modbus.settings import ModbusDevice, RegisterCommand, RegisterSource
from peakmesh_agent.devices.mqtt.settings import CommandFormat, MqttDevice, SignalSource
from peakmesh_protocol.errors import InputError
from support.driver_bench import METER
from support.fleets import battery, car, fleet, room
from support.tools import ROOT, command

MANUAL = "".join((ROOT / "docs" / page).read_text("utf-8") for page in ("mqtt.md", "devices.md"))
HTTP = {"driver": "http", "url": "http://meter.example"}
MODBUS = {"driver": "modbus", "host": "meter.example"}
HUB = {"driver": "Home Assistant", "url": "http://hub.example", "token_file": "token"}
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
    drivers = [MqttDevice, HttpDevice, ModbusDevice, HomeAssistantDevice]
    parts = [SignalSource, CommandFormat, RegisterSource, RegisterCommand]
    for model in (Mqtt, *drivers, *parts, EntitySource, ServiceCommand, ServiceCall):
        for key, field in model.model_fields.items():
            assert field.description and f"`{key}`" in MANUAL, key


def test_the_manuals_examples_are_valid():
    tables = [tomllib.loads(text) for text in re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL)]
    assert len(tables) > 8
    for table in tables:
        Mqtt(**table["mqtt"]) if "mqtt" in table else read_device(table["load"]["device"], "")


@pytest.mark.parametrize(
    ("load", "device", "words"),
    [
        (METER, {"driver": "modbsu"}, "did you mean 'modbus'"),
        (METER, {"driver": ["http"]}, "unknown driver"),
        (METER, HTTP | {"url": "meter.example"}, "url is no address"),
        (METER, HTTP | {"url": "http://me:hunter2@meter.example"}, "keep the secret in a file"),
        (METER, HTTP | {"password": "hunter2"}, "did you mean 'password_file'"),
        (METER, HTTP | {"check_hostname": False}, "add the device's ca_file"),
        (METER, HTTP | {"read": {"power": {}}}, "did you mean 'power_kw'"),
        (room(), HTTP, "only reads"),
        (METER, MODBUS, "there is nothing to read"),
        (car(), MODBUS | {"preset": "sunspec"}, "is for meter, solar, battery"),
        (car(), MODBUS | {"command": {"address": 1}}, "release is missing"),
        (METER, MODBUS | {"read": {"power_kw": {"address": 65535, "type": "int32"}}}, "passes"),
        (room(), HUB, "command is missing"),
        (room(), HUB | {"read": {"temperature_c": {"entity": "../config"}}}, "is no id"),
        (room(), HUB | {"command": {"set": [{"service": "a.b"}], "release": []}}, "no $value"),
    ],
)
def test_a_fleet_with_a_wrong_driver_table_is_refused(load, device, words):
    with pytest.raises(InputError, match=re.escape(words)) as raised:
        load_fleet(fleet(load | {"device": device}, live={}))
    assert "hunter2" not in str(raised.value) and ": device: " in str(raised.value)


def test_reading_settings_imports_no_driver():
    code = (
        "import sys, peakmesh_agent.daemon; from peakmesh_agent.devices import drivers;"
        "[drivers.find_settings(name, '') for name in drivers.BUILT_IN];"
        "sys.exit(bool({'paho', 'httpx', 'pymodbus', 'ocpp', 'websockets'} & {*sys.modules}))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
