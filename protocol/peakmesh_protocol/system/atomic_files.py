"""Files that are either whole or untouched, whenever the power fails."""

import errno
import os
from pathlib import Path


def write_atomically(path: Path, text: str, *, private: bool = False) -> None:
    write_together({path: text}, private=private)


def write_together(texts: dict[Path, str], *, private: bool = False) -> None:
    """Replaces no file until all are on disk, and then in order. Raises OSError."""
    drafts = {path: path.with_name(f".{path.name}.{os.getpid()}.tmp") for path in texts}
    mode = 0o600 if private else 0o666
    try:
        for path, draft in drafts.items():
            draft.unlink(missing_ok=True)
            descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
            with os.fdopen(descriptor, "w", encoding="utf-8", newline="") as file:
                file.write(texts[path])
                file.flush()
                os.fsync(descriptor)
        for path, draft in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
    for folder in {path.parent for path in texts}:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno != errno.EINVAL:  # Some network file systems cannot flush a folder.
                raise
        finally:
            os.close(descriptor)
