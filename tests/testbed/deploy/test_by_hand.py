"""Agents from `provision --loopback`, each started as a person would."""

import random
import socket
import subprocess
import sys
import tomllib
import urllib.request

import numpy as np
import pytest
import tomli_w

from peakmesh.fleet.file import load_fleet
from peakmesh.results.central import central_total_kw
from support import fleets

LOADS = [fleets.car(), fleets.room(), fleets.battery(), fleets.house()]
NAMES = [load["name"] for load in LOADS]
PATIENT = {"peer_timeout_s": 150}


def assert_optimal(plans, table, missing=()):
    fleet = load_fleet(table)
    loads = {name: load for plan in plans for name, load in plan["loads"].items()}
    assert loads.keys() == {*fleet.names} - {*missing}
    best_kw = central_total_kw(fleet, loads).max()
    peak_kw = np.sum([load["power_kw"] for load in loads.values()], axis=0).max()
    assert best_kw - 1e-5 <= peak_kw <= best_kw * 1.001 + 1e-5
    for plan in plans:
        assert (plan["status"], plan["missing"]) == ("optimal", [*missing])
        assert plan["peak_kw"] == pytest.approx(peak_kw, abs=1e-4)


def edit(path, change):
    table = tomllib.loads(path.read_text())
    change(table)
    path.with_suffix(".new").write_text(tomli_w.dumps(table))
    path.with_suffix(".new").replace(path)


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_agents_start_in_any_order_with_no_coordinator(site):
    site.provision(table := fleets.fleet(*LOADS, solver=PATIENT))
    for name in random.Random(3).sample(NAMES, len(NAMES)):
        site.start(name)
        site.until(lambda n=name: listens(site.port + NAMES.index(n)) or "wrote" in site.log(n))
    assert_optimal(site.plans(NAMES), table)


def test_an_agent_imports_only_what_it_uses(site):
    site.provision(fleets.fleet(*LOADS[:2], solver=PATIENT))
    site.start("car")
    script = (
        "import sys, peakmesh_agent.cli as cli;"
        "assert cli.main(['room/agent.toml']) == 0; print(*sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=site.out, capture_output=True)
    modules = set(done.stdout.decode().split())
    assert "daqp" in modules
    heavy = {"peakmesh", "networkx", "scipy", "highspy", "openpyxl", "aiomqtt", "prometheus_client"}
    assert not modules & {*heavy, "peakmesh_agent.timeseries.files.series"}


def test_an_agent_killed_between_rounds_rejoins(site):
    """On a line, the car can run two rounds before it needs the house, which starts last."""
    site.provision(table := fleets.fleet(*LOADS, solver=PATIENT, topology={"kind": "line"}))
    address = f"127.0.0.1:{site.port + 10}"
    edit(site.out / "car/agent.toml", lambda config: config["agent"].update(http=address))
    site.start("car", "room", "battery")
    site.until(lambda: listens(site.port + 10))

    def rounds():
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://{address}/metrics", timeout=100) as answer:
            lines = answer.read().decode().splitlines()
        return next(float(x.split()[-1]) for x in lines if x.startswith("peakmesh_rounds_total"))

    site.until(lambda: rounds() >= 2)
    site.kill("car")
    site.start("house", "car")
    assert_optimal(site.plans(NAMES), table)
    assert "car has restarted" in site.log("room")


def test_an_agent_left_dead_is_named(site):
    site.provision(table := fleets.fleet(*LOADS, solver={"peer_timeout_s": 20}))
    site.start("battery")  # The first by name, and so the root of the tree.
    site.until(lambda: listens(site.port + NAMES.index("battery")))
    site.kill("battery")
    site.start(*(others := ["house", "room", "car"]))
    assert_optimal(site.plans(others), table, missing=["battery"])


def forget_neighbours(config):
    del config["neighbour"], config["roster"]


def test_agents_that_know_only_the_coordinator_outlive_it(site):
    site.provision(table := fleets.fleet(*LOADS[:3], solver=PATIENT), coordinator=True)
    for name in NAMES[:3]:
        edit(site.out / name / "agent.toml", forget_neighbours)
    site.start("car", "_coordinator", "room")
    for name in ("car", "room"):
        site.until_logged(name, "the coordinator links us")
        site.kill(name)
    site.start("battery")
    site.until_logged("battery", "the coordinator links us to car, room")
    site.processes["_coordinator"].terminate()
    assert site.processes["_coordinator"].wait(100) == 0

    site.start("car", "room")
    assert_optimal(site.plans(NAMES[:3]), table)
    assert "topology.json" in site.log("car")


def test_loads_come_and_go_while_the_others_keep_their_old_configs(site):
    """The car's only neighbour is removed during the negotiation. It must not end up alone."""
    line = {"solver": PATIENT, "topology": {"kind": "line"}}
    car, room, battery, house = LOADS
    site.provision(fleets.fleet(car, room, battery, **line), coordinator=True)
    site.start("_coordinator", "car")
    site.until_logged("car", "the coordinator links us to room, of 3")
    site.start("battery")
    site.until_logged("battery", "the coordinator links us to room, of 3")

    site.provision(table := fleets.fleet(car, house, battery, **line), coordinator=True)
    site.start("house")
    plans = site.plans(["car", "house", "battery"])
    # The roster that a negotiation began with decides who counts as missing from it.
    assert all(plan["missing"] in ([], ["room"]) for plan in plans)
    assert_optimal([plan | {"missing": []} for plan in plans], table)


def test_an_agent_that_can_learn_of_no_fleet_writes_no_plan(site):
    site.provision(fleets.fleet(*LOADS[:2], solver={"peer_timeout_s": 0.5}), coordinator=True)
    edit(site.out / "car/agent.toml", forget_neighbours)
    site.start("car")
    assert site.processes["car"].wait(200) == 1
    assert "no answer from the coordinator" in site.log("car")
    assert not (site.out / "car/plan.json").exists()
