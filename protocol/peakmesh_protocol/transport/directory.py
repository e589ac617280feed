"""What an agent and the coordinator say to each other. docs/protocol.md describes each field."""

from hashlib import sha256
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from peakmesh_protocol.messages import VERSION, Members, Token
from peakmesh_protocol.transport.peers import Peer
from peakmesh_protocol.types import MAX_LOADS, Strict


class Ask(Strict):
    """From an agent, which is known by its key. There is no answer while `holds` is current."""

    v: int = VERSION
    kind: Literal["ask"] = "ask"
    holds: Token | None = None


class Directory(Strict):
    """The coordinator's answer."""

    v: int = VERSION
    kind: Literal["directory"] = "directory"
    neighbours: Annotated[tuple[Peer, ...], Field(max_length=MAX_LOADS)]
    roster: Members

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        names = {peer.name for peer in self.neighbours}
        keys = {peer.public_key for peer in self.neighbours}
        if not len(names) == len(keys) == len(self.neighbours) or not names <= {*self.roster}:
            raise ValueError("neighbours must be on the roster, each with its own name and key")
        return self


def digest(frame: bytes) -> bytes:
    return sha256(frame).digest()[:16]
