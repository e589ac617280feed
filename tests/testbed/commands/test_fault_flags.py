"""Injecting faults from `peakmesh simulate`."""

import json

import pytest

from peakmesh import Network, load_fleet
from peakmesh.cli import main
from peakmesh.simulation.shards import simulate_fleet
from peakmesh_protocol.node import UNCONFIRMED
from support.fleets import car, fleet, house, room, write


@pytest.fixture
def simulate(tmp_path):
    loads = car("a", 0, 4), house("b"), car("c", 1, 4), room("d")
    path = write(fleet(*loads, slots=4, topology={"kind": "ring"}), tmp_path / "fleet.toml")
    arguments = ["simulate", str(path), "--out", str(tmp_path / "out"), "--no-report"]
    return lambda flags: main([*arguments, *flags.split()])


@pytest.mark.parametrize(
    ("flags", "missing", "warning"),
    [
        ("--kill a@0.05", ["a"], "dropped a"),
        ("--kill c", ["c"], "dropped c"),
        ("--kill a@0.05+10", [], "a has restarted"),
        ("--freeze b,c@0.05", ["b", "c"], "dropped b"),
        ("--cut a,b@0.05", [], "dropped b"),
        ("--partition d@0.05", ["d"], "dropped d"),
    ],
)
def test_each_flag_has_its_effect(simulate, tmp_path, capsys, flags, missing, warning):
    assert simulate(flags) == 0
    plan = json.loads((tmp_path / "out/plan.json").read_text())
    assert (plan["status"], plan["missing"]) == ("optimal", missing)
    assert warning in capsys.readouterr().err


def test_the_other_side_of_a_partition_gets_a_file_of_its_own(simulate, tmp_path):
    assert simulate("--partition d@0.05") == 0
    other = json.loads((tmp_path / "out/plan-part-2.json").read_text())
    assert ([*other["loads"]], other["missing"]) == (["d"], ["a", "b", "c"])


def test_a_seed_fixes_the_run(simulate, capsys):
    clocks = []
    for seed in (1, 1, 2):
        assert simulate(f"--loss 0.2 --repeat 0.1 --jitter-s 0.05 --kill c@1+3 --seed {seed}") == 0
        clocks += [line for line in capsys.readouterr().out.splitlines() if "clock" in line]
    assert clocks[0] == clocks[1] != clocks[2]


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--kill aa@1", 2, "names 'aa', which is no load"),
        ("--kill a@soon", 2, "write NAME@AT"),
        ("--freeze a@-1", 2, "give a start from 0"),
        ("--freeze a@1+nan", 2, "positive duration"),
        ("--cut a,c", 2, "those of a are b, d"),
        ("--loss 20", 2, "give a number from 0 to 1"),
        ("--delay-s nan", 2, "delay_s is nan"),
        ("--kill a,b,c,d", 1, "no agent finished"),
    ],
)
def test_a_fault_that_cannot_be_is_explained(simulate, tmp_path, capsys, flags, status, message):
    assert simulate(flags) == status
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out/plan.json").exists()


def test_a_lost_last_message_raises_no_doubt_where_nobody_split_off(simulate, tmp_path, capsys):
    fleet = load_fleet(tmp_path / "fleet.toml")
    seed = next(
        seed
        for seed in range(50)
        if UNCONFIRMED in str(simulate_fleet(fleet, Network(loss=0.3, seed=seed)).warnings)
    )
    assert simulate(f"--loss 0.3 --seed {seed}") == 0
    assert UNCONFIRMED not in capsys.readouterr().err
