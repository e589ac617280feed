import json
import re
import urllib.error
import urllib.request
from contextlib import suppress

import pytest

from peakmesh.fleet.file import load_fleet
from support.tools import ROOT

pytestmark = pytest.mark.timeout(1800)  # The first test also makes the images.
NAMES = load_fleet(ROOT / "testbed/peakmesh/demo/street-live.toml").names


def fetch(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=60) as page:
        return page.read().decode()


def test_the_root_file_brings_up_a_live_street_and_its_page(project):
    compose = project(ROOT / "docker-compose.yml", PEAKMESH_PORT="0", PEAKMESH_WATCH_TOKEN="")
    compose("up", "-d")
    token = compose.until(lambda: re.search(r"\?token=\S+", compose.log("observer")))[0]
    [port] = compose.containers()["observer"]["NetworkSettings"]["Ports"]["8080/tcp"]
    assert port["HostIp"] == "127.0.0.1"
    url = f"http://127.0.0.1:{port['HostPort']}"
    assert "peakmesh live" in fetch(f"{url}/{token}")
    with pytest.raises(urllib.error.HTTPError, match="401"):
        fetch(f"{url}/state")

    def whole_fleet_has_a_plan():
        with suppress(OSError):
            state = json.loads(fetch(f"{url}/state{token}&loads={','.join(NAMES)}"))
            agreed = (state.get("plan") or {}).get("members") == len(NAMES)
            return agreed and state["details"].keys() == {*NAMES} and state

    state = compose.until(whole_fleet_has_a_plan)
    assert [agent["name"] for agent in state["agents"]] == NAMES
    assert len(state["links"]) == 2 * len(NAMES)

    # The loop is closed through the broker: a device reports, and its agent sends a setpoint.
    for topic in ("peakmesh/heat-pump-1/state", "peakmesh/heat-pump-1/set"):
        listen = ["mosquitto_sub", "-h", "127.0.0.1", "-t", topic, "-C", "1", "-W", "200"]
        assert json.loads(compose.docker("exec", "broker", *listen))

    compose.until_healthy([*NAMES, "coordinator", "observer", "broker"])
    stopped = [NAMES[0], "observer", "devices"]
    for service in stopped:
        compose.docker("stop -t 100", service)
    assert compose.exit_codes(stopped) == dict.fromkeys(stopped, 0)
    assert not any(each["RestartCount"] for each in compose.containers().values())
