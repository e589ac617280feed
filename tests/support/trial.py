"""One simulated run, watched from outside and audited against the oracle."""

import math
from collections import defaultdict

import numpy as np

from peakmesh.fleet.file import load_fleet
from peakmesh.simulation.network import Network
from peakmesh.simulation.simulator import Simulator
from peakmesh_agent.negotiation.planner import Planner
from support.oracle import Oracle

SLACK = 1e-5  # kW, kWh or °C


class Trial:
    def __init__(self, table, *faults, tap=None, oracle=Oracle, **conditions):
        self.fleet = load_fleet(table)
        self.oracle = oracle(table)
        self.faults = faults
        self.names = set(self.fleet.names)
        self.adoptions = defaultdict(dict)  # Every plan ever adopted, by token and name.
        self.held = {}  # The token that each agent adopted last.
        self.decided_s = math.inf  # When the first was adopted.
        network = Network(faults=faults, **conditions)
        network.check(self.fleet.neighbours)
        self._simulator = Simulator(self._planner, self.fleet.neighbours, network, tap=tap)
        solver = self.fleet.shared.solver
        healed_s = max((f.at_s + f.for_s for f in faults if f.for_s < math.inf), default=0)
        self.record = self._simulator.run(healed_s + solver.deadline_s + 6 * solver.peer_timeout_s)
        self.plans = {name: self.record.plans[name] for name in self.record.finished}

    def _planner(self, name):
        planner = Planner(name, self.fleet.members[name].model, self.fleet.shared)
        adopt = planner.adopt

        def watched(decision):
            tree = adopt(decision)
            self.adoptions[decision.token][name] = planner.plan
            self.held[name] = decision.token
            self.decided_s = min(self.decided_s, self._simulator.now_s)
            return tree

        planner.adopt = watched
        return planner

    def outcome(self):
        """For each finished agent, its status and whom it lists as missing."""
        return {name: (plan.status, plan.missing) for name, plan in self.plans.items()}

    def hung(self):
        """Those that were able to finish, and did not."""
        lost = [f for f in self.faults if f.kind in ("kill", "freeze") and f.for_s == math.inf]
        stuck = self.names - self.plans.keys() - {name for f in lost for name in f.names}
        if not stuck and self._simulator.next_s < math.inf:
            return ["the clock"]
        return sorted(stuck)

    def infeasible(self):
        return [
            name
            for plans in self.adoptions.values()
            for name, plan in plans.items()
            if not self.oracle.violation(name, plan.loads[name].power_kw) <= SLACK
        ]

    def false_claims(self):
        """In the agents' final plans, and in the plans that the testbed joins from them."""
        found = []
        for token in {self.held[name] for name in self.plans}:
            adopted = self.adoptions[token]
            heads = [plan.model_copy(update={"loads": {}}) for plan in adopted.values()]
            if any(head != heads[0] for head in heads):
                found.append(f"{sorted(adopted)} differ about one decision")
            schedules = {name: plan.loads[name].power_kw for name, plan in adopted.items()}
            found += self._flaws(heads[0], schedules)
        for plan in self.record.fleet_plans(self.fleet) if self.plans else []:
            found += self._flaws(plan, {name: load.power_kw for name, load in plan.loads.items()})
        return found

    def split(self):
        """Those who gave up a plan that another agent, counting on them, had made final."""
        final = {self.held[name] for name in self.plans}
        return sorted(
            {n for token in final for n in self.adoptions[token] if self.held[n] != token}
        )

    def audit(self):
        assert (self.hung(), self.infeasible(), self.false_claims()) == ([], [], [])
        return self

    def _flaws(self, plan, schedules):
        oracle = self.oracle
        members = sorted(self.names - {*plan.missing})
        if members != sorted(schedules):
            return [f"a plan claims {members}, but {sorted(schedules)} adopted it"]
        total_kw = np.sum(list(schedules.values()), axis=0)
        optimum = oracle.optimum(members)
        bound = plan.cost_lower_bound if oracle.tariff else plan.peak_lower_bound_kw
        value = oracle.value(total_kw)
        checks = {}
        if plan.total_kw is not None:
            checks["the total is not their sum"] = np.abs(total_kw - plan.total_kw).max() <= SLACK
        if bound is not None:
            checks[f"the bound {bound} is above {optimum}"] = bound <= optimum + SLACK
        if plan.status == "optimal":
            allowed = self.fleet.shared.solver.tolerance * max(abs(value), 1) + SLACK
            checks[f"{bound} does not prove {value}"] = (
                bound is not None and value - bound <= allowed
            )
            checks["the site limit is exceeded"] = np.all(total_kw <= oracle.limit_kw + SLACK)
        elif plan.total_kw is not None and plan.limit_excess_kw is None:
            checks["an excess goes unreported"] = np.all(total_kw <= oracle.limit_kw + SLACK)
        if plan.status == "limit_unreachable":
            checks["the site limit can be kept"] = optimum == math.inf
        return [f"{members}: {flaw}" for flaw, holds in checks.items() if not holds]
