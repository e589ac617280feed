import errno
import logging
import os
import threading

import pytest

from peakmesh_agent.config.versioned import VersionedState
from peakmesh_agent.runtime.state_files import StateFile
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.system.atomic_files import write_together


class Count(VersionedState):
    count: int


@pytest.fixture
def state(tmp_path):
    return StateFile(tmp_path / "state/count.json", Count, logging.getLogger("test"))


def fail_flushes(monkeypatch, after=0, number=errno.ENOSPC):
    flushes = iter(range(after))

    def fsync(_):
        if next(flushes, None) is None:
            raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, "fsync", fsync)


def test_state_comes_back_and_is_private(state, caplog):
    assert state.load() is None
    state.save(Count(count=3))
    assert (state.load(), state.path.stat().st_mode & 0o777) == (Count(count=3), 0o600)
    assert not caplog.text


@pytest.mark.parametrize(
    "damage",
    [b"", b'{"format": 1, "cou', b"\xff\xfe\0", b"[]", b'{"count": "x"}', b"[" * 100_000],
    ids=lambda damage: repr(damage[:20]),
)
def test_a_damaged_file_is_named_and_kept(state, caplog, damage):
    state.save(Count(count=3))
    state.path.write_bytes(damage)
    assert state.load() is None
    assert f"{state.path} is damaged" in caplog.text
    state.save(Count(count=0))
    assert state.path.with_name("count.json.damaged").read_bytes() == damage


def test_a_file_that_cannot_be_read_is_named(state, caplog):
    state.path.mkdir(parents=True)
    assert state.load() is None
    assert f"cannot read {state.path}" in caplog.text


def test_a_file_from_a_later_release_is_refused_and_left_alone(state):
    state.save(Count(count=3))
    state.path.write_text('{"format": 2}')
    with pytest.raises(InputError, match=r"count\.json has format 2"):
        state.load()
    assert state.path.read_text() == '{"format": 2}'


def test_a_full_disk_is_named_and_keeps_the_earlier_state(state, caplog, monkeypatch):
    state.save(Count(count=3))
    with monkeypatch.context() as patch:
        fail_flushes(patch)
        state.save(Count(count=4))
    assert f"cannot write {state.path} (No space left on device)" in caplog.text
    assert (state.failing, state.load()) == (True, Count(count=3))
    assert list(state.path.parent.iterdir()) == [state.path]
    state.save(Count(count=5))
    assert not state.failing


def test_a_folder_that_cannot_be_flushed_is_no_trouble(state, caplog, monkeypatch):
    fail_flushes(monkeypatch, after=1, number=errno.EINVAL)
    state.save(Count(count=3))
    assert (state.load(), caplog.text) == (Count(count=3), "")


def test_no_file_of_a_set_is_replaced_unless_all_can_be(tmp_path, monkeypatch):
    paths = [tmp_path / "first", tmp_path / "second"]
    write_together(dict.fromkeys(paths, "old"))
    fail_flushes(monkeypatch, after=1)
    with pytest.raises(OSError, match="No space"):
        write_together(dict.fromkeys(paths, "new"))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old", "old"]


def test_a_slow_disk_holds_nobody_up_and_the_last_state_wins(state, monkeypatch):
    disk_is_free, flush = threading.Event(), os.fsync
    monkeypatch.setattr(os, "fsync", lambda file: disk_is_free.wait(60) and flush(file))
    for count in range(5):
        state.save_soon(Count(count=count))
    assert state.load() is None
    disk_is_free.set()
    state.save(Count(count=5))
    assert state.load().count == 5
