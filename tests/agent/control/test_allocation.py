import numpy as np
import pytest

from peakmesh_agent.control.regulation.allocation import Allocation, Ceiling
from peakmesh_agent.control.regulation.curves import add_bids, divide_grant, served_kw
from peakmesh_agent.control.regulation.ladder import curve_of
from peakmesh_protocol.wave_messages import (
    LARGEST_KW,
    Bid,
    BranchBid,
    BranchGrant,
    Curve,
    Draw,
    Grant,
    MeterReport,
    Poll,
    Share,
    WaveMessage,
)
from support.holding_campaign import draw_site


def random_bid(dice):
    levels = sorted(dice.choice(40, 3, replace=False).tolist())
    lump = (levels[0], float(dice.choice([1.38, 4.14]))) if dice.random() < 0.5 else None
    rungs = list(zip(levels, np.sort(dice.uniform(0, 11, 3)).tolist(), strict=True))
    bid = BranchBid(now=curve_of(0, rungs, lump), fallback=Curve(), draw=Draw())
    return Bid(members=1, branches={str(dice.choice(list("abc"))): bid})


@pytest.mark.parametrize("seed", range(40))
def test_what_the_loads_take_from_a_divided_grant_is_under_every_ceiling(seed):
    dice = np.random.default_rng(seed)
    groups = [[random_bid(dice) for _ in range(3)] for _ in range(3)]
    sums = [add_bids(group) for group in groups]
    curves = {name: bid.now for name, bid in add_bids(sums).branches.items()}
    ceilings = [
        Ceiling(cause="limit", weights=weights, room_kw=dice.uniform(0, 50))
        for weights in ({"a": 1, "b": 1, "c": 1}, {"a": 1, "b": 1 / 3})
    ]
    served = Allocation(curves, ceilings)
    grant = Grant(branches={name: BranchGrant(now=served.share(name)) for name in curves})
    taken_kw = dict.fromkeys("abc", 0)
    for group, part in zip(groups, divide_grant(grant, sums), strict=True):
        for bid, own in zip(group, divide_grant(part, group), strict=True):
            ((name, asked),) = bid.branches.items()
            lumps = own.branches[name].now.lumps
            assert [kw for _, kw in lumps] in ([], [kw for _, kw, _ in asked.now.lumps])
            taken_kw[name] += served_kw(asked.now, own.branches[name].now)
    for ceiling in ceilings:
        used_kw = sum(weight * taken_kw[name] for name, weight in ceiling.weights.items())
        assert used_kw <= ceiling.room_kw + 1e-5


def lie(dice, body):
    """A message of the same kind that the wire admits."""

    def power():
        return float(dice.choice([0, 1e-6, 3, LARGEST_KW]) * dice.choice([1, -1]))

    def level():
        return int(dice.integers(128))

    def curve():
        lumps = ((level(), abs(power()), max(abs(power()), 1e-6)),)
        return Curve(floor_kw=power(), steps=((level(), abs(power())),), lumps=lumps)

    if isinstance(body, Poll):
        return body.model_copy(update={"rank": int(dice.integers(3))})
    names = [*body.branches, "garage 123 meter", " 123 meter", "row 2 solar", "?"]
    names = dice.choice(names, 3).tolist()
    if isinstance(body, Grant):
        share = Share(level=dice.uniform(0, 128), lumps=((level(), abs(power())),))
        grant = BranchGrant(now=share, fallback=share, probe=dice.random(), rest_kw=power())
        return Grant(branches=dict.fromkeys(names, grant))
    draw = Draw(**{key: abs(power()) for key in Draw.model_fields})
    phases_kw = (power(), power(), power())
    report = MeterReport(
        number=level(), age_s=0, power_kw=power(), phases_kw=phases_kw, declared_peak_kw=power()
    )
    bid = BranchBid(now=curve(), fallback=curve(), draw=draw, meter=report)
    return Bid(members=int(dice.integers(1, 9)), branches=dict.fromkeys(names, bid))


@pytest.mark.parametrize("seed", range(4))
def test_a_lying_neighbour_crashes_nobody_and_gets_no_device_beyond_its_range(seed):
    dice = np.random.default_rng(seed)
    site = draw_site(dice)
    liar = site["load-0"]
    receive = liar.receive

    def receive_and_lie(*arguments):
        receive(*arguments)
        liar.outbox[:] = [
            (name, WaveMessage(wave=message.wave, body=lie(dice, message.body)))
            for name, message in liar.outbox
        ]

    def check_commands(_):
        for name, device in site.devices.items():
            command = site[name].command
            assert abs((command and command.power_kw) or 0) <= device.max_kw + 1e-6

    liar.receive = receive_and_lie
    site.on_step.append(check_commands)
    site.run(260)
    for controller in site.agents.controllers.values():
        type(controller.state).model_validate_json(controller.state.model_dump_json())
