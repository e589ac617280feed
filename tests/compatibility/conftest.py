import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from support import fleets
from support.provisioned_site import PATIENCE_S, ProvisionedSite

PACKAGE_FOLDERS = ("protocol", "agent", "coordinator", "testbed")

# Runs a command's `main`, then prints the file of every peakmesh module that it imported.
RUN_AND_LIST_MODULES = """
import importlib, sys
status = importlib.import_module(sys.argv[1]).main(sys.argv[2:])
for name, module in list(sys.modules.items()):
    if name.startswith("peakmesh"):
        print(module.__file__)
sys.exit(status)
"""


class MixedSite(ProvisionedSite):
    """A provisioned fleet in which each process runs the "released" or the "current" code."""

    def __init__(self, folder, released_code):
        super().__init__(folder)
        self._released_code = released_code
        self._versions = {}

    def provision_by(self, version, table):
        fleets.write(table, self.fleet_file)
        options = ["--out", self.out, "--loopback", str(self.port), "--quiet"]
        done = subprocess.run(
            self._command("peakmesh.cli", "provision", self.fleet_file, *options),
            env=self._environment(version),
            capture_output=True,
            text=True,
            timeout=PATIENCE_S,
        )
        assert done.returncode == 0, done.stderr
        assert self._versions_in(done.stdout) == {version}

    def start_as(self, versions):
        """`versions` gives the code that each load's agent runs."""
        self._versions |= versions
        for name, version in versions.items():
            folder = self.out / name
            with (folder / "log").open("w") as log, (folder / "modules").open("w") as modules:
                self.processes[name] = subprocess.Popen(
                    self._command("peakmesh_agent.cli", folder / "agent.toml"),
                    env=self._environment(version),
                    stdout=modules,
                    stderr=log,
                )

    def assert_each_ran_its_version(self):
        for name, version in self._versions.items():
            assert self.processes[name].wait(PATIENCE_S) == 0, self.log(name)
            assert self._versions_in((self.out / name / "modules").read_text()) == {version}

    def _command(self, module, *arguments):
        return [sys.executable, "-P", "-c", RUN_AND_LIST_MODULES, module, *arguments]

    def _environment(self, version):
        if version == "current":
            return os.environ
        path = os.pathsep.join(str(self._released_code / folder) for folder in PACKAGE_FOLDERS)
        return os.environ | {"PYTHONPATH": path}

    def _versions_in(self, module_files):
        return {
            "released" if Path(file).is_relative_to(self._released_code) else "current"
            for file in module_files.splitlines()
        }


@pytest.fixture(scope="session")
def released_code(tmp_path_factory):
    """Unpacked, as Python would compile a zip's sources again in every process."""
    folder = tmp_path_factory.mktemp("released")
    with zipfile.ZipFile(Path(__file__).with_name("released.zip")) as archive:
        archive.extractall(folder)
    return folder


@pytest.fixture
def site(tmp_path, released_code):
    made = MixedSite(tmp_path, released_code)
    yield made
    for name in made.processes:
        made.kill(name)
