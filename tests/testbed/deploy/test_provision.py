import re
import shlex
import shutil
import stat
import tomllib

import pytest
import yaml

from peakmesh.cli import main
from peakmesh.fleet.file import load_fleet
from peakmesh_agent.runtime.config import read_config
from peakmesh_coordinator.enrolment import Enrolment
from peakmesh_protocol.transport.keys import public_key, read_secret
from support import fleets
from support.tools import ROOT

THREE = fleets.fleet(fleets.car(), fleets.room(), fleets.battery())
LIVE = fleets.fleet(fleets.room(), fleets.battery(observe=False), live={}, mqtt={"host": "mq"})
AWKWARD = [
    *("coordinator", "plan", "setup", "Observer", "broker", "localhost", "state", "x-car"),
    *("a_b", "a.b", "a-b", "a--b", "a-b-state", "no", "y", "null", "007", "1e3", "10.0.0.1"),
    *("car.", "a" * 63, "a" * 62 + "b"),
]


@pytest.fixture
def out(tmp_path):
    return tmp_path / "site"


@pytest.fixture
def provision(tmp_path, out):
    def run(table, *options):
        path = fleets.write(table, tmp_path / "fleet.toml")
        return main(["provision", str(path), "--out", str(out), *options])

    return run


def configs(out):
    return {path.parent.name: read_config(path) for path in out.glob("*/agent.toml")}


def secrets(out):
    return {path.parent.name: read_secret(path) for path in out.glob("*/secret.key")}


def read_yaml(path):
    return yaml.safe_load(path.read_text())


def on_hosts(*addresses, **tables):
    loads = [fleets.room(f"room-{n}", address=a) for n, a in enumerate(addresses)]
    return fleets.fleet(*loads, **tables)


def test_each_folder_has_its_own_load_and_key_and_knows_its_neighbours(provision, out):
    assert provision(THREE) == 0
    keys, fleet = secrets(out), load_fleet(THREE)
    assert configs(out).keys() == {"car", "room", "battery"}
    assert len({*keys.values()}) == 4
    for name, config in configs(out).items():
        assert stat.S_IMODE((out / name / "secret.key").stat().st_mode) == 0o600
        assert config.load.kind == fleet.members[name].load.kind
        assert config.network.coordinator.public_key == public_key(keys["_coordinator"])
        assert [(p.name, p.address, p.public_key) for p in config.network.neighbour] == [
            (peer, f"{peer}:5555", public_key(keys[peer])) for peer in fleet.neighbours[name]
        ]
    enrolled = Enrolment(out / "_coordinator/coordinator.toml").names
    assert enrolled == {public_key(keys[name]): name for name in fleet.names}
    for path in out.rglob("*"):
        if path.is_file() and path.name != "secret.key":
            assert not any(key in path.read_text() for key in keys.values())


def test_provisioning_again_keeps_every_key_and_retires_a_removed_load(provision, out, capsys):
    provision(THREE)
    before = secrets(out)
    assert provision(fleets.fleet(fleets.car(), fleets.house(), fleets.battery())) == 0
    assert before.items() < secrets(out).items()
    assert configs(out).keys() == {"car", "house", "battery"}
    assert "room has left the fleet" in capsys.readouterr().err
    assert provision(THREE, "--loopback", "7000") == 0
    assert before.items() < secrets(out).items()
    assert not (out / "docker-stack.yml").exists()


def test_a_damaged_key_is_reported_and_not_replaced(provision, out, capsys):
    provision(THREE)
    (out / "car/secret.key").write_text("half")
    assert provision(THREE) == 2
    assert "holds no secret key" in capsys.readouterr().err
    assert (out / "car/secret.key").read_text() == "half"


@pytest.mark.parametrize(
    "path", ["docker-compose.yml", "docker-stack.yml", "car/agent.toml", "car"]
)
def test_someone_elses_file_is_never_overwritten(provision, out, path):
    (out / path).parent.mkdir(parents=True)
    (out / path).write_text("mine")
    assert provision(THREE) == 2
    assert [file.read_text() for file in out.rglob("*") if file.is_file()] == ["mine"]


def test_a_container_gets_only_its_own_folder_and_is_confined(provision, out):
    provision(THREE)
    services = read_yaml(out / "docker-compose.yml")["services"]
    for name in ("car", "room", "battery"):
        assert services[name]["volumes"] == [
            f"./{name}:/peakmesh:ro",
            f"{name}-state:/peakmesh/state",
        ]
        assert "/health" in services[name]["healthcheck"]["test"][-1]
        assert services[name]["user"].startswith(f"{(out / name / 'secret.key').stat().st_uid}:")
    for service in services.values():
        assert not service["user"].startswith("0:")
        assert service["mem_limit"] and service["read_only"] and service["cap_drop"] == ["ALL"]
    assert all("-state:" in mount for mount in services["plan"]["volumes"][1:])


