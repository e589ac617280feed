"""What users have stored must open whole. A new format gets a new folder, and the old ones stay."""

import json
import logging
import shutil
from datetime import UTC, datetime
from pathlib import Path

import msgpack
import pytest

import peakmesh
from peakmesh.fleet.live_checks import live_load
from peakmesh.ui.live_page.config import read_observer
from peakmesh_agent.control.controller import LoadController
from peakmesh_agent.control.state import LiveState
from peakmesh_agent.runtime.bootstrap import Cache
from peakmesh_agent.runtime.config import read_config
from peakmesh_agent.runtime.once import PreparedPlan
from peakmesh_agent.runtime.state_files import StateFile
from peakmesh_coordinator.enrolment import Enrolment
from peakmesh_protocol.messages import WAVE_PREFIX, Message, decode, encode
from peakmesh_protocol.transport.keys import public_key, read_secret
from peakmesh_protocol.wave_messages import WAVE_VERSION, WaveMessage

FIRST = Path(__file__).with_name("1")
HOLDING = Path(__file__).with_name("2") / "holding"
NAMES = ["site", "pv", "room", "tank", "car", "battery"]


def assert_kept(stored, read):
    """Later releases may add keys."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert_kept(value, read[key])
    elif isinstance(stored, list):
        for pair in zip(stored, read, strict=True):
            assert_kept(*pair)
    else:
        assert read == stored


def load_state(name, model, folder):
    copy = shutil.copy(FIRST / name, folder / name)  # A file that fails to load is renamed.
    return StateFile(copy, model, logging.getLogger()).load()


def test_a_fleet_file_still_means_the_same_problem():
    stored = json.loads((FIRST / "plan.json").read_text())
    plan = peakmesh.simulate(FIRST / "fleet.toml")
    assert plan.status == "optimal" and [*plan.loads] == NAMES
    assert plan.cost_lower_bound <= stored["cost"] and stored["cost_lower_bound"] <= plan.cost
    assert plan.uncontrolled_cost == pytest.approx(stored["uncontrolled_cost"])
    assert plan.slot_starts == stored["slot_starts"]


def test_a_plan_opens_whole():
    text = (FIRST / "plan.json").read_text()
    assert_kept(json.loads(text), json.loads(peakmesh.Plan.model_validate_json(text).to_json()))


def test_configs_open_and_agree_with_their_fleet_and_each_other():
    fleet, config = peakmesh.load_fleet(FIRST / "fleet.toml"), read_config(FIRST / "agent.toml")
    tank = fleet.members["tank"]
    assert config.load.model_dump() == tank.load.model_dump()
    assert (config.live, config.mqtt) == (fleet.live, fleet.mqtt)
    assert config.device == tank.placement.device
    assert config.shared.handshake == fleet.shared.handshake

    enrolled = Enrolment(FIRST / "coordinator.toml").names
    assert [*enrolled.values()] == config.network.roster == NAMES
    assert [enrolled[peer.public_key] for peer in config.network.neighbour] == ["car", "room"]
    observed = read_observer(FIRST / "observer.toml").agent
    assert {enrolled[agent.public_key] for agent in observed} == {*NAMES} - {"pv"}


def test_a_secret_key_opens(tmp_path):
    path = tmp_path / "secret.key"
    path.touch(0o600)
    path.write_text("009c61o!#m2NH?C3>iWS5d]J*6CRx17-skh9337x\n")  # The bytes 0 to 31.
    assert public_key(read_secret(path)) == "K3HW^WVq.zo69t)(umF>:XvwTj:QGN^yKlWaVH(S"


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("pledge.json", PreparedPlan),
        ("topology.json", Cache),
        ("live-car.json", LiveState),
        ("live-site.json", LiveState),
    ],
)
def test_state_opens_whole(name, model, tmp_path):
    state = load_state(name, model, tmp_path)
    assert_kept(json.loads((FIRST / name).read_text()), json.loads(state.model_dump_json()))


def test_the_billed_peak_survives_an_upgrade(tmp_path):
    state = load_state("live-site.json", LiveState, tmp_path)
    fleet = peakmesh.load_fleet(FIRST / "fleet.toml")
    now_s = datetime(2026, 1, 14, 12, tzinfo=UTC).timestamp()
    controller = LoadController(live_load(fleet, "site"), fleet.shared, fleet.live, state, now_s)
    assert controller.demand.billed_kw(now_s) == 6.5


@pytest.mark.parametrize("name", ["live-meter.json", "live-load.json"])
def test_state_with_fallbacks_and_a_ledger_opens_whole(name):
    text = (HOLDING / name).read_text()
    assert_kept(json.loads(text), json.loads(LiveState.model_validate_json(text).model_dump_json()))


def test_a_chargers_history_opens_whole():
    text = (HOLDING.with_name("learning") / "live-charger.json").read_text()
    assert_kept(json.loads(text), json.loads(LiveState.model_validate_json(text).model_dump_json()))


def test_every_message_of_a_wave_is_understood_whole():
    frames = [bytes.fromhex(line) for line in (HOLDING / "frames.txt").read_text().split()]
    messages = [decode(frame, WaveMessage, WAVE_VERSION) for frame in frames]
    assert {message.body.kind for message in messages} == {"poll", "bid", "grant"}
    for frame, message in zip(frames, messages, strict=True):
        assert frame.startswith(WAVE_PREFIX)
        assert_kept(msgpack.unpackb(frame), msgpack.unpackb(encode(message)))


def test_every_kind_of_message_is_understood_whole():
    frames = [bytes.fromhex(line) for line in (FIRST / "frames.txt").read_text().split()]
    messages = [decode(frame, Message) for frame in frames]
    assert {m.body.kind for m in messages} == {"hello", "open", "update", "adopt", "close"}
    for frame, message in zip(frames, messages, strict=True):
        assert_kept(msgpack.unpackb(frame), msgpack.unpackb(encode(message)))
