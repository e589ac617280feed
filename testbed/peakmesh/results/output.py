"""The files in `--out`. An earlier set is replaced only once the whole new one is on disk."""

import csv
import io
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from peakmesh.results.record import RunRecord
from peakmesh_agent.negotiation.plan import Plan
from peakmesh_protocol.errors import InputError, RunError
from peakmesh_protocol.system.atomic_files import write_together


def check_folder(folder: Path) -> None:
    """Before a run, so that its work is not lost."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"--out {folder}: {existing} is a file: name a folder")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"--out {folder}: {existing} is not writable: name another folder")
    for name in ("plan.json", "schedule.csv", "report.html", "trace.csv"):
        if (folder / name).is_dir():
            raise InputError(f"--out {folder}: {name} in it is a folder: move that away")


def write_output(
    folder: Path, plans: Sequence[Plan], report: str | None = None, traced: RunRecord | None = None
) -> list[Path]:
    """`plans` has one for each part of a split fleet. Files of an earlier run would mislead."""
    plan = plans[0]
    # To the milliwatt, as solvers' noise would fill a spreadsheet with exponents.
    powers = (map("{:z.6f}".format, load.power_kw) for load in plan.loads.values())
    columns = zip(plan.slot_starts, *powers, strict=True)
    texts = {
        "schedule.csv": _csv(["slot_start", *plan.loads], columns),
        "trace.csv": traced and _trace(traced, plan),
        "report.html": report,
        **{f"plan-part-{n}.json": part.to_json() for n, part in enumerate(plans[1:], 2)},
        "plan.json": plan.to_json(),
    }
    files = {folder / name: text for name, text in texts.items() if text}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        write_together(files)
        for path in (*folder.glob("plan-part-[0-9]*.json"), *(folder / name for name in texts)):
            if path not in files:
                path.unlink(missing_ok=True)
    except OSError as error:
        raise RunError(
            f"cannot write to {folder} ({error.strerror}): free space, or name another --out"
        ) from None
    return sorted(files)


def _trace(record: RunRecord, plan: Plan) -> str:
    """Only rounds that every member ran: how far past the stop each got is a matter of timing."""
    rows = [
        (number, float(row.total_kw.max()), row.rho_sum_kw)
        for number, row in sorted(record.trace.items())
        if row.agents == len(plan.loads)
    ]
    width = 3 if plan.method == "ddpm" else 2
    return _csv(["round", "peak_kw", "rho_sum_kw"][:width], (row[:width] for row in rows))


def _csv(header: list[str], rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)  # Safe in a spreadsheet: a name starts with a letter or a digit.
    writer.writerows(rows)
    return text.getvalue()
