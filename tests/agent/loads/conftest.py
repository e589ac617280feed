import os
import sys
import tomllib

import pytest

from support.tools import EXAMPLES


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Registers entry points as pip would, for this process and its children."""

    def install(entry_points, code_folder=tmp_path):
        info = tmp_path / "trial-1.dist-info"
        info.mkdir()
        (info / "METADATA").write_text("Metadata-Version: 2.1\nName: trial\nVersion: 1\n")
        lines = [f"{kind} = {target}" for kind, target in entry_points.items()]
        (info / "entry_points.txt").write_text("\n".join(["[peakmesh.loads]", *lines]))
        for folder in (tmp_path, code_folder):
            monkeypatch.syspath_prepend(folder)
            monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)

    yield install
    sys.modules.pop("trial", None)


@pytest.fixture
def farm(install):
    """The path of the example's fleet, with the example's plug-in installed."""
    folder = EXAMPLES / "plugin"
    project = tomllib.loads((folder / "pyproject.toml").read_text())["project"]
    install(project["entry-points"]["peakmesh.loads"], folder)
    return folder / "farm.toml"
