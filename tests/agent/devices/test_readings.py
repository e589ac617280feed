import json
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from peakmesh_agent.config.device import Mqtt
from peakmesh_agent.control.estimators.base import Signal
from peakmesh_agent.devices.mqtt.settings import MqttDevice
from peakmesh_agent.devices.mqtt.topics import Topics
from peakmesh_agent.devices.readings import Ignored, Reader, Value

NOW_S = datetime(2026, 10, 25, 1, 30, tzinfo=UTC).timestamp()  # The second 02:30 in Berlin.
STATE = "peakmesh/load/state"
CAR = ["energy_kwh", "departure", "plugged"]


def reader(signals, **keys):
    device = MqttDevice.model_validate(keys)
    signals = dict.fromkeys(signals, Signal(low=0, high=1))
    inner = Reader(signals, device, Topics("load", Mqtt(), device).of, ZoneInfo("Europe/Berlin"))

    def read(payload, topic=STATE, **options):
        payload = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
        return list(inner.read(topic, payload, NOW_S, **options))

    return read


@pytest.mark.parametrize(
    ("reading", "payload", "number"),
    [
        ({}, b" 2.5\n", 2.5),
        ({}, {"power_kw": "2.5"}, 2.5),
        ({}, {"power_kw": 2.5, "time": NOW_S * 1000}, 2.5),
        ({}, {"power_kw": 2.5, "time": "2026-10-25T02:29:00"}, 2.5),
        ({"path": "ENERGY.Power", "scale": 0.001}, {"ENERGY": {"Power": 2500}}, 2.5),
        ({"path": "Power", "scale": 0.001}, {"Power": [2000, -500, 1000]}, 2.5),
        ({"path": "params.em:0.phases.1"}, {"params": {"em:0": {"phases": [1, -2]}}}, -2),
        ({"path": ["1-0:16.7.0"]}, {"1-0:16.7.0": 3}, 3),
        ({"scale": 0.5, "offset": -1}, b"0", -1),
    ],
)
def test_a_number_is_found_however_it_is_wrapped(reading, payload, number):
    assert reader(["power_kw"], read={"power_kw": reading})(payload) == [Value("power_kw", number)]


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (b"Unknown", "unavailable"),
        (b"null", "unavailable"),
        ({"power_kw": ""}, "empty"),
        (b"-nan", "nan"),
        (b"9" * 400, "absurd"),
        (b"\xff\x00", "unreadable"),
        (b"[" * 50_000, "unreadable"),
        (b" " * 70_000 + b"1", "unreadable"),
        ({"power_kw": [1, None]}, "unreadable"),
        ({"power_kw": True}, "unreadable"),
        ({"power_kw": 1, "time": "noon"}, "unreadable"),
        ({"power_kw": 1, "time": {}}, "unreadable"),
        ({"power_kw": 1, "time": float("nan")}, "stale"),
        ({"power_kw": 1, "time": "0001-01-01T00:00:00"}, "stale"),
        ({"power_kw": 1, "time": NOW_S + 901}, "stale"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_nonsense_has_a_reason(payload, reason):
    assert reader(["power_kw"])(payload) == [Ignored("power_kw", reason)]


def test_a_retained_reading_counts_once_and_only_if_it_is_known_to_be_fresh():
    read, fresh = reader(["power_kw"]), {"power_kw": 1, "time": NOW_S - 60}
    assert read(b"1", retained=True) == [Ignored("power_kw", "retained")]
    assert read(fresh, retained=True) == [Value("power_kw", 1, NOW_S - 60)]
    assert read(fresh, retained=True) == [Ignored("power_kw", "retained")]


def test_a_car_is_plugged_in_before_its_need_is_read_and_may_say_only_part():
    read = reader(CAR)
    assert read({"departure": "2026-10-25T02:30:00Z", "energy_kwh": 9, "plugged": True}) == [
        Value("plugged", 1),
        Value("energy_kwh", 9),
        Value("departure", NOW_S + 3600),
    ]
    assert read({"plugged": "OFF"}) == [Value("plugged", 0)]
    assert read({"plugged": 7}) == read(b"1") == [Ignored("plugged", "unreadable")]


def test_a_charger_with_a_topic_for_each_signal():
    plugged = {"topic": "status", "on": ["B", "3"], "off": ["A"], "trust_retained": True}
    need = {"topic": "soc", "scale": -0.5, "offset": 40}  # To 80 % of 50 kWh.
    read = reader(CAR, read={"plugged": plugged, "energy_kwh": need})
    assert read(b"b", "status", retained=True) == read(b"3", "status") == [Value("plugged", 1)]
    assert read(b"F", "status") == [Ignored("plugged", "unreadable")]
    assert [read(soc, "soc")[0].number for soc in (30, 100, 255)] == [25, 0, -87.5]


@pytest.mark.parametrize("factor", [1, 1000])
def test_a_departure_is_in_seconds_or_milliseconds(factor):
    read = reader(["departure"])
    assert read({"departure": (NOW_S + 60) * factor}) == [Value("departure", NOW_S + 60)]
