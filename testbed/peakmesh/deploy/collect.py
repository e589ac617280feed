"""`python -m peakmesh.deploy.collect LOADS OUT SECONDS`: the `plan` service of a Compose file.

It joins the plans in the agents' state folders, LOADS/<name>. It is given no model and no key,
so the proof and the fleet's figures are the agents' own.
"""

import os
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from peakmesh.results.output import write_output
from peakmesh_agent.negotiation.plan import LoadPlan, Plan
from peakmesh_agent.runtime.once import NOT_FINAL
from peakmesh_protocol.errors import RunError
from peakmesh_protocol.system.cli import exit_status

_LOOK_EVERY_S = 0.25
# What a plan says of all its members together, and so is untrue when one's share is lost.
_FLEET_WIDE_KEYS = (
    "peak_lower_bound_kw",
    "uncontrolled_peak_kw",
    "limit_excess_kw",
    "lowest_limit_kw",
    "cost",
    "cost_lower_bound",
    "uncontrolled_cost",
)


def collect(loads: Path, out: Path, since_s: float, wait_s: float) -> list[Plan]:
    """Ends once most of the fleet has a plan together, or every load has one."""
    names = sorted(path.name for path in loads.iterdir())
    parts: list[Plan] = []
    end_s = time.monotonic() + wait_s
    while True:
        found = final_parts(loads, names, since_s)
        if found and found != parts:
            parts = found
            write_output(out, parts)
            print(f"{parts[0].headline()}; wrote plan.json and schedule.csv", flush=True)
        sizes = [len(part.loads) for part in parts]
        if sum(sizes) == len(names) or 2 * max(sizes, default=0) > len(names):
            return parts
        if time.monotonic() >= end_s:
            if not parts:
                raise RunError(f"no agent finished within {wait_s:g} s: see their logs")
            return parts
        time.sleep(_LOOK_EVERY_S)


def final_parts(loads: Path, names: list[str], since_s: float) -> list[Plan]:
    """A plan for each part of the fleet that planned together, the largest first."""
    # Once one plan is final, all of its part have written theirs. So look for those first.
    final = {_decision(plan): plan for plan in _read(loads, names, since_s) if _is_final(plan)}
    groups: dict[object, dict[str, LoadPlan]] = defaultdict(dict)
    for plan in _read(loads, names if final else [], since_s):
        groups[_decision(plan)] |= plan.loads
    parts = [_join(head, groups[key], names) for key, head in final.items() if groups[key]]
    return sorted(parts, key=lambda part: -len(part.loads))


def _read(loads: Path, names: list[str], since_s: float) -> Iterator[Plan]:
    for name in names:
        with suppress(OSError, ValueError):
            path = loads / name / "plan.json"
            if path.stat().st_mtime >= since_s:
                plan = Plan.model_validate_json(path.read_bytes())
                if plan.loads.keys() == {name}:
                    yield plan


def _is_final(plan: Plan) -> bool:
    return NOT_FINAL not in plan.notes


def _decision(plan: Plan) -> object:
    """Equal for agents that adopted the same plan."""
    return plan.adopted_round, plan.rounds, plan.peak_kw, *plan.missing


def _join(head: Plan, loads: dict[str, LoadPlan], names: list[str]) -> Plan:
    total_kw = np.sum([load.power_kw for load in loads.values()], axis=0)
    missing = sorted({*names, *head.missing} - loads.keys())
    update: dict[str, object] = {"loads": loads, "missing": missing}
    update |= {"total_kw": total_kw.tolist(), "peak_kw": float(total_kw.max())}
    gone = sorted({*missing} - {*head.missing})
    if gone:
        note = f"The proof counted on {', '.join(gone)}, whose share of this plan was not found."
        update |= dict.fromkeys(_FLEET_WIDE_KEYS) | {"status": "deadline", "notes": [note]}
        update["exceeded"] = []
    return head.model_copy(update=update)


def _started_s() -> float:
    """When this process began, however long its imports took. Older plans are an earlier run's."""
    ticks = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[19])
    return time.time() - time.clock_gettime(time.CLOCK_BOOTTIME) + ticks / os.sysconf("SC_CLK_TCK")


def _main() -> int:
    loads, out, wait_s = sys.argv[1:]
    collect(Path(loads), Path(out), _started_s(), float(wait_s))
    return 0


if __name__ == "__main__":
    sys.exit(exit_status("plan", _main))
