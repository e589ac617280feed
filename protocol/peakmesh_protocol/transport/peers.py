"""Where a peer listens, and the key that proves that it is that peer."""

import re
from typing import Annotated

from pydantic import AfterValidator, Field

from peakmesh_protocol.transport.keys import PublicKey
from peakmesh_protocol.types import Name, Strict


def split_address(address: str) -> tuple[str, int]:
    match = re.fullmatch(
        r"(?:([A-Za-z0-9_.-]{1,253})|\[([0-9A-Fa-f:.]{2,45})\]):([0-9]{1,5})", address
    )
    if not match or int(match[3]) > 65535:
        raise ValueError(
            f"{address!r:.80} is no address: write host:port, as in 10.0.0.7:5555 or [::1]:5555"
        )
    return match[1] or match[2], int(match[3])


def _check_address(address: str) -> str:
    split_address(address)
    return address


Address = Annotated[str, AfterValidator(_check_address)]


class Endpoint(Strict):
    address: Address = Field(description="host:port")
    public_key: PublicKey


class Peer(Endpoint):
    name: Name
