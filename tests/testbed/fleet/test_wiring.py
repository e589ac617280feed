import pytest

import peakmesh
from peakmesh.fleet.agent_tables import agent_table
from peakmesh_agent.config.wiring import Supply
from peakmesh_agent.runtime.config import read_config
from support.fleets import car, fleet, house, write

CIRCUITS = [
    {"name": "main", "limit_a": 100, "volts": 240},
    {"name": "deck", "parent": "main", "limit_kw": [9, 9, 9, 9, 5, 5, 5, 5]},
    {"name": "shed", "limit_kw": 3},
]


def meter(name, **keys):
    return {"name": name, "kind": "meter"} | keys


def test_every_limit_is_listed_with_the_share_of_a_load_that_it_sees():
    shared = peakmesh.load_fleet(
        fleet(car(), circuit=CIRCUITS, tariff={"site_limit_kw": 50})
    ).shared
    wiring = shared.wiring
    supply = Supply(circuit="deck", phases=[1, 3])
    seen = {
        limit.name: (limit.kw(shared.horizon)[-1], wiring.weight(limit, supply))
        for limit in wiring.limits
    }
    assert seen == {
        "site import": (50, 1),
        "deck": (5, 1),
        "main L1": (24, 0.5),
        "main L2": (24, 0),
        "main L3": (24, 0.5),
        "shed": (3, 0),
    }


def test_an_agent_is_told_the_wiring_and_its_own_supply(tmp_path):
    loaded = peakmesh.load_fleet(fleet(car(circuit="deck", phases=[2]), house(), circuit=CIRCUITS))
    config = read_config(write(agent_table(loaded, "car"), tmp_path / "agent.toml"))
    assert config.supply == Supply(circuit="deck", phases=[2])
    assert config.shared.handshake == loaded.shared.handshake
    assert "supply" not in agent_table(loaded, "house")


def test_a_fleet_with_no_wiring_writes_and_sends_nothing_of_it():
    loaded = peakmesh.load_fleet(fleet(car()))
    assert agent_table(loaded, "car").keys() == {"format", "horizon", "solver", "load"}
    assert "circuits" not in loaded.shared.handshake


def test_agents_with_different_wiring_do_not_plan_together():
    def handshake(circuits):
        return peakmesh.load_fleet(fleet(car(), circuit=circuits)).shared.handshake

    assert handshake(CIRCUITS) == handshake(CIRCUITS[::-1])
    assert handshake(CIRCUITS) != handshake([*CIRCUITS[:2], {"name": "shed", "limit_kw": 4}])


def test_the_site_and_each_circuit_may_have_a_meter():
    meters = meter("a"), meter("b", circuit="main"), meter("c", circuit="deck")
    assert peakmesh.load_fleet(fleet(*meters, circuit=CIRCUITS)).names == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("loads", "circuits", "message"),
    [
        ([car(circuit="dek")], CIRCUITS, "load 'car': circuit is 'dek', .* did you mean 'deck'"),
        ([car(circuit="deck")], [], r"add a \[\[circuit\]\] of that name"),
        ([car()], [*CIRCUITS, {"name": "x", "parent": "mian"}], "'mian', .* did you mean 'main'"),
        ([car()], [{"name": "a", "parent": "b"}, {"name": "b", "parent": "a"}], "a > b > a"),
        ([car()], [{"name": "a", "parent": "a"}], "a > a"),
        ([car()], [{"name": "a"}, {"name": "a"}], "circuit 'a': an earlier circuit has that name"),
        ([car()], {"name": "a"}, "double brackets"),
        ([car()], [{"limit_kw": 3}], "circuit number 1: name is missing"),
        ([car()], [{"name": "a", "limit_a": -1}], "circuit 'a': limit_a is -1: give a number from"),
        *(
            ([car(phases=phases)], [], "load 'car': phases is .*: list the phases")
            for phases in ([], [0], [4], [1, 1], 3, ["L1"], [True], [[1]])
        ),
        (
            [meter("a", circuit="deck"), meter("b", circuit="deck")],
            CIRCUITS,
            "the circuit 'deck' has one meter",
        ),
    ],
)
def test_bad_wiring_is_refused_with_the_fix(loads, circuits, message):
    with pytest.raises(peakmesh.InputError, match=message):
        peakmesh.load_fleet(fleet(*loads, circuit=circuits))
