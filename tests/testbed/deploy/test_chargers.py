"""A fleet of OCPP chargers gets its ports and passwords."""

import tomllib

import yaml

from peakmesh.cli import main
from support.fleets import fleet, write
from support.ocpp_bench import ocpp_charger


def provision(folder, loads, *options):
    (folder / "password").write_text("secret\n")
    path = write(fleet(*loads, live={}), folder / "fleet.toml")
    assert main(["provision", str(path), "--out", str(folder / "site"), *options]) == 0
    (compose,) = (folder / "site").glob("*compose*")
    return yaml.safe_load(compose.read_text())["services"]


def test_each_container_publishes_its_port_and_has_its_password(tmp_path):
    loads = [ocpp_charger(f"bay-{n}", 0, listen=f"0.0.0.0:900{n}") for n in (1, 2)]
    assert provision(tmp_path, loads)["bay-2"]["ports"] == ["9002:9002"]
    folder = tmp_path / "site/bay-2"
    copy = folder / tomllib.loads((folder / "agent.toml").read_text())["device"]["password_file"]
    assert copy.read_text() == "secret\n" and copy.stat().st_mode & 0o077 == 0


def test_chargers_that_share_a_port_share_a_container_on_the_hosts_network(tmp_path):
    loads = [ocpp_charger(name, 9000) for name in ("a", "b")]
    services = provision(tmp_path, loads, "--loopback", "7000")
    assert services["a"]["command"] == ["peakmesh-agent", "./a/agent.toml", "./b/agent.toml"]
    assert services["a"]["volumes"] == ["./a:/peakmesh/a", "./b:/peakmesh/b"]
    assert "b" not in services
