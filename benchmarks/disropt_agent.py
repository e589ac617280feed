"""One rank of DISROPT's primal decomposition on (x, ρ). It runs in DISROPT's own environment."""

import json
import resource
import sys
import time
from pathlib import Path

import numpy as np
from disropt.agents import Agent
from disropt.algorithms import PrimalDecomposition
from disropt.functions import Variable
from disropt.problems import ConstraintCoupledProblem, LinearProblem
from mpi4py import MPI

np.asscalar = lambda array: array.item()  # DISROPT predates its removal from numpy.
folder = Path(sys.argv[1])
rounds = int(sys.argv[2])
rank = MPI.COMM_WORLD.Get_rank()
own = json.loads((folder / "agents.json").read_text())[rank]
rows = np.array(own["rows"])
bounds = np.array(own["bounds"])[:, None]
slots = rows.shape[1]


def timed(owner: type, method: str) -> list[float]:
    """Gets the CPU seconds of each call."""
    spent_s = []
    original = getattr(owner, method)

    def call(*arguments: object, **options: object) -> object:
        started_s = time.thread_time()
        answer = original(*arguments, **options)
        spent_s.append(time.thread_time() - started_s)
        return answer

    setattr(owner, method, call)
    return spent_s


solver_s = timed(LinearProblem, "solve")
round_s = timed(PrimalDecomposition, "iterate_run")
exchange_s = timed(Agent, "neighbors_exchange")
both = Variable(slots + 1)
# In DISROPT, `A @ x` means the transpose of A times x.
problem = ConstraintCoupledProblem(
    objective_function=np.eye(slots + 1)[:, -1:] @ both,
    constraints=[np.c_[rows, np.zeros(len(rows))].T @ both <= bounds],
    coupling_function=np.c_[np.eye(slots), -np.ones(slots)].T @ both,
)
agent = Agent(in_neighbors=own["neighbours"], out_neighbors=own["neighbours"])
agent.set_problem(problem)
PrimalDecomposition(agent, np.zeros((slots, 1))).run(rounds, lambda t: (t + 1) ** -0.8)
result = {
    "local_s": float(np.median(np.subtract(round_s, exchange_s))),
    "solver_s": float(np.median(solver_s)),
    "resident_mib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
}
(folder / f"result-{rank}.json").write_text(json.dumps(result))
