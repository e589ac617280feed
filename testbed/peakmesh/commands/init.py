"""`peakmesh init DIR`"""

import json
import os
import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path

from peakmesh.fleet.schema import fleet_schema
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.system.atomic_files import write_together

TEMPLATE = Path(__file__).with_name("init.toml")


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "folder",
        type=Path,
        metavar="DIR",
        help="where to write fleet.toml and fleet.schema.json; a file that exists is kept",
    )


def execute(options: Namespace) -> int:
    folder: Path = options.folder
    fleet = folder / "fleet.toml"
    texts = {
        fleet: TEMPLATE.read_text(encoding="utf-8"),
        folder / "fleet.schema.json": json.dumps(fleet_schema(), indent=1) + "\n",
    }
    missing = {path: text for path, text in texts.items() if not os.path.lexists(path)}
    if not missing:
        raise InputError(
            f"{folder} already has fleet.toml and fleet.schema.json, and init overwrites nothing: "
            "name another folder, or delete the file that you want written again"
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        write_together(missing)
    except OSError as error:
        raise InputError(
            f"cannot write to {folder} ({error.strerror}): name a folder that you can write to"
        ) from None
    for path in texts:
        print(f"{'wrote' if path in missing else 'kept'} {path}")
    print(f"next: {shlex.join(['peakmesh', 'run', str(fleet), '--out', str(folder / 'out')])}")
    return 0
