"""An agent's state on disk. Trouble with the disk is warned of, and never stops the agent."""

import json
import logging
from pathlib import Path
from typing import Generic, TypeVar

from peakmesh_agent.config.versioned import VersionedState
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.system.atomic_files import write_atomically

State = TypeVar("State", bound=VersionedState)


class StateFile(Generic[State]):
    def __init__(self, path: Path, model: type[State], log: logging.Logger) -> None:
        self.path, self._model, self._log = path, model, log
        self.failing = False

    def load(self) -> State | None:
        """A damaged file is set aside, not overwritten. One from a later release is refused."""
        try:
            fields = json.loads(text := self.path.read_bytes())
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
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(self.path, state.model_dump_json(), private=True)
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
