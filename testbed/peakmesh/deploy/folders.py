"""Writes a provisioned fleet. No key is ever replaced or removed."""

import os
import stat
from collections.abc import Iterable
from pathlib import Path, PurePath

from peakmesh.deploy.compose import compose_for_folders
from peakmesh.deploy.configs import GENERATED_HEADER, config_texts
from peakmesh.deploy.device_access import DeviceAccess
from peakmesh.deploy.layout import Layout
from peakmesh.deploy.names import COMPOSE_FILE, PLAN, STACK_FILE
from peakmesh.deploy.services import IMAGE_USER
from peakmesh.deploy.stack import stack_text
from peakmesh.fleet.definition import Fleet
from peakmesh.results.output import check_folder
from peakmesh_protocol.errors import InputError, RunError
from peakmesh_protocol.system.atomic_files import write_atomically, write_together
from peakmesh_protocol.transport.keys import keep_secret, public_key


def provision(fleet: Fleet, layout: Layout, access: DeviceAccess, out: Path) -> list[str]:
    """Gives each process a folder in `out` with its config and key. Returns warnings."""
    check_folder(out)
    try:
        _check_nothing_is_lost(out, layout)
        return _write(fleet, layout, access, out)
    except OSError as error:
        raise RunError(
            f"cannot write {error.filename or out} ({error.strerror}): free space, check its "
            "owner, or name another --out"
        ) from None


def check_replaceable(path: Path) -> None:
    if path.exists() and not _is_generated(path):
        raise InputError(
            f"{path} was not written by `peakmesh provision`, and would be lost: move it away, "
            "or write elsewhere"
        )


def _check_nothing_is_lost(out: Path, layout: Layout) -> None:
    for folder in (out / name for name in layout.addresses):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file, and a folder must go there: move it away")
        check_replaceable(folder / "agent.toml")
    check_replaceable(out / COMPOSE_FILE)
    if layout.in_containers:
        check_replaceable(out / STACK_FILE)


def _write(fleet: Fleet, layout: Layout, access: DeviceAccess, out: Path) -> list[str]:
    out.mkdir(parents=True, exist_ok=True)
    for name in layout.addresses:
        (out / name).mkdir(exist_ok=True)
    keys = {name: public_key(keep_secret(out / name / "secret.key")) for name in layout.addresses}
    configs = config_texts(fleet, layout, keys, access)
    secrets = {PurePath(name, "secret.key"): key for name, key in keys.items()}
    for path, text in access.files.items():
        secrets[path] = _keep_copy(out / path, text)
    uid, gid = _owner(out)
    texts = {out / path: text for path, text in configs.items()}
    config_folders = {path.parent for path in texts}
    # Docker cannot make a mount point inside a read-only folder.
    state_folders = [out / name / "state" for name in fleet.names if layout.in_containers]
    for folder in (*config_folders, *state_folders):
        folder.mkdir(exist_ok=True)
    files = texts | {out / COMPOSE_FILE: compose_for_folders(fleet, layout, f"{uid}:{gid}")}
    if layout.in_containers:
        files[out / STACK_FILE] = stack_text(fleet, layout, configs, secrets)
    elif _is_generated(out / STACK_FILE):
        (out / STACK_FILE).unlink()
    write_together(files)

    warnings = _set_aside(path for path in sorted(out.glob("*/agent.toml")) if path not in texts)
    collects = layout.in_containers and not fleet.live
    if collects:
        (out / PLAN).mkdir(exist_ok=True)
    if os.geteuid() == 0:
        try:
            for owned in (
                *config_folders,
                *state_folders,
                *texts,
                *(out / path for path in secrets),
            ):
                os.chown(owned, uid, gid, follow_symlinks=False)
            if collects:  # By group, as this may be a folder of the host that its owner must keep.
                os.chown(out / PLAN, -1, gid, follow_symlinks=False)
                (out / PLAN).chmod((out / PLAN).stat().st_mode | stat.S_IRWXG)
        except OSError as error:
            warnings.append(
                f"cannot hand {error.filename} to user {uid} ({error.strerror}), whom the "
                "containers run as: if you use them, provision as an ordinary user"
            )
    return warnings


def _keep_copy(path: Path, text: str) -> str:
    """Returns when it last changed."""
    if not path.exists() or path.read_bytes() != text.encode():
        write_atomically(path, text, private=True)
    return str(path.stat().st_mtime_ns)


def _owner(out: Path) -> tuple[int, int]:
    """Who the containers run as: never root."""
    if os.geteuid():
        return os.geteuid(), os.getegid()
    status = out.stat()
    return (status.st_uid, status.st_gid) if status.st_uid else (IMAGE_USER, IMAGE_USER)


def _set_aside(configs: Iterable[Path]) -> list[str]:
    """So that a script that starts every */agent.toml starts only the fleet."""
    warnings = []
    for path in filter(_is_generated, configs):
        aside = path.replace(path.with_suffix(".toml.removed"))
        warnings.append(
            f"{path.parent.name} has left the fleet: stop its agent. Its config is now {aside}, "
            "and its key is kept"
        )
    return warnings


def _is_generated(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(GENERATED_HEADER)) == GENERATED_HEADER.encode()
