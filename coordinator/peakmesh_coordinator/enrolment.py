"""coordinator.toml: who belongs to the fleet, and so what each member is told."""

import tomllib
from collections import Counter
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, ValidationError, model_validator

from peakmesh_coordinator.graph_repair import repair_graph
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.messages import MAX_FRAME_BYTES, encode
from peakmesh_protocol.transport.directory import Directory
from peakmesh_protocol.transport.peers import Address, Peer
from peakmesh_protocol.types import MAX_LOADS, Name, Strict

_MAX_BYTES = 64 * 2**20


class EnrolledAgent(Peer):
    """`[[agent]]`"""

    neighbours: list[Name] = Field(default_factory=list)


class CoordinatorConfig(Strict):
    format: Literal[1] = 1
    listen: Address = "0.0.0.0:5557"
    secret_key_file: str = "secret.key"
    agent: list[EnrolledAgent] = Field(min_length=1, max_length=MAX_LOADS)

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        for key in Peer.model_fields:
            [(value, count)] = Counter(getattr(each, key) for each in self.agent).most_common(1)
            if count > 1:
                raise ValueError(f"{count} agents have the {key} {value!r}: give each its own")
        return self


class Enrolment:
    """One reading of coordinator.toml, with its graph repaired for loads that came or went."""

    def __init__(self, path: Path) -> None:
        """Raises InputError."""
        self.config = _read(path)
        agents = self.config.agent
        self.names = {agent.public_key: agent.name for agent in agents}
        self._peers = {a.name: Peer(**a.model_dump(exclude={"neighbours"})) for a in agents}
        self._neighbours = repair_graph({agent.name: agent.neighbours for agent in agents})
        hub = max(self._neighbours, key=lambda name: len(self._neighbours[name]))
        if len(self.answer(hub)) > MAX_FRAME_BYTES:
            raise InputError(
                f"{path}: {hub!r} has {len(self._neighbours[hub])} neighbours, which is more than "
                "one message can list: give it fewer"
            )

    def answer(self, name: str) -> bytes:
        peers = tuple(self._peers[other] for other in self._neighbours[name])
        # Already validated, and checking the roster anew for each agent would be quadratic.
        return encode(Directory.model_construct(neighbours=peers, roster=tuple(self._peers)))


def _read(path: Path) -> CoordinatorConfig:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
        if len(data) > _MAX_BYTES:
            raise InputError(f"{path} is over {_MAX_BYTES} bytes: name a coordinator.toml")
        return CoordinatorConfig.model_validate(tomllib.loads(data.decode("utf-8-sig")))
    except OSError as error:
        raise InputError(
            f"{path}: cannot read it ({error.strerror}): make it with `peakmesh provision`"
        ) from None
    except (tomllib.TOMLDecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML in UTF-8: {error}") from None
    except ValidationError as error:
        raise InputError(f"{path}: {_explain(error)}") from None


def _explain(error: ValidationError) -> str:
    first = min(error.errors(), key=lambda e: (e["loc"] != ("format",), e["type"] == "missing"))
    key = ".".join(str(step + 1) if isinstance(step, int) else step for step in first["loc"])
    if key == "format":
        return f"format is {first['input']!r:.40}, and this peakmesh reads format 1: upgrade it"
    match first["type"]:
        case "missing":
            return f"{key} is missing: add it"
        case "extra_forbidden":
            known = EnrolledAgent if len(first["loc"]) > 1 else CoordinatorConfig
            return f"unknown key {key!r:.80}: the keys are {', '.join(known.model_fields)}"
        case "value_error":
            return f"{key}: {first['msg'].removeprefix('Value error, ')}".removeprefix(": ")
    return f"{key} is {first['input']!r:.60}: {first['msg'].replace('Input should', 'it must')}"