def test_the_stack_gives_each_service_its_own_config_and_secret_and_renames_a_change(
    provision, out
):
    provision(THREE)
    stack = read_yaml(out / "docker-stack.yml")
    for kind, file in [("configs", "agent.toml"), ("secrets", "secret.key")]:
        [mount] = stack["services"]["car"][kind]
        assert stack[kind][mount["source"]] == {"file": f"./car/{file}"}
        assert (mount["target"], mount["mode"]) == (f"/peakmesh/{file}", 0o400)
    provision(THREE | {"load": [fleets.car(energy_kwh=9), *THREE["load"][1:]]})
    later = read_yaml(out / "docker-stack.yml")
    assert later["secrets"] == stack["secrets"]
    assert len(later["configs"].keys() - stack["configs"].keys()) == 1


def test_any_legal_name_gets_a_service_of_its_own_that_is_a_host_name(provision, out):
    assert provision(fleets.fleet(*map(fleets.house, AWKWARD))) == 0
    assert configs(out).keys() == {*AWKWARD}
    services = read_yaml(out / "docker-compose.yml")["services"]
    assert len(services) == len(AWKWARD) + 2
    assert all(re.fullmatch(r"(?!x-)[a-z][a-z0-9-]{0,28}[a-z0-9]", name) for name in services)
    for config in configs(out).values():
        for peer in config.network.neighbour:
            service = services[peer.address.removesuffix(":5555")]
            assert service["volumes"][0] == f"./{peer.name}:/peakmesh:ro"


def test_loopback_counts_ports_up_and_needs_no_coordinator(provision, out):
    assert provision(THREE, "--loopback", "65533", "--metrics", "9100") == 0
    hosts = [configs(out)[name].network for name in ("car", "room", "battery")]
    assert [each.agent.bind for each in hosts] == [f"127.0.0.1:{65533 + n}" for n in range(3)]
    assert [each.agent.http for each in hosts] == [f"127.0.0.1:{9100 + n}" for n in range(3)]
    assert all(not each.coordinator and each.agent.plan_file == "plan.json" for each in hosts)
    assert read_yaml(out / "docker-compose.yml")["services"]["car"]["network_mode"] == "host"


def test_bare_hosts_listen_on_the_ports_of_their_addresses(provision, out):
    table = on_hosts("one.example:5556", "[::1]:7001", "two.example:5555", live={})
    assert provision(table, "--coordinator", "hub.example:6000") == 0
    first, second = (configs(out)[name].network for name in ("room-0", "room-1"))
    assert (first.agent.bind, second.agent.bind) == ("0.0.0.0:5556", "[::1]:7001")
    assert [peer.address for peer in first.neighbour] == ["[::1]:7001", "two.example:5555"]
    assert first.coordinator.address == "hub.example:6000"
    assert first.observer.address == "one.example:5557"
    assert Enrolment(out / "_coordinator/coordinator.toml").config.listen == "0.0.0.0:6000"


@pytest.mark.parametrize("options", [(), ("--loopback", "7000")])
def test_a_live_fleet_gets_an_observer_that_a_load_can_decline(provision, out, options):
    assert provision(LIVE, *options) == 0
    keys = secrets(out)
    assert configs(out)["room"].network.observer.public_key == public_key(keys["_observer"])
    assert configs(out)["battery"].network.observer is None
    assert tomllib.loads((out / "_observer/observer.toml").read_text()) == {
        "format": 1,
        "listen": "127.0.0.1:7002" if options else "0.0.0.0:5556",
        "secret_key_file": "secret.key",
        "agent": [{"name": "room", "public_key": public_key(keys["room"])}],
    }


def test_the_brokers_password_travels_as_a_secret(provision, out, tmp_path):
    (tmp_path / "pass word").write_text("sesame\n")
    assert provision(LIVE | {"mqtt": {"host": "mq", "password_file": "pass word"}}) == 0
    config = configs(out)["room"]
    copy = config.resolve(config.mqtt.password_file)
    assert (copy.read_text(), stat.S_IMODE(copy.stat().st_mode)) == ("sesame\n", 0o600)
    mounts = read_yaml(out / "docker-stack.yml")["services"]["room"]["secrets"]
    assert f"/peakmesh/{copy.name}" in [mount["target"] for mount in mounts]


