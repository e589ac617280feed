"""Docker for the tests, with no registry: stand-ins for the two images that Compose would pull.

They are made once and kept, as peakmesh-test-debian and peakmesh-test-base. To test on the real
ones, set PEAKMESH_BASE and PEAKMESH_BROKER_IMAGE.
"""

import contextlib
import json
import os
import platform
import secrets
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256
from pathlib import Path

import pytest

from support.tools import ROOT, lacking, need

SUITE = "bookworm"
PYTHON = "3.11"
GLIBC = 36
DEBIAN = f"peakmesh-test-debian:{SUITE}"
PATIENCE_S = 240


def run(*arguments, **options):
    done = subprocess.run(
        list(map(str, arguments)), capture_output=True, text=True, timeout=900, **options
    )
    assert done.returncode == 0, f"{arguments}\n{done.stdout[-4000:]}\n{done.stderr[-4000:]}"
    return done.stdout


def succeeds(*arguments):
    return subprocess.run(arguments, capture_output=True, timeout=120).returncode == 0


def make_debian():
    """Python, Mosquitto and little else."""
    if succeeds("docker", "image", "inspect", DEBIAN):
        return
    as_root = ["sudo", "-n"] if os.geteuid() else []
    if as_root and not (shutil.which("sudo") and succeeds(*as_root, "true")):
        lacking("root, for debootstrap,")
    packages = "--include=python3,python3-venv,mosquitto,mosquitto-clients"
    with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
        root = Path(folder, "root")
        archive = Path(folder, "root.tar")
        try:
            run(*as_root, need("debootstrap"), "--variant=minbase", packages, SUITE, root)
            unused = [f"--exclude=./{path}/*" for path in ("var/cache", "usr/share/doc", "dev")]
            run(*as_root, "tar", "-C", root, *unused, "-cf", archive, ".")
        finally:
            run(*as_root, "rm", "-rf", "--one-file-system", root)
        run("docker", "import", "--change", "ENV PATH=/usr/sbin:/usr/bin", archive, DEBIAN)


def fetch_wheels(requirements, folder):
    """For the stand-in's Python and C library, whichever this machine has."""
    tags = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, GLIBC + 1))]
    platforms = [f"--platform={tag}_{platform.machine()}" for tag in tags]
    download = [sys.executable, "-m", "pip", "download", "--quiet", "--only-binary=:all:"]
    run(*download, f"--python-version={PYTHON}", *platforms, "--dest", folder, *requirements)


def make_base():
    """Debian with the wheels in it, so that the build needs no network."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    requirements = project["project"]["dependencies"] + project["build-system"]["requires"]
    tag = f"peakmesh-test-base:{sha256(repr((DEBIAN, requirements)).encode()).hexdigest()[:12]}"
    if not succeeds("docker", "image", "inspect", tag):
        with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor() as pool:
            fetching = pool.submit(fetch_wheels, requirements, Path(folder, "wheels"))
            make_debian()
            fetching.result()
            Path(folder, "Dockerfile").write_text(
                f"FROM {DEBIAN}\nCOPY wheels /wheels\nENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels\n"
            )
            run("docker", "build", "--tag", tag, folder)
    return tag


@pytest.fixture(scope="session")
def compose_command():
    if not succeeds(need("docker"), "info"):
        lacking("a Docker engine")
    modern = succeeds("docker", "compose", "version")
    return ["docker", "compose"] if modern else [need("docker-compose")]


@pytest.fixture(scope="session")
def images(compose_command):
    """The variables that name them. Ours is built just as `docker compose up` builds it."""
    names = {
        "PEAKMESH_IMAGE": f"peakmesh-test-{secrets.token_hex(4)}",
        "PEAKMESH_BASE": os.environ.get("PEAKMESH_BASE") or make_base(),
        "PEAKMESH_BROKER_IMAGE": os.environ.get("PEAKMESH_BROKER_IMAGE") or make_debian() or DEBIAN,
    }
    run(*compose_command, "-f", ROOT / "docker-compose.yml", "build", env=os.environ | names)
    yield names
    run("docker", "image", "rm", names["PEAKMESH_IMAGE"])


class Project:
    """A Compose project with a name of its own."""

    def __init__(self, command, file, environment):
        self.name = f"peakmesh-test-{secrets.token_hex(4)}"
        self._command = [*command, "-p", self.name, "-f", file]
        self._environment = os.environ | environment

    def __call__(self, *arguments):
        return run(*self._command, *arguments, env=self._environment)

    def containers(self):
        """What `docker inspect` says, by service."""
        ids = run("docker", "ps", "-aq", f"--filter=label=com.docker.compose.project={self.name}")
        found = json.loads(run("docker", "inspect", *ids.split()))
        return {each["Config"]["Labels"]["com.docker.compose.service"]: each for each in found}

    def docker(self, verb, service, *arguments):
        """Straight to the engine, as Compose takes a second to start."""
        return run("docker", *verb.split(), self.containers()[service]["Id"], *arguments)

    def copy(self, service, path, target):
        run("docker", "cp", f"{self.containers()[service]['Id']}:{path}", target)

    def log(self, service):
        command = ["docker", "logs", self.containers()[service]["Id"]]
        return subprocess.check_output(command, stderr=subprocess.STDOUT, text=True, timeout=120)

    def until(self, condition):
        end_s = time.monotonic() + PATIENCE_S
        while True:
            outcome = condition()
            if outcome:
                return outcome
            assert time.monotonic() < end_s, self("logs", "--no-color", "--tail=30")
            time.sleep(0.5)

    def until_healthy(self, services):
        def healthy():
            found = self.containers()
            return all(
                found[s]["State"].get("Health", {}).get("Status") == "healthy" for s in services
            )

        self.until(healthy)

    def exit_codes(self, services):
        def ended():
            states = {s: c["State"] for s, c in self.containers().items() if s in services}
            done = all(state["Status"] == "exited" for state in states.values())
            return done and {service: state["ExitCode"] for service, state in states.items()}

        return self.until(ended)


@pytest.fixture
def project(compose_command, images):
    with contextlib.ExitStack() as at_exit:

        def make(file, **environment):
            made = Project(compose_command, file, images | environment)
            at_exit.callback(made, "down", "--volumes", "--remove-orphans", "--timeout=1")
            return made

        yield make
