"""What each agent's folder needs to reach the MQTT broker."""

from pathlib import Path
from typing import Any

from peakmesh.deploy.layout import Layout, is_loopback
from peakmesh.deploy.names import BROKER, service_of
from peakmesh.fleet.definition import Fleet
from peakmesh_protocol.errors import InputError

BROKER_PORT = 1883
DEMO_CONFIG = f"listener {BROKER_PORT}\nallow_anonymous true\nconnection_messages false\n"
_FILES = ("ca_file", "certificate_file", "key_file", "password_file")
_MAX_BYTES = 400_000  # Swarm takes a secret of up to 500 kB.


class BrokerAccess:
    """A file that `[mqtt]` names is copied to every load if it lies beside the fleet file."""

    def __init__(self, fleet: Fleet, layout: Layout, base: Path) -> None:
        self.files: dict[str, str] = {}  # Text by name.
        self.warnings: list[str] = []
        self._renamed: dict[str, str] = {}
        self._demo = layout.demo
        if not (fleet.live and fleet.mqtt) or layout.demo:
            return
        if layout.in_containers and is_loopback(fleet.mqtt.host):
            self.warnings.append(
                f"[mqtt]: host is {fleet.mqtt.host!r}, which in a container is the container "
                "itself: give the broker's address on your network, or add --demo"
            )
        for key in _FILES:
            path = getattr(fleet.mqtt, key)
            if not path or Path(path).is_absolute():
                continue
            if (base / path).is_file():
                name = f"mqtt-{key.removesuffix('_file')}"
                self._renamed[key] = name
                self.files[name] = _read(base / path, key)
            else:
                self.warnings.append(
                    f"[mqtt]: {key} {path!r} is not beside the fleet file: put it there for all "
                    "loads, or give each load's folder its own"
                )

    def table(self, given: dict[str, Any]) -> dict[str, Any]:
        if not self._demo:
            return given | self._renamed
        plain = {k: v for k, v in given.items() if k not in (*_FILES, "tls", "username")}
        return plain | {"host": service_of(BROKER), "port": BROKER_PORT}


def _read(path: Path, key: str) -> str:
    try:
        if path.stat().st_size <= _MAX_BYTES:
            return path.read_text(encoding="utf-8")
        problem = f"it is over {_MAX_BYTES} bytes"
    except OSError as error:
        problem = str(error.strerror)
    except UnicodeError:
        problem = "it is not UTF-8"
    raise InputError(f"[mqtt]: cannot copy {key} {path} ({problem}): name a small text file")
