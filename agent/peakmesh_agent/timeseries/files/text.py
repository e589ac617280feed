"""Text from a file, however it was saved. Every agent imports this, so it stays light."""

import codecs
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from peakmesh_protocol.errors import InputError

_BOMS = (  # UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


def read_text(path: Path, *, max_bytes: int, encoding: str | None = None) -> str:
    """The file's text, with no byte-order mark and with every line ending in a line feed."""
    with naming(path):
        return decode(read_bytes(path, max_bytes), encoding)[0]


@contextmanager
def naming(file: Path | str) -> Iterator[None]:
    """Puts the file's name before the message of any InputError."""
    name = str(file) if str(file).isprintable() else repr(str(file))
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except MemoryError:
        raise InputError(
            f"{name}: does not fit in the memory that is free: export a shorter period or fewer "
            "columns"
        ) from None


def read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        status = path.stat()
        if stat.S_ISREG(status.st_mode) and status.st_size <= max_bytes:
            return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"there is no such file: looked for {str(path.absolute())!r}") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    except ValueError:
        raise InputError("is not a possible name for a file") from None
    if not stat.S_ISREG(status.st_mode):
        kind = "a directory" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
        raise InputError(f"is {kind}: name a file")
    raise InputError(
        f"is too large, at {status.st_size:,} bytes: the limit is {max_bytes:,}, so cut it down"
    )


def decode(data: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, and the name of the encoding that it was in."""
    marked = next((name for bom, name in _BOMS if data.startswith(bom)), None)
    encoding = marked or encoding or _guess_encoding(data)
    try:
        # Times and numbers are ASCII in any code page, so the fallback need not fit every byte.
        text = data.decode(encoding, "replace" if encoding == "cp1252" else "strict")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not {encoding} text: save the file as UTF-8") from None
    except (LookupError, ValueError):
        raise InputError(f"encoding {encoding!r:.40} is unknown: use one like 'cp1250'") from None
    if _CONTROL.search(text):
        raise InputError("is binary, not text: unpack it, or save it as UTF-8 text")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS programs end a file with Ctrl-Z.
    return text.replace("\r\n", "\n").replace("\r", "\n"), encoding


def _guess_encoding(data: bytes) -> str:
    # Digits and separators in UTF-16 have a zero in every other byte.
    head = data[:4096]
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
