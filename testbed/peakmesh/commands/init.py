"""`peakmesh init DIR`"""

import json
import os
import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path

from peakmesh.fleet.schema import fleet_schema
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.system.atomic_files import write_together

TEMPLATES = Path(__file__).with_name("templates")
SITES = {
    "car-park": "six OCPP chargers and a Modbus meter",
    "flats": "chargers on a garage circuit, hot water and solar panels",
    "home": "a charger, a heat pump and a battery",
}


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "folder",
        type=Path,
        metavar="DIR",
        help="where to write fleet.toml and fleet.schema.json; a file that exists is kept",
    )
    parser.add_argument(
        "--site",
        choices=SITES,
        help="a live site with its devices, in place of an example to plan once: "
        + "; ".join(f"{site} has {has}" for site, has in SITES.items()),
    )


def execute(options: Namespace) -> int:
    folder: Path = options.folder
    fleet = folder / "fleet.toml"
    texts = {
        fleet: (TEMPLATES / f"{options.site or 'example'}.toml").read_text(encoding="utf-8"),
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
    if options.site:
        print(
            f"next: put in your devices' addresses, then peakmesh probe {shlex.quote(str(fleet))}"
        )
    else:
        print(f"for a live site with devices, init takes --site {', '.join(SITES)}")
        print(f"next: {shlex.join(['peakmesh', 'run', str(fleet), '--out', str(folder / 'out')])}")
    return 0
