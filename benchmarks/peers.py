"""What peakmesh is measured against."""

import ctypes.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import highspy
import numpy as np

from peakmesh import Fleet
from peakmesh.results.central import joint_problem

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
_DISROPT_HOME = ROOT / "out" / "disropt"


def highs_centrally(fleet: Fleet, method: str, limit_s: float) -> tuple[float, float | None]:
    """Seconds for the whole fleet as one sparse LP, and its optimum unless time ran out."""
    problem, rhs_kw = joint_problem(fleet, fleet.names)
    rows = problem.rows()
    upper = np.r_[rows.upper[: -len(rhs_kw)], rhs_kw]
    matrix = rows.sparse(problem.size).tocsr()
    highs = highspy.Highs()
    options = {"output_flag": False, "solver": method, "time_limit": float(limit_s)}
    for option, value in options.items():
        highs.setOptionValue(option, value)
    highs.addVars(problem.size, problem.lower, problem.upper)
    highs.changeColCost(problem.size - 1, 1)
    highs.addRows(
        len(rows), rows.lower, upper, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
    )
    started_s = time.perf_counter()
    highs.run()
    solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return time.perf_counter() - started_s, highs.getObjectiveValue() if solved else None


def disropt(fleet: Fleet, rounds: int) -> dict[str, float] | None:
    """DISROPT is under the GPL, so it runs in an environment of its own. None without MPI."""
    library = ctypes.util.find_library("mpich") or ctypes.util.find_library("mpi")
    if not (library and shutil.which("mpiexec")):
        return None
    python = _DISROPT_HOME / "bin" / "python"
    installed = _DISROPT_HOME / "installed"
    if not installed.exists():
        subprocess.run([sys.executable, "-m", "venv", _DISROPT_HOME], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "disropt==0.1.9"], check=True)
        installed.touch()
    agents = []
    for name, member in fleet.members.items():
        program = member.model.program
        matrix, lower, upper = program.dense_rows()
        eye = np.eye(program.size)
        agents.append(
            {
                "rows": np.vstack([matrix, -matrix, eye, -eye]).tolist(),
                "bounds": np.r_[upper, -lower, program.upper, -program.lower].tolist(),
                "neighbours": [fleet.names.index(peer) for peer in fleet.neighbours[name]],
            }
        )
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "agents.json").write_text(json.dumps(agents))
        # mpi4py looks for libmpi.so.12, which Debian calls libmpich.so.12.
        for found in Path("/usr/lib").glob("*/libmpich.so.12"):
            (Path(folder) / "libmpi.so.12").symlink_to(found)
        script = Path(__file__).with_name("disropt_agent.py")
        subprocess.run(
            ["mpiexec", "-n", str(len(agents)), python, "-P", script, folder, str(rounds)],
            env=os.environ | {"LD_LIBRARY_PATH": folder, "MPI4PY_MPIABI": "mpich"},
            check=True,
            timeout=1200,
        )
        results = [json.loads(path.read_text()) for path in Path(folder).glob("result-*.json")]
    return {key: float(np.mean([result[key] for result in results])) for key in results[0]}
