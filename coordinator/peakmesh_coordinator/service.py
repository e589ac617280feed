"""Answers enrolled agents, and follows changes to its file."""

import asyncio
import contextlib
import logging
import signal
from pathlib import Path

from peakmesh_coordinator.enrolment import Enrolment
from peakmesh_protocol.errors import InputError, PeerError
from peakmesh_protocol.messages import decode
from peakmesh_protocol.system.rate_limited_log import RateLimitedLog
from peakmesh_protocol.transport.directory import Ask, digest
from peakmesh_protocol.transport.keys import read_secret
from peakmesh_protocol.transport.sockets import Context, Listener

_LOOK_EVERY_S = 1.0
log = logging.getLogger("peakmesh.coordinator")


class Coordinator:
    """Tells each enrolled agent who its neighbours are, and who is in the fleet.

    `serve` makes one, calls `reload` every second and `close` at the end. In between, agents ask
    with a digest of the answer that they hold, and get a reply only if theirs is out of date. It
    sees no load, price or plan, and a fleet goes on planning while it is down.
    """

    def __init__(self, path: Path, context: Context) -> None:
        self._path = path
        self._file_stamp = _file_stamp(path)
        self._refusals = RateLimitedLog(log)
        self._enrolment = Enrolment(path)
        self._last_digests: dict[str, bytes] = {}  # By agent, of its answer under this enrolment.
        config = self._enrolment.config
        secret = read_secret(path.parent / config.secret_key_file)
        self._listener = Listener(context, config.listen, secret, self._refusals, self._answer)
        log.info("listening on %s", config.listen)
        self._enrol(self._enrolment)

    def reload(self) -> None:
        """A file with a mistake in it changes nothing."""
        stamp = _file_stamp(self._path)
        if stamp == self._file_stamp:
            return
        self._file_stamp = stamp
        try:
            self._enrol(Enrolment(self._path))
        except InputError as error:
            log.warning("%s. The earlier enrolment stays in force", error)

    def close(self) -> None:
        self._listener.close()

    def _enrol(self, enrolment: Enrolment) -> None:
        self._enrolment = enrolment
        self._listener.names = enrolment.names
        self._last_digests.clear()
        log.info("%d agents are enrolled", len(enrolment.names))

    def _answer(self, name: str, frame: bytes, route: bytes) -> None:
        try:
            holds = decode(frame, Ask).holds
        except PeerError as error:
            self._refusals.add(error.reason, name, f"refused a message from {name}: {error}")
            return
        if holds is None or holds != self._last_digests.get(name):
            answer = self._enrolment.answer(name)
            self._last_digests[name] = digest(answer)
            if holds != self._last_digests[name]:
                self._listener.reply(route, answer)


async def serve(path: Path, context: Context, heartbeat: Path | None) -> None:
    """Until SIGTERM or SIGINT."""
    task = asyncio.current_task()
    assert task is not None
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, task.cancel)
    with (
        contextlib.closing(Coordinator(path, context)) as coordinator,
        contextlib.suppress(asyncio.CancelledError),
    ):
        while True:
            if heartbeat:
                _touch(heartbeat)
            await asyncio.sleep(_LOOK_EVERY_S)
            coordinator.reload()
    log.info("stopped")


def _touch(path: Path) -> None:
    try:
        path.touch()
    except OSError as error:
        raise InputError(
            f"--heartbeat {path}: cannot write it ({error.strerror}): name another file"
        ) from None


def _file_stamp(path: Path) -> tuple[int, int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_ctime_ns
