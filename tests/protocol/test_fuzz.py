"""Whatever a neighbour sends, only PeerError comes out, and whatever is adopted is feasible."""

import json
import math
import random
from collections import Counter
from dataclasses import replace
from functools import cache

import msgpack
import numpy as np
import pytest

from peakmesh.fleet.file import load_fleet
from peakmesh.simulation.network import Fault, Network
from peakmesh.simulation.simulator import Simulator
from peakmesh_agent.negotiation.planner import Planner
from peakmesh_protocol.errors import PeerError
from peakmesh_protocol.messages import MAX_FRAME_BYTES, Message, decode, encode
from support.fleets import battery, car, fleet, room
from support.oracle import Oracle
from support.trial import SLACK, Trial

pytestmark = pytest.mark.filterwarnings("error")

SLOTS = 4
FLOATS = [0.0, -0.0, 1e-300, 1e-18, 1e-6, 0.5, 1.0, -1.0, 10.0, 1e9, -1e9, 1e18, -1e18]
WORDS = ["a", "b", "c", "0", "zz", "census", "check", "bound", "optimal", "limit_unreachable"]
JUNK = [None, True, -1, 2**63, math.nan, math.inf, "", "\n../é", b"\0", [], [[]], {}, {"v": 1}]
TARIFF = {"price_per_kwh": [0.1, 0.3, 0.2, 0.1], "demand_charge_per_kw": 5, "site_limit_kw": 7}


def table_of(**solver):
    loads = car("a", 0, 4), room("b"), battery("c")
    solver |= {"max_rounds": 24, "deadline_s": 3, "peer_timeout_s": 1}
    return fleet(*loads, slots=SLOTS, topology={"kind": "line"}, solver=solver)


@cache
def honest_frames():
    sent = []
    Trial(table_of(), Fault("kill", ["c"]), tap=lambda _, __, message: sent.append(message))
    return [encode(message) for message in sent]


def places(fields):
    """Each container and key, at any depth."""
    for key, value in fields.items() if isinstance(fields, dict) else enumerate(fields):
        yield fields, key
        if isinstance(value, dict | list) and key != "settings":
            yield from places(value)


def plausible(dice, key, value):
    """Of the right type, so that it stands a chance of getting past the decoder."""
    if isinstance(value, bool):
        return not value
    if isinstance(value, int):
        return dice.choice([0, 1, 4, value + 1, value - 1, value + 4, 20_000, 2**53 - 1, 2**53])
    if isinstance(value, float) or (value is None and key != "curtail"):
        return dice.choice([*FLOATS, None])
    if isinstance(value, str):
        return dice.choice(WORDS)
    if isinstance(value, list):
        return dice.choice([[], value[1:], value[:1] * 2, value[::-1]])
    if isinstance(value, dict):
        return None
    count = len(value) // 8 if value else SLOTS
    if key == "multipliers" and dice.random() < 0.7:
        return np.eye(count)[dice.randrange(count)].tobytes()
    if key == "values":  # Masked, so only a change of it has a known effect.
        shift = dice.choices([0, 0, 0, 1, 2**28, 2**40, 2**63, 2**64 - 2**30], k=len(value) // 8)
        return (np.frombuffer(value, "<u8") + np.array(shift, "<u8")).tobytes()
    return np.array(dice.choices(FLOATS, k=dice.choice([count] * 5 + [count + 1]))).tobytes()


@pytest.mark.parametrize("seed", range(4))
def test_the_decoder_raises_nothing_but_peer_errors(seed):
    dice, outcomes = random.Random(seed), Counter()
    for _ in range(1500):
        frame = bytearray(dice.choice(honest_frames()))
        at = dice.randrange(len(frame))
        if dice.random() < 0.5:
            frame[at : at + dice.choice([0, 1, 1, 4, 999])] = dice.randbytes(dice.randint(0, 2))
        else:
            fields = msgpack.unpackb(frame)
            container, key = dice.choice([*places(fields)])
            container[key] = dice.choice([*JUNK, msgpack.ExtType(1, b"x"), msgpack.Timestamp(1)])
            frame = msgpack.packb(fields)
        try:
            message = decode(bytes(frame), Message)
        except PeerError as error:
            outcomes[error.reason] += 1
            assert str(error).isprintable() and len(str(error)) < 300
        else:
            outcomes["accepted"] += 1
            assert decode(encode(message), Message) == message
    assert outcomes["malformed"] > 1000 and outcomes["accepted"] > 10


@pytest.mark.parametrize(
    "frame",
    [b"", b"\x91" * 100_000, b"\xdd\xff\xff\xff\xff", b"\x81\x90\x01", bytes(MAX_FRAME_BYTES + 1)],
    ids=["empty", "deep", "a huge array", "an array as a key", "oversized"],
)
def test_the_decoder_refuses_hostile_shapes(frame):
    with pytest.raises(PeerError):
        decode(frame, Message)


class Lying(Simulator):
    """One agent's messages have the fields of one name replaced, more or less often."""

    def __init__(self, dice, *arguments):
        super().__init__(*arguments)
        self.liar, self.lies, self._lying_dice = dice.choice("abc"), 0, dice
        self._rate, self._key = dice.choice([0.1, 0.5, 1]), None
        self._turns_before = dice.choice([0, 0, dice.randrange(40)])

    def post(self, time_s, delivery):
        sender, _, message = delivery
        frame, dice = encode(message), self._lying_dice
        assert decode(frame, Message) == message  # A victim must not pass bad values on.
        self._turns_before -= sender == self.liar
        if sender == self.liar and self._turns_before < 0 and dice.random() < self._rate:
            fields = msgpack.unpackb(frame)
            everywhere = [*places(fields["body"]), (fields, "epoch"), (fields, "boot")]
            if self._key is None or dice.random() < 0.2:
                self._key = dice.choice(everywhere)[1]
            for container, key in everywhere:
                if key == self._key or dice.random() < 0.03:
                    container[key] = plausible(dice, key, container[key])
            try:
                forged = decode(msgpack.packb(fields), Message)
            except PeerError:
                forged = message
            self.lies, message = self.lies + (forged != message), forged
        super().post(time_s, delivery._replace(message=message))


def run_with_a_liar(seed):
    dice = random.Random(seed)
    table = table_of(
        method=dice.choice(["admm", "admm", "ddpm"]), stop=dice.choice(["gap"] * 5 + ["rounds"])
    )
    table |= dice.choice([{}, {"tariff": TARIFF}, {"tariff": TARIFF | {"site_limit_kw": 2}}])
    ready, oracle = load_fleet(table), Oracle(table)
    shared = replace(ready.shared, live=dice.random() < 0.3)
    simulator = Lying(
        dice,
        lambda name: Planner(name, ready.members[name].model, shared),
        ready.neighbours,
        Network(delay_s=0.05),
    )
    record = simulator.run(until_s=10)
    assert record.finished == {*"abc"}
    for name, plan in record.plans.items():
        assert oracle.loads[name].violation(plan.loads[name].power_kw) <= SLACK
        json.loads(plan.to_json(), parse_constant=pytest.fail)
    return simulator.lies


@pytest.mark.parametrize("first_seed", range(0, 60, 10))
def test_a_liar_cannot_crash_or_hang_an_agent_or_break_its_limits(first_seed):
    assert sum(run_with_a_liar(seed) for seed in range(first_seed, first_seed + 10)) > 20
