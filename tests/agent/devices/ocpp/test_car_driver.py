"""A car's driver speaks MQTT, and the charger OCPP. Both are real processes."""

import subprocess
import sys
import time
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from jinja2.sandbox import ImmutableSandboxedEnvironment

from peakmesh_agent.devices.mqtt.car_requests import read_request
from support.fleets import fleet, write
from support.ocpp_bench import ocpp_charger

BERLIN = ZoneInfo("Europe/Berlin")


def test_home_assistant_shows_the_car_and_sets_its_need_departure_and_hurry(bench, mosquitto):
    ear = bench.ear(mosquitto.port)
    ear.say("peakmesh/bay/charge_now/set", "ON", retain=True)
    bench.live = {"window_slots": 4}
    load = ocpp_charger("bay", bench.free_port())
    site = write(fleet(load, live=bench.live), bench.folder / "fleet.toml")
    device = load.pop("device")
    config = bench.config(load, {"port": mosquitto.port}, device=device)
    for folder in (bench.folder, config.parent):
        (folder / "password").write_text("secret")
    bench.agent(config)
    bench.start(sys.executable, "-m", "peakmesh.demo.chargers", site)
    bench.until(lambda: ear.last_json("peakmesh/bay/status").get("car"))
    topic = next(each.topic for each in ear.heard if each.topic.startswith("homeassistant/"))
    entities = ear.last_json(topic)["components"]

    def shown(key, **status):
        template = ImmutableSandboxedEnvironment().from_string(entities[key]["value_template"])
        return template.render(value_json=ear.last_json("peakmesh/bay/status") | status)

    assert (shown("plugged"), shown("charge_now")) == ("ON", "OFF")
    leaves = time.strftime("%H:%M", time.gmtime(time.time() + 7200))
    for key, text in {"energy_kwh": "0.0", "departure": leaves, "charge_now": "ON"}.items():
        ear.say(entities[key]["command_topic"], text)
        bench.until(lambda key=key, text=text: shown(key) == text)
    empty = [shown(key, car=None) for key in ("plugged", "energy_kwh", "departure", "charge_now")]
    assert empty == ["OFF", "0", "", "OFF"]


@pytest.mark.parametrize(
    ("payload", "expected"),
    [
        (b"7:30", "2026-03-29T07:30:00+02:00"),  # The clocks go forward in that night.
        (b"23:00:00", "2026-03-28T23:00:00+01:00"),
        (b"2026-03-30T08:00", "2026-03-30T08:00:00+02:00"),
        (b"1774850400000", "2026-03-30T08:00:00+02:00"),
        (b"24:30", None),
        (b"nan", None),
    ],
)
def test_a_departure_is_read_on_the_local_clock(payload, expected):
    now_s = datetime(2026, 3, 28, 22, tzinfo=BERLIN).timestamp()
    expected_s = expected and datetime.fromisoformat(expected).timestamp()
    assert read_request("departure", payload, now_s, BERLIN) == expected_s


def test_reading_a_chargers_config_and_running_live_import_nothing_of_the_protocol():
    code = (
        "import sys, peakmesh_agent.daemon, peakmesh_agent.runtime.live, "
        "peakmesh_agent.devices.ocpp.settings;"
        "sys.exit(bool({'ocpp', 'websockets', 'jsonschema'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
