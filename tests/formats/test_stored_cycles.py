"""What fleets with appliances and switched loads store and send must stay readable."""

import json
from pathlib import Path

import pytest

from peakmesh_agent.control.state import LiveState
from peakmesh_protocol.messages import Message, decode, encode

SAMPLES = Path(__file__).with_name("2") / "cycles"


@pytest.mark.parametrize("kind", ["appliance", "thermal", "custom"])
def test_a_cycle_a_run_and_a_custom_loads_levels_open_whole(kind):
    text = (SAMPLES / f"live-{kind}.json").read_text()
    belief = LiveState.model_validate_json(text).belief
    assert belief.model_dump(exclude_unset=True) == json.loads(text)["belief"]


def test_a_census_a_turn_and_a_decision_are_understood_whole():
    frames = [bytes.fromhex(line) for line in (SAMPLES / "frames.txt").read_text().split()]
    census, turn, adopt = messages = [decode(frame, Message) for frame in frames]
    assert census.body.parts[0].discrete == adopt.body.decision.discrete == 1
    assert turn.body.steer.turn.high == 1
    assert [encode(message) for message in messages] == frames
