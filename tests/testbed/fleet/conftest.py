from types import SimpleNamespace

import pytest

from peakmesh.cli import main


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """The command's own `main`, in an empty folder. Calling it in-process keeps the tests quick."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return command


@pytest.fixture
def check(command, tmp_path):
    def check(text, encoding="utf-8"):
        (tmp_path / "fleet.toml").write_bytes(text.encode(encoding))
        return command("check", "fleet.toml")

    return check
