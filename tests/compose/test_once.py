import json
import os
import shutil

import numpy as np
import pytest

from peakmesh.fleet.file import load_fleet
from peakmesh.results.central import central_total_kw
from peakmesh_agent.negotiation.plan import Plan
from support import fleets
from support.tools import EXAMPLES, ROOT, peakmesh

pytestmark = pytest.mark.timeout(1800)  # The first test also makes the images.
STREET = load_fleet(EXAMPLES / "street-8.toml")


@pytest.fixture
def checkout(tmp_path):
    """The root file and its fleet, away from the working tree, where the plan would land."""
    (tmp_path / "examples/street-8-plan").mkdir(parents=True)
    for path in ("docker-compose.once.yml", "examples/street-8.toml"):
        shutil.copy(ROOT / path, tmp_path / path)
    return tmp_path


def assert_optimal(path, fleet, missing=()):
    plan = Plan.model_validate_json(path.read_bytes())
    models = {name: m.model for name, m in fleet.members.items() if name not in missing}
    assert (plan.status, plan.missing) == ("optimal", sorted(missing))
    assert plan.loads.keys() == models.keys()
    assert not any(load.shortfall for load in plan.loads.values())
    peak_kw = np.sum([load.power_kw for load in plan.loads.values()], axis=0).max()
    best_kw = central_total_kw(fleet, models).max()
    assert plan.peak_kw == pytest.approx(peak_kw)
    assert plan.peak_lower_bound_kw - 1e-5 <= best_kw <= peak_kw + 1e-5
    assert peak_kw - plan.peak_lower_bound_kw <= fleet.shared.solver.tolerance * peak_kw + 1e-5


def test_the_root_file_makes_keys_and_an_optimal_plan(project, checkout):
    compose = project(checkout / "docker-compose.once.yml")
    compose("up", "-d")
    assert {*compose.exit_codes([*STREET.names, "setup", "plan"]).values()} == {0}
    assert_optimal(checkout / "examples/street-8-plan/plan.json", STREET)
    assert (checkout / "examples/street-8-plan/schedule.csv").exists()

    for name in STREET.names:
        container = compose.containers()[name]
        assert container["Config"]["User"] == "65532:65532"
        assert container["HostConfig"]["Memory"] == 256 * 2**20
        assert {mount["Name"]: mount["RW"] for mount in container["Mounts"]} == {
            f"{compose.name}_{name}-config": False,
            f"{compose.name}_{name}-state": True,
        }
    compose.until_healthy(["coordinator"])
    compose.docker("stop -t 100", "coordinator")
    assert compose.exit_codes(["coordinator"]) == {"coordinator": 0}


def test_a_fleet_outlives_a_kill_a_recreation_a_cut_cable_and_its_coordinator(project, checkout):
    late = "house-01"
    killed = "car-01"
    recreated = "battery-01"
    unplugged = "heat-pump-01"
    with (checkout / "examples/street-8.toml").open("a") as file:
        file.write("\n[solver]\npeer_timeout_s = 60\n")  # Room for a busy Docker engine.
    compose = project(checkout / "docker-compose.once.yml")

    # No round can end without the late one, so every fault falls inside the negotiation.
    early = [name for name in STREET.names if name != late]
    compose("up", "-d", *early)
    for name in early:
        compose.until(lambda name=name: "the coordinator links us" in compose.log(name))
    compose.until_healthy(early)
    before = compose.containers()[recreated]["Id"]
    compose.docker("stop -t 100", "coordinator")
    compose.docker("kill", killed)
    compose.docker(f"network disconnect {compose.name}_fleet", unplugged)
    compose.docker("stop -t 100", recreated)
    assert "stopped before the plan was final" in compose.log(recreated)
    compose.docker("rm", recreated)
    compose("up", "-d", "--no-deps", recreated, late)

    codes = compose.exit_codes([*STREET.names, "plan"])
    assert codes == dict.fromkeys(codes, 0) | {killed: 137}
    assert_optimal(checkout / "examples/street-8-plan/plan.json", STREET, [killed, unplugged])
    assert compose.containers()[recreated]["Id"] != before
    assert "using the neighbours in state/topology.json" in compose.log(recreated)
    assert "using the neighbours in agent.toml" in compose.log(late)

    compose.copy(unplugged, "/peakmesh/state/plan.json", checkout / "alone.json")
    alone = json.loads((checkout / "alone.json").read_text())
    assert alone["missing"] == sorted({*STREET.names} - {unplugged})
    assert alone["loads"][unplugged]["shortfall"] is None


def test_a_provisioned_folder_runs_whatever_its_loads_are_called(project, tmp_path):
    table = fleets.fleet(fleets.car("coordinator"), fleets.room("1.5"), fleets.battery("No_1"))
    path = fleets.write(table, tmp_path / "fleet.toml")
    (tmp_path / "site").mkdir()
    if os.geteuid() == 0:  # An ordinary user, whom the image does not know.
        os.chown(tmp_path / "site", 1234, 1234)
    assert peakmesh("provision", path, "--out", tmp_path / "site").returncode == 0
    compose = project(tmp_path / "site/docker-compose.yml")
    compose("up", "-d")
    assert compose.exit_codes(["plan"]) == {"plan": 0}
    assert_optimal(tmp_path / "site/_plan/plan.json", load_fleet(path))
    assert all(c["Config"]["User"].partition(":")[0] != "0" for c in compose.containers().values())
