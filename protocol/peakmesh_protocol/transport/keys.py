"""CURVE keys, as the 40 characters of Z85 that ZeroMQ uses."""

import os
import stat
from pathlib import Path
from typing import Annotated

import zmq
from pydantic import AfterValidator
from zmq.utils import z85

from peakmesh_protocol.errors import InputError
from peakmesh_protocol.system.atomic_files import write_atomically


def is_key(text: str) -> bool:
    try:
        return len(text) == 40 and z85.encode(z85.decode(text)) == text.encode()
    except Exception:  # z85 raises KeyError, struct.error and others.
        return False


def _check_public_key(text: str) -> str:
    if not is_key(text):
        raise ValueError(f"{text!r:.60} is not a public key: copy all 40 characters of it")
    return text


PublicKey = Annotated[str, AfterValidator(_check_public_key)]


def new_secret() -> str:
    return zmq.curve_keypair()[1].decode()


def public_key(secret: str) -> str:
    return zmq.curve_public(secret.encode()).decode()


def read_secret(path: Path) -> str:
    try:
        with path.open("rb") as file:
            secret = file.read(200).decode("ascii", "replace").strip()
            mode = stat.S_IMODE(os.fstat(file.fileno()).st_mode)
    except OSError as error:
        raise InputError(
            f"{path}: cannot read the secret key ({error.strerror}): check the path and the "
            "file's owner, or make keys with `peakmesh provision`"
        ) from None
    if mode & (stat.S_IRWXG | stat.S_IRWXO):
        raise InputError(f"{path}: mode {mode:o} lets others at this secret key: run chmod 600")
    if not is_key(secret):
        raise InputError(f"{path} holds no secret key: restore the file, or provision anew")
    return secret


def keep_secret(path: Path) -> str:
    """The key in this file, which is made first if it does not exist."""
    if not path.exists():
        write_atomically(path, new_secret() + "\n", private=True)
    return read_secret(path)
