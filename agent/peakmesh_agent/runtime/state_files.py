"""An agent's state on disk. Trouble with the disk is warned of, and never stops the agent."""

import json
import logging
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Generic, TypeVar

from peakmesh_agent.config.versioned import VersionedState
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.system.atomic_files import write_atomically

State = TypeVar("State", bound=VersionedState)


class StateFile(Generic[State]):
    def __init__(self, path: Path, model: type[State], log: logging.Logger) -> None:
        self.path = path
        self.failing = False
        self._model = model
        self._log = log
        self._writer: ThreadPoolExecutor | None = None
        self._waiting: Future[None] | None = None

    def load(self) -> State | None:
        """A damaged file is set aside, not overwritten. One from a later release is refused."""
        try:
            text = self.path.read_bytes()
            fields = json.loads(text)
            found = fields.get("format") if isinstance(fields, dict) else None
            if type(found) is int and found > 1:
                raise InputError(
                    f"{self.path} has format {found}, from a later peakmesh: upgrade, or move it"
                )
            return self._model.model_validate_json(text)
        except FileNotFoundError:
            return None
        except InputError:
            raise
        except OSError as error:
            self._log.warning("cannot read %s (%s); starting without it", self.path, error.strerror)
        except (ValueError, RecursionError):
            aside = self.path.with_name(self.path.name + ".damaged")
            try:
                self.path.replace(aside)
            except OSError:
                aside = self.path
            self._log.warning(
                "%s is damaged; starting without it. It is kept as %s", self.path, aside
            )
        return None

    def save(self, state: State) -> None:
        if self._writer:
            self._writer.shutdown()
            self._writer = None
        self._write(state.model_dump_json())

    def save_soon(self, state: State) -> None:
        """In a thread, since a busy memory card can take many seconds over one write."""
        self._writer = self._writer or ThreadPoolExecutor(max_workers=1)
        if self._waiting:
            self._waiting.cancel()  # Unless it has begun.
        self._waiting = self._writer.submit(self._write, state.model_dump_json())

    def _write(self, text: str) -> None:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(self.path, text, private=True)
        except OSError as error:
            self.failing = True
            self._log.warning(
                "cannot write %s (%s); a restart would lose what has changed since it was written",
                self.path,
                error.strerror,
            )
        else:
            self.failing = False

    def clear(self) -> None:
        try:
            self.path.unlink(missing_ok=True)
        except OSError as error:
            self._log.warning("cannot remove %s (%s)", self.path, error.strerror)
