"""docs/protocol.md is the contract, so it must change with the code."""

import re

import pytest

from peakmesh.fleet.file import load_fleet
from peakmesh_protocol import messages, wave_messages
from support.fleets import car, fleet
from support.tools import ROOT

TEXT = (ROOT / "docs/protocol.md").read_text(encoding="utf-8")


def documented_fields(text=TEXT):
    for rows in re.findall(r"\| Field \| Type \| Meaning \|\n\|---.*\n((?:\|.*\n)+)", text):
        yield set(re.findall(r"`(\w+)`", " ".join(row.split("|")[1] for row in rows.splitlines())))


@pytest.mark.parametrize(
    "name",
    [
        "Message",
        "Open",
        "Update",
        "Part",
        "Broadcast",
        "Turn",
        "Adopt",
        "Decision",
        "Close",
        "Hello",
    ],
)
def test_each_message_has_a_table_of_exactly_its_fields(name):
    fields = getattr(messages, name).model_fields
    bodies_kind = {key for key in fields if key == "kind" and not fields[key].is_required()}
    assert fields.keys() - bodies_kind in [*documented_fields()]


@pytest.mark.parametrize(
    "name",
    [
        "WaveMessage",
        "Poll",
        "Bid",
        "Grant",
        "BranchBid",
        "Curve",
        "Draw",
        "MeterReport",
        "BranchGrant",
        "Share",
    ],
)
def test_each_message_of_a_wave_has_a_table_of_exactly_its_fields(name):
    text = (ROOT / "docs/waves.md").read_text(encoding="utf-8")
    assert getattr(wave_messages, name).model_fields.keys() - {"kind"} in [*documented_fields(text)]


def test_the_settings_and_limits_are_those_of_the_code():
    settings = load_fleet(fleet(car(), tariff={"price_per_kwh": 1})).shared.handshake
    assert {*re.findall(r"`((?:horizon|solver|tariff)\.\w+|mode)`", TEXT)} == settings.keys()
    assert f"{messages.MAX_FRAME_BYTES:,} bytes" in TEXT
    assert f"Version {messages.VERSION}," in TEXT
