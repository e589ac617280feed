import asyncio
import json
import logging
import socket
import time
from types import SimpleNamespace
from urllib.error import HTTPError, URLError
from urllib.request import urlopen

import pytest
from prometheus_client.parser import text_string_to_metric_families

from peakmesh_agent.monitoring.http import problems
from peakmesh_agent.monitoring.server import Response, serving
from peakmesh_protocol.errors import RunError
from support.fleets import fleet, house, room


def get(address, path):
    try:
        with urlopen(f"http://{address}{path}", timeout=60) as response:
            return response.status, response.read().decode()
    except HTTPError as error:
        return error.code, error.read().decode()
    except URLError:
        return None, ""


def metrics(address):
    families = text_string_to_metric_families(get(address, "/metrics")[1])
    return {
        " ".join([s.name, *(value for key, value in s.labels.items() if key != "agent")]): s.value
        for family in families
        for s in family.samples
    }


def test_a_live_agent_is_healthy_without_its_neighbour_but_not_without_its_disk(site, until):
    live = {"speed": 1200, "lead_s": 2.5, "origin_s": time.time()}
    site.lay_out(fleet(room(), house(), live=live))
    (state := site.folder / "room").symlink_to(".")
    site.start("room")
    address = site.http["room"]
    alone = {"peakmesh_setpoint_source local": 1, "peakmesh_neighbours dropped": 1}
    alone |= {"peakmesh_healthy": 1}
    found = until(lambda: alone.items() <= (now := metrics(address)).items() and now)
    assert 0 < found["peakmesh_setpoint_kw"] <= 3
    assert found["peakmesh_setpoint_source fleet"] == found["peakmesh_neighbours active"] == 0
    until(lambda: get(address, "/health") == (200, '{"status": "ok", "problems": []}'))
    assert get(address, "/other")[0] == 404

    (site.folder / "broken").symlink_to("room.toml")
    (site.folder / "broken").replace(state)  # In one step, a file where its folder was.
    until(lambda: "state folder" in get(address, "/health")[1])
    code, body = get(address, "/health")
    assert (code, json.loads(body)["status"]) == (503, "failing")


def test_having_no_setpoint_is_a_problem_only_once_the_start_is_over():
    live = SimpleNamespace(
        state_file=SimpleNamespace(failing=False),
        controller=SimpleNamespace(
            slots=SimpleNamespace(slot_s=900), replanner=SimpleNamespace(setpoint=lambda _: None)
        ),
        clock=SimpleNamespace(speed=1, now=lambda: 0),
    )
    assert problems(live, uptime_s=1000) == []
    assert problems(live, uptime_s=2000) == ["there is no setpoint for the current slot"]


def ask(request, idle=0):
    async def exchange():
        async with serving("127.0.0.1:0", lambda asked: Response(200, asked.path.encode())) as port:
            opened = [await asyncio.open_connection("127.0.0.1", port) for _ in range(idle + 1)]
            opened[-1][1].write(request)
            answer = await opened[-1][0].readuntil(b"\r\n\r\n")
            body = await opened[-1][0].read() if b" 200 " in answer else b""
            for _, writer in opened:
                writer.close()
            return int(answer.split()[1]), body

    return asyncio.run(exchange())


@pytest.mark.parametrize(
    ("request_", "answer"),
    [
        (b"GET /a?b=c HTTP/1.0\r\n\r\n", (200, b"/a")),
        (b"HEAD /a HTTP/1.1\r\n\r\n", (200, b"")),
        (b"POST /a HTTP/1.1\r\n\r\n", (405, b"")),
        (b"\xff\x00\r\n\r\n", (400, b"")),
        (b"GET /" + 33_000 * b"a", (431, b"")),
    ],
    ids=["get", "head", "post", "noise", "endless"],
)
def test_only_small_reads_are_served(request_, answer):
    assert ask(request_) == answer


def test_idle_connections_keep_nobody_out(caplog):
    assert ask(b"GET /health HTTP/1.1\r\n\r\n", idle=80) == (200, b"/health")
    assert not [record for record in caplog.records if record.levelno >= logging.ERROR]


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(RunError, match=address):
            asyncio.run(serving(address, print).__aenter__())
