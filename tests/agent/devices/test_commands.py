import json

import pytest
from peakmesh_agent.devices.commands import Commander
from peakmesh_agent.devices.switching import Cycler

from peakmesh_agent.config.device import CommandFormat
from peakmesh_agent.control.controller import Setpoint

RELAY = {"payload": "ON", "payload_off": "OFF", "payload_release": "AUTO"}


def commander(cycler=None, **keys):
    inner = Commander("tank", CommandFormat(**keys), 900, cycler)

    def tell(now_s, power_kw=None, opted_out=False, source="fleet"):
        start_s = now_s // 900 * 900
        setpoint = None if power_kw is None else Setpoint(power_kw, start_s, start_s + 900, source)
        if payload := inner.due(setpoint, now_s, opted_out=opted_out, roster=["tank"]):
            inner.sent(now_s)
        return payload

    return inner, tell


def test_a_command_is_repeated_with_the_same_expiry_and_sent_again_on_reconnecting():
    inner, tell = commander()
    assert json.loads(tell(0, 1.23456)) == {
        "format": 1,
        "power_kw": 1.235,
        "expires_at": "1970-01-01T00:16:30+00:00",
        "expires_in_s": 990,
    }
    assert tell(59, 1.23456) is None
    assert json.loads(tell(60, 1.23456))["expires_in_s"] == 930
    inner.reconnected()
    assert tell(61, 1.23456)
    assert inner.parting is None


def test_a_late_plan_leaves_no_gap_and_a_missing_one_releases_the_device_once():
    inner, tell = commander(**RELAY)
    assert [tell(899, 0), tell(905), inner.parting] == ["OFF", None, "AUTO"]
    assert [tell(990), tell(5000), inner.parting] == ["AUTO", None, None]


def test_a_starting_agent_leaves_the_device_alone_until_its_first_plan_is_overdue():
    _, tell = commander()
    assert [tell(0), tell(1800)] == [None, None]
    assert json.loads(tell(1801))["power_kw"] is None


def test_opting_out_acts_at_once_and_opting_in_from_the_next_plan():
    _, tell = commander(**RELAY)
    assert [tell(0, 3), tell(1, 3, opted_out=True)] == ["ON", "AUTO"]
    assert [tell(900, 3, source="opted_out"), tell(1800, 0)] == [None, "OFF"]


def test_opting_out_does_not_cut_a_compressors_rest_short():
    _, tell = commander(Cycler(min_kw=3, max_kw=3, min_run_s=0, min_rest_s=300), **RELAY)
    assert [tell(899, 3), tell(900, 0)] == ["ON", "OFF"]
    assert [tell(now_s, 0, opted_out=True) for now_s in (1199, 1200)] == ["OFF", "AUTO"]


@pytest.mark.parametrize(
    ("keys", "power_kw", "payload", "parting"),
    [
        ({"payload": "$value", "scale": 1000, "decimals": 0}, 1.5, "1500", "32"),
        ({"payload": "$value", "decimals": 1}, -0.01, "0.0", "32"),
        ({"payload": '{"a": $value}', "scale": 4.348, "decimals": 1}, 1.38, '{"a": 6.0}', "32"),
        ({"payload": "on", "payload_off": "off,$expires_in_s"}, 0, "off,990", None),
    ],
)
def test_a_payload_in_the_devices_own_words(keys, power_kw, payload, parting):
    inner, tell = commander(payload_release="32", **keys)
    assert (tell(0, power_kw), inner.parting) == (payload, parting)
