"""observer.toml: where the observer listens, and whose reports it takes."""

from collections import Counter
from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from peakmesh_agent.config.tables import check_format, read_toml, validate
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.transport.keys import PublicKey
from peakmesh_protocol.transport.peers import Address
from peakmesh_protocol.types import MAX_LOADS, Name, Strict


class AllowedAgent(Strict):
    name: Name
    public_key: PublicKey


class ObserverConfig(Strict):
    format: int = 1
    listen: Address = "0.0.0.0:5556"
    secret_key_file: str = "secret.key"
    agent: list[AllowedAgent] = Field(default_factory=list, max_length=MAX_LOADS)

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        for key in ("name", "public_key"):
            for value, count in Counter(getattr(agent, key) for agent in self.agent).items():
                if count > 1:
                    raise ValueError(f"two agents have the {key} {value!r}: give each its own")
        return self


def read_observer(path: Path) -> ObserverConfig:
    table = read_toml(path)
    check_format(table, str(path))
    if "load" in table:
        raise InputError(
            f"{path} describes loads: name the _observer/observer.toml that `peakmesh provision` "
            "writes for a fleet file with a [live] table"
        )
    return validate(ObserverConfig, table, str(path))
