"""What things are called in a provisioned folder and in Docker."""

import re
from hashlib import sha256

COMPOSE_FILE = "docker-compose.yml"
STACK_FILE = "docker-stack.yml"

# No load's name starts with an underscore.
COORDINATOR = "_coordinator"
OBSERVER = "_observer"
BROKER = "_broker"
DEVICES = "_devices"
PLAN = "_plan"
SETUP = "_setup"

# Some YAML readers take y and n for booleans, and PyYAML does not quote them.
_TAKEN = {"localhost", "y", "n"} | {
    folder[1:] for folder in (COORDINATOR, OBSERVER, BROKER, DEVICES, PLAN, SETUP)
}
_LONGEST = 30  # Swarm adds the stack's name and suffixes, and allows 63 in all.


def service_of(folder: str) -> str:
    """A host name that no other folder has, whatever else is in the fleet."""
    if folder.startswith("_"):
        return folder[1:]
    # Digits alone would read as an IP address, and `x-` begins an extension of Compose.
    plain = re.fullmatch(r"(?!x-)[a-z][a-z0-9]*(-[a-z0-9]+)*", folder)
    if plain and len(folder) <= _LONGEST and folder not in _TAKEN:
        return folder
    readable = re.sub(r"[^a-z0-9]+", "-", folder.lower())[: _LONGEST - 15].rstrip("-")
    return f"load-{readable}--{sha256(folder.encode()).hexdigest()[:8]}"
