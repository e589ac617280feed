import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from peakmesh import RunError, load_fleet, simulate
from peakmesh.simulation.network import Network
from peakmesh.simulation.shards import simulate_fleet
from support.fleets import battery, car, fleet, house, random_fleet, room, write
from support.tools import command, peakmesh

ENDLESS = {"method": "ddpm", "tolerance": 1e-9, "max_rounds": 10**6, "deadline_s": 120}


def test_real_processes_and_the_simulator_write_the_same_files(tmp_path):
    path = write(fleet(car(), room(), battery(), house()), tmp_path / "fleet.toml")
    for way in ("run", "simulate"):
        done = peakmesh(way, path, "--out", tmp_path / way, "--trace")
        assert (done.returncode, done.stderr) == (0, "")
        assert "optimal" in done.stdout and "\x1b" not in done.stdout
    for name in ("plan.json", "schedule.csv"):
        assert (tmp_path / "run" / name).read_text() == (tmp_path / "simulate" / name).read_text()
    plan = json.loads((tmp_path / "run/plan.json").read_text())
    header, *rows = csv.reader((tmp_path / "run/schedule.csv").open())
    assert header == ["slot_start", "car", "room", "battery", "house"]
    assert [row[0] for row in rows] == plan["slot_starts"]
    assert [float(row[2]) for row in rows] == [
        round(power_kw, 6) for power_kw in plan["loads"]["room"]["power_kw"]
    ]
    assert (tmp_path / "run/trace.csv").read_text().startswith("round,peak_kw\n1,")
    assert (tmp_path / "run/report.html").exists()


@pytest.mark.filterwarnings("ignore:.*fork")
def test_spreading_a_simulation_over_processes_changes_nothing():
    loaded = load_fleet(random_fleet(7, count=12))
    one, three = (simulate_fleet(loaded, Network(), processes=count) for count in (1, 3))
    assert one.fleet_plans(loaded) == three.fleet_plans(loaded)


def start_endless_run(tmp_path, **solver):
    table = fleet(car(), room(), battery(), solver=ENDLESS | solver, topology={"kind": "complete"})
    launcher = subprocess.Popen(
        [command("peakmesh"), "run", write(table, tmp_path / "f.toml"), "--out", tmp_path / "out"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    assert any(line.startswith("round") for line in iter(launcher.stdout.readline, ""))
    children = [
        int(stat.parent.name)
        for stat in Path("/proc").glob("[0-9]*/stat")
        if status(stat.parent.name)[1:2] == [str(launcher.pid)]
    ]
    assert len(children) == 3
    return launcher, children


def status(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return ["Z"]


def assert_all_end(pids):
    end_s = time.monotonic() + 60
    while any(status(pid)[0] != "Z" for pid in pids):
        assert time.monotonic() < end_s
        time.sleep(0.05)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_agent_outlives_the_launcher(tmp_path, how):
    launcher, children = start_endless_run(tmp_path)
    launcher.send_signal(how)
    _, errors = launcher.communicate()
    assert_all_end(children)
    assert launcher.returncode != 0 and "Traceback" not in errors
    assert not (tmp_path / "out").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_run_goes_on_without_a_crashed_agent(tmp_path):
    launcher, children = start_endless_run(tmp_path, peer_timeout_s=4, deadline_s=8)
    os.kill(children[0], signal.SIGKILL)
    _, errors = launcher.communicate()
    assert_all_end(children)
    assert launcher.returncode == 0 and "ended by signal 9" in errors
    assert len(json.loads((tmp_path / "out/plan.json").read_text())["missing"]) == 1


def test_an_earlier_plan_is_replaced_whole_or_not_at_all(tmp_path, monkeypatch):
    simulate(fleet(car()), out=tmp_path, trace=True)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    syncs = iter([None])

    def fill_up(_):
        if next(syncs, "full"):
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(RunError, match="No space left"):
        patch.setattr(os, "fsync", fill_up)
        simulate(fleet(room()), out=tmp_path)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before
    simulate(fleet(room()), out=tmp_path, report=False)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["plan.json", "schedule.csv"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--out", "f.toml"], "is a file"),
        (["--out", "o", "--max-rounds", "0"], "max_rounds is 0"),
        (["--out", "o", "--tolerance", "nan"], "tolerance is nan"),
    ],
)
def test_bad_options_exit_2(tmp_path, options, message):
    write(fleet(car()), tmp_path / "f.toml")
    done = peakmesh("run", "f.toml", *options, cwd=tmp_path)
    assert done.returncode == 2 and message in done.stderr and "Traceback" not in done.stderr