def test_a_devices_secret_goes_to_its_own_load_which_may_reach_out(provision, out, tmp_path):
    (tmp_path / "shelly").write_text("sesame\n")
    device = {"driver": "http", "url": "http://meter.example", "password_file": "shelly"}
    meter = {"name": "meter", "kind": "meter", "device": device}
    assert provision(fleets.fleet(meter, fleets.room(), live={})) == 0
    config = configs(out)["meter"]
    copy = config.resolve(config.device.password_file)
    assert (copy.read_text(), stat.S_IMODE(copy.stat().st_mode)) == ("sesame\n", 0o600)
    assert list(out.glob(f"*/{copy.name}")) == [copy]
    mounts = read_yaml(out / "docker-stack.yml")["services"]["meter"]["secrets"]
    assert f"/peakmesh/{copy.name}" in [mount["target"] for mount in mounts]
    services = read_yaml(out / "docker-compose.yml")["services"]
    assert ["outside" in services[name]["networks"] for name in ("meter", "room")] == [True, False]

    assert provision(fleets.fleet(meter, live={}, mqtt={}), "--demo") == 0
    assert configs(out)["meter"].device.driver == "mqtt"


def test_a_demo_points_agents_and_devices_at_its_own_broker(provision, out):
    assert provision(LIVE | {"mqtt": {"host": "mq", "tls": True, "prefix": "p"}}, "--demo") == 0
    devices = load_fleet(out / "_devices/fleet.toml")
    assert devices.names == ["room", "battery"]
    for mqtt in (devices.mqtt, configs(out)["room"].mqtt):
        assert (mqtt.host, mqtt.port, mqtt.tls, mqtt.prefix) == ("broker", 1883, False, "p")


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (THREE, "--loopback 65534", "needs 3 ports from there up"),
        (THREE, "--loopback 0", "--loopback 0"),
        (LIVE, "--loopback 65534", "needs 3 ports"),
        (THREE, "--loopback 7000 --coordinator 127.0.0.1:7001", "both have 127.0.0.1:7001"),
        (THREE, "--loopback 7000 --metrics 7002", "both have 127.0.0.1:7002"),
        (THREE, "--loopback 7000 --coordinator hub", "'hub' is no address"),
        (THREE, "--coordinator hub:1", "need --loopback"),
        (THREE, "--loopback 7000 --observer hub:1", "no [live]"),
        (THREE, "--metrics 5555", "agents talk on that port"),
        (THREE, "--demo", "add [live] and [mqtt]"),
        (LIVE, "--demo --loopback 7000", "--demo is for containers"),
        (on_hosts("a:1", "A:1"), "", "both have A:1"),
        (on_hosts("a:1", "0.0.0.0:1"), "", "that others can reach"),
        (fleets.fleet(fleets.car(address="a:1"), fleets.room()), "", "'room' has no address"),
        (fleets.fleet(fleets.car("Docker-Compose.yml")), "", "rename the load"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(provision, out, capsys, table, options, message):
    assert provision(table, *options.split()) == 2
    assert message in capsys.readouterr().err
    assert not out.exists()


def test_compose_does_not_interpolate_a_path(tmp_path):
    (folder := tmp_path / "a: ${HOME}").mkdir()
    path = fleets.write(THREE, folder / "$f\nx: 1.toml")
    assert main(["provision", str(path), "--compose", str(tmp_path / "up.yml")]) == 0
    document = read_yaml(tmp_path / "up.yml")
    assert list(document) == ["x-defaults", "services", "networks", "volumes"]
    assert document["services"]["setup"]["volumes"][0]["source"] == "./a: $${HOME}"
    assert "/source/$$f\nx: 1.toml" in document["services"]["setup"]["command"]
    assert not list(tmp_path.rglob("*.key"))


@pytest.mark.parametrize("name", ["docker-compose.yml", "docker-compose.once.yml"])
def test_a_root_file_is_what_the_command_in_its_header_writes(name, tmp_path, monkeypatch):
    text = (ROOT / name).read_text()
    _, *arguments = shlex.split(text.splitlines()[1].removeprefix("#"))
    for path in (arguments[1], "Dockerfile"):
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / path, tmp_path / path)
    monkeypatch.chdir(tmp_path)
    assert main(arguments) == 0
    assert (tmp_path / name).read_text() == text, "run the command in its second line"
