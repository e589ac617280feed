"""A fleet that serves its metrics and reports to an observer."""

import socket
import subprocess
import time
from contextlib import ExitStack

import pytest

from peakmesh.fleet.agent_tables import agent_table
from peakmesh.fleet.file import load_fleet
from peakmesh_protocol.transport.keys import keep_secret, public_key
from support.fleets import write
from support.tools import command

PATIENCE_S = 120


@pytest.fixture
def until():
    def wait(condition):
        give_up_s = time.monotonic() + PATIENCE_S
        while True:
            found = condition()
            if found:
                return found
            assert time.monotonic() < give_up_s, "the condition never came true"
            time.sleep(0.1)

    return wait


class ObservedSite:
    """Configs for a fleet and its observer on loopback, and the processes that run them."""

    def __init__(self, folder, stack):
        self.folder = folder
        self.http = {}
        self._stack = stack
        self.observer = folder / "observer.toml"

    def lay_out(self, table, declining=()):
        fleet = load_fleet(table)
        with ExitStack() as held:

            def address():
                port = held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
                return f"127.0.0.1:{port}"

            def endpoint(name):
                secret = keep_secret(self.folder / f"{name}.key")
                return {"address": address(), "public_key": public_key(secret)}

            peers = {name: endpoint(name) for name in fleet.names}
            self.http = {name: address() for name in peers}
            observer = endpoint("secret")
        observed = [name for name in peers if name not in declining]
        for name, own in peers.items():
            host = {"bind": own["address"], "http": self.http[name], "state_dir": name}
            host |= {"secret_key_file": f"{name}.key", "plan_file": f"{name}.json"}
            neighbours = [{"name": other, **peers[other]} for other in fleet.neighbours[name]]
            network = {"agent": host, "roster": fleet.names, "neighbour": neighbours}
            network |= {"observer": observer} if name in observed else {}
            write(agent_table(fleet, name) | network, self.folder / f"{name}.toml")
        agents = [{"name": name, "public_key": peers[name]["public_key"]} for name in observed]
        write({"format": 1, "listen": observer["address"], "agent": agents}, self.observer)

    def start(self, *names):
        return self._spawn("peakmesh-agent", *(self.folder / f"{name}.toml" for name in names))

    def watch(self, *options, bind="127.0.0.1:0", **keys):
        """Returns the process and the page's URL."""
        arguments = ["watch", self.observer, "--bind", bind, *options]
        process = self._spawn("peakmesh", *arguments, stdout=subprocess.PIPE, text=True, **keys)
        return process, process.stdout.readline().split()[-1]

    def _spawn(self, program, *arguments, **keys):
        process = self._stack.enter_context(
            subprocess.Popen([command(program), *arguments], **keys)
        )
        self._stack.callback(process.kill)
        return process


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.delenv("PEAKMESH_WATCH_TOKEN", raising=False)
    with ExitStack() as stack:
        yield ObservedSite(tmp_path, stack)
