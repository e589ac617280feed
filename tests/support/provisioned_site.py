"""A fleet provisioned on loopback, and its processes."""

import contextlib
import json
import os
import socket
import subprocess
import time

import pytest

from peakmesh.cli import main
from support import fleets
from support.tools import command

PATIENCE_S = 200


def free_ports(count):
    """The first of a run of ports under the ephemeral range, apart from other test processes'."""
    for attempt in range(100):
        first = 12000 + (os.getpid() + 37 * attempt) % 400 * 16
        with contextlib.suppress(OSError), contextlib.ExitStack() as held:
            for port in range(first, first + count):
                held.enter_context(socket.create_server(("127.0.0.1", port)))
            return first
    raise AssertionError("no free ports")


class ProvisionedSite:
    """A fleet provisioned on loopback, and the processes that a test starts from it by hand."""

    def __init__(self, folder):
        self.out = folder / "site"
        self.fleet_file = folder / "fleet.toml"
        self.port = free_ports(16)
        self.coordinator_address = f"127.0.0.1:{self.port + 15}"
        self.coordinator_file = self.out / "_coordinator/coordinator.toml"
        self.processes = {}

    def provision(self, table, *, coordinator=False):
        options = ["--out", str(self.out), "--loopback", str(self.port)]
        if coordinator:
            options += ["--coordinator", self.coordinator_address]
        assert main(["provision", str(fleets.write(table, self.fleet_file)), *options]) == 0

    def start(self, *names):
        for name in names:
            arguments = [command("peakmesh-agent"), self.out / name / "agent.toml"]
            if name == "_coordinator":
                arguments = [command("peakmesh-coordinator"), self.coordinator_file]
            with (self.out / name / "log").open("w") as log:
                self.processes[name] = subprocess.Popen(arguments, stderr=log)

    def kill(self, name):
        self.processes[name].kill()
        self.processes[name].wait()

    def log(self, name):
        return (self.out / name / "log").read_text()

    def until(self, condition):
        end_s = time.monotonic() + PATIENCE_S
        while not condition():
            assert time.monotonic() < end_s, {name: self.log(name) for name in self.processes}
            time.sleep(0.05)

    def until_logged(self, name, text):
        self.until(lambda: text in self.log(name))

    def plans(self, names):
        for name in names:
            assert self.processes[name].wait(PATIENCE_S) == 0, self.log(name)
        return [json.loads((self.out / name / "plan.json").read_text()) for name in names]


@pytest.fixture
def site(tmp_path):
    made = ProvisionedSite(tmp_path)
    yield made
    for name in made.processes:
        made.kill(name)
