import json

import pytest

from peakmesh import load_fleet
from peakmesh.fleet.live_checks import controller_of
from peakmesh_agent.config.live import Live
from peakmesh_agent.control.regulation.bidder import Command
from peakmesh_agent.devices.mqtt.commands import CommandWriter
from peakmesh_agent.devices.mqtt.settings import CommandFormat
from support.fleets import fleet, room
from support.virtual_site import ZERO_S

RELAY = {"payload": "ON", "payload_off": "OFF", "payload_release": "AUTO"}
AMPS = {"payload": "$value", "payload_release": "32", "decimals": 0}


def send(writer, command, now_s):
    payload = writer.due(command, now_s)
    if payload:
        writer.sent(command, now_s)
    return payload


class Heater:
    """An agent alone, and what its device is told. Times count from the first slot."""

    def __init__(self, form, **device):
        table = room(ambient_c=21, device={"command": form} | device)
        ready = load_fleet(fleet(table, slot_minutes=15))
        self.controller = controller_of(ready, Live(window_slots=2), "room")
        self.writer = CommandWriter(CommandFormat(**form), 900)

    def plan(self, time_s, temperature_c=22):
        now_s = ZERO_S + time_s
        self.controller.observe("temperature_c", temperature_c, now_s)
        self.controller.prepare(self.controller.slots.at(now_s), now_s)
        self.controller.commit(None, now_s)
        return self.tell(time_s)

    def tell(self, time_s):
        self.controller.update_command(ZERO_S + time_s)
        return send(self.writer, self.controller.command, ZERO_S + time_s)

    @property
    def parting(self):
        return self.writer.parting(self.controller.command)


def test_a_command_is_repeated_with_the_same_expiry_and_sent_again_on_reconnecting():
    writer, command = CommandWriter(CommandFormat(), 900), Command(1.23456, 990)
    assert json.loads(send(writer, command, 0)) == {
        "format": 1,
        "power_kw": 1.235,
        "expires_at": "1970-01-01T00:16:30+00:00",
        "expires_in_s": 990,
        "fallback_kw": None,
    }
    assert send(writer, command, 59) is None
    assert json.loads(send(writer, command, 60))["expires_in_s"] == 930
    writer.reconnected()
    assert send(writer, command, 61)
    assert writer.parting(command) is None


def test_a_lease_is_renewed_long_before_it_ends_and_not_with_every_wave():
    writer = CommandWriter(CommandFormat(), 900)
    sent = [now_s for now_s in range(16) if send(writer, Command(7, now_s + 20, 2), now_s)]
    assert sent == [0, 5, 10, 15]
    assert json.loads(send(writer, Command(6, 36, 2), 16))["fallback_kw"] == 2


def test_a_late_plan_leaves_no_gap_and_a_missing_one_releases_the_device_once():
    heater = Heater(RELAY, relay=True)
    assert [heater.plan(0), heater.tell(899), heater.tell(905)] == ["OFF", "OFF", None]
    assert heater.parting == "AUTO"
    assert [heater.tell(990), heater.tell(5000), heater.parting] == ["AUTO", None, None]


def test_a_starting_agent_leaves_the_device_alone_until_its_first_plan_is_overdue():
    heater = Heater({})
    assert [heater.tell(0), heater.tell(1800)] == [None, None]
    assert json.loads(heater.tell(1801))["power_kw"] is None


def test_opting_out_acts_at_once_and_opting_in_from_the_next_plan():
    heater = Heater(RELAY, relay=True, min_run_s=0)
    assert heater.plan(0, temperature_c=10) == "ON"
    heater.controller.state.opted_out = True
    assert [heater.tell(1), heater.plan(900)] == ["AUTO", None]
    heater.controller.state.opted_out = False
    assert [heater.tell(901), heater.plan(1800)] == [None, "OFF"]


def test_opting_out_does_not_cut_a_compressors_rest_short():
    heater = Heater(RELAY, relay=True, min_run_s=0, min_rest_s=300)
    assert [heater.plan(0, temperature_c=10), heater.plan(900)] == ["ON", "OFF"]
    heater.controller.state.opted_out = True
    assert [heater.tell(1199), heater.tell(1200)] == ["OFF", "AUTO"]


@pytest.mark.parametrize(
    ("keys", "command", "payload", "parting"),
    [
        ({"payload": "$value", "scale": 1000, "decimals": 0}, (1.5,), "1500", "32"),
        ({"payload": "$value", "decimals": 1}, (-0.01,), "0.0", "32"),
        ({"payload": '{"a": $value}', "scale": 4.348, "decimals": 1}, (1.38,), '{"a": 6.0}', "32"),
        ({"payload": "on", "payload_off": "off,$expires_in_s"}, (0,), "off,990", None),
        ({"payload": "$value", "decimals": 0}, (7, 2), "7", "2"),
        ({"payload": "$value,$expires_in_s,$fallback", "decimals": 0}, (7, 2), "7,990,2", None),
    ],
)
def test_a_payload_in_the_devices_own_words(keys, command, payload, parting):
    writer = CommandWriter(CommandFormat(payload_release="32", **keys), 900)
    command = Command(command[0], 990, *command[1:])
    assert (writer.due(command, 0), writer.parting(command)) == (payload, parting)


@pytest.mark.parametrize(
    ("keys", "power_kw", "fallback_kw", "will"),
    [
        (RELAY, 0, None, None),
        (RELAY, 3, None, "AUTO"),
        (RELAY, 0, 3, None),
        (RELAY, 3, 0, "OFF"),
        (AMPS, 0, None, None),
        (AMPS, 7, None, None),
        (AMPS, 0, 2, None),
        (AMPS, 7, 2, "2"),
        (AMPS, -4, 0, "0"),
    ],
)
def test_a_will_never_switches_a_device_up(keys, power_kw, fallback_kw, will):
    writer = CommandWriter(CommandFormat(**keys), 900)
    assert writer.will(Command(power_kw, 990, fallback_kw)) == will
