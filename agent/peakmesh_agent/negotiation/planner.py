"""One load's part in a negotiation: its method's rounds, and its share of the proof. No I/O."""

import math
import os
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from peakmesh_agent.loads.base import Model
from peakmesh_agent.methods.admm import Admm
from peakmesh_agent.methods.base import LinkState, Method
from peakmesh_agent.methods.ddpm import Ddpm
from peakmesh_agent.negotiation.convergence import ConvergenceMonitor, Progress, first_thrift
from peakmesh_agent.negotiation.fleet_totals import FleetTotals
from peakmesh_agent.negotiation.live_inputs import LiveInputs
from peakmesh_agent.negotiation.outcome import plan_of
from peakmesh_agent.negotiation.plan import Plan
from peakmesh_agent.negotiation.shared_settings import SharedSettings
from peakmesh_agent.negotiation.warm_start import WarmStart
from peakmesh_agent.solvers.choice import Cheapest
from peakmesh_protocol.errors import PeerError
from peakmesh_protocol.masks import Masks
from peakmesh_protocol.messages import Broadcast, Decision, Open, Update, pack, unpack
from peakmesh_protocol.node import Node
from peakmesh_protocol.tree import Tree
from peakmesh_protocol.types import Vector

METHODS: dict[str, type[Method]] = {"admm": Admm, "ddpm": Ddpm}
CHECK_EVERY = 4


class Planner:
    """The `Work` of a protocol `Node`."""

    def __init__(
        self,
        name: str,
        model: Model,
        shared: SharedSettings,
        *,
        warm_start: WarmStart | None = None,
        live_inputs: LiveInputs | None = None,
    ) -> None:
        self.settings = shared.handshake
        self.method = METHODS[shared.solver.method](model, shared.objective, shared.solver)
        self.plan: Plan | None = None
        self.decision: Decision | None = None
        self.on_round: Callable[[Planner], None] | None = None
        self.on_progress: Callable[[Progress], None] | None = None  # Called at the root only.
        self.rounds = 0  # Over all epochs.
        self._name, self._model, self._shared = name, model, shared
        self._warm_start = warm_start or WarmStart()
        self._live_inputs = live_inputs or LiveInputs(0 * shared.objective.price)
        self._proving = shared.solver.stop == "gap"
        self._may_burn = bool(shared.objective.price.min() < 0)
        self._cheapest = Cheapest(model.program)
        self._connected: list[str] = []
        self._orders: object = None

    def node(
        self, neighbours: Iterable[str], now_s: float, run: int = 0, adopted: bytes | None = None
    ) -> Node:
        """Begins the negotiation."""
        settings = self._shared.solver
        self._deadline_at_s = now_s + settings.deadline_s
        return Node(
            self._name,
            neighbours,
            self,
            now_s=now_s,
            timeout_s=settings.peer_timeout_s,
            deadline_s=settings.deadline_s,
            run=run,
            adopted=adopted,
        )

    def warm_start(self) -> WarmStart:
        self._warm_start.links.update(zip(self._connected, self.method.links(), strict=True))
        return self._warm_start

    def trace(self) -> tuple[Vector, float | None]:
        """The latest round's power and ρ. For a testbed's eyes: it never goes to a neighbour."""
        return self._model.schedule(self.method.offer).power_kw, self.method.rho

    def open(self, neighbours: list[str], dropped: list[str]) -> dict[str, Open]:
        kept, fresh = self.warm_start().links, self.method.fresh_link
        self._connected = []
        self.method.connect([], [])
        self.method.rescale(self._warm_start.scale_kw, len(neighbours))
        self._dropped, self._round = dropped, 0
        self._offers: dict[int, Vector] = {}
        self._links = {
            name: link
            if (link := kept.get(name)) and link.planes.shape == fresh.planes.shape
            else fresh
            for name in neighbours
        }
        self._secrets = {name: os.urandom(16) for name in neighbours}
        return {
            name: Open(
                settings=self.settings,
                secret=self._secrets[name],
                penalty=self.method.penalty,
                updates=link.updates,
                state=pack(link.planes),
            )
            for name, link in self._links.items()
        }

    def check(self, body: Open | Update) -> None:
        objective = self._shared.objective
        if isinstance(body, Open):
            unpack(body.state, self.method.fresh_link.planes.size, "the link's state")
            return
        if not objective.admits(body.multipliers):
            unpack(body.multipliers, objective.weight.size, "the multipliers")
            raise PeerError("off-simplex", "multipliers that are negative or add up wrongly")
        if (steer := body.steer) is not None:
            for prices in steer.prices:
                unpack(prices, len(objective.price), "the prices")
            if steer.least_excess and not objective.limited:
                raise PeerError("malformed", "it steers by a site limit, and there is none")

    def start(self, opens: dict[str, Open], now_s: float) -> dict[str, Update] | Decision:
        self._connected = list(opens)
        self.method.connect(
            [self._agree(name, theirs) for name, theirs in opens.items()],
            [theirs.penalty for theirs in opens.values()],
        )
        secrets = {name: theirs.secret for name, theirs in opens.items()}
        self._tree = Tree(self._name, self._connected, Masks(self._name, self._secrets, secrets))
        self._monitor: ConvergenceMonitor | None = None
        self._links = {}
        self._thrift = first_thrift(self._shared, self.method.breaks_ties)
        members = max(len(self._shared.roster), len(opens) + 1) if opens else 1
        self._aim(members, self._thrift, self._live_inputs.billed_kw)
        census = np.zeros(0)
        if self._proving:
            census = FleetTotals.entry(
                self._model, self._live_inputs.is_meter, self._live_inputs.billed_kw
            )
        self._tree.contribute("census", 0, census)
        return self._run_round(None, now_s)

    def step(self, updates: dict[str, Update], now_s: float) -> dict[str, Update] | Decision:
        if updates and self._round <= self._shared.solver.max_rounds:
            theirs = np.frombuffer(b"".join([u.multipliers for u in updates.values()]), "<f8")
            self.method.update(
                theirs.reshape(len(updates), *self._aimed.weight.shape),
                [update.penalty for update in updates.values()],
            )
        self._tree.hear(updates)
        parent = self._tree.parent
        return self._run_round(updates[parent].steer if parent else None, now_s)

    def adopt(self, decision: Decision) -> tuple[str | None, list[str]]:
        if decision.round not in self._offers:
            raise PeerError("stale", f"a decision for round {decision.round}, which we do not hold")
        schedule = self._model.schedule(self._offers[decision.round])
        self.plan = plan_of(decision, self._shared, self._name, schedule)
        self.decision = decision
        return self._tree.parent, self._tree.children

    def _agree(self, name: str, theirs: Open) -> LinkState:
        """After a fault the ends may differ: the later state wins, or else the lesser name's."""
        ours = self._links[name]
        if (theirs.updates, self._name) <= (ours.updates, name):
            return ours
        planes = np.frombuffer(theirs.state, "<f8").reshape(ours.planes.shape)
        return LinkState(planes, min(theirs.updates, 2**40)).mirrored()

    def _aim(
        self,
        members: int,
        thrift: float,
        billed_kw: float,
        margin_kw: float = 0,
        excess: bool = False,
    ) -> None:
        if (orders := (members, thrift, billed_kw, margin_kw, excess)) == self._orders:
            return
        self._orders = orders
        # A hair under the billed peak, or each plan's tolerance would ratchet it up.
        billed_kw *= 1 - self._shared.solver.tolerance
        objective = self._shared.objective_of_part(members, billed_kw).share(1 / members, margin_kw)
        price = objective.price + self._live_inputs.price + thrift / len(objective.price)
        if excess:  # Money then only breaks ties.
            objective, price = objective.least_excess(), price * self._shared.solver.tolerance
        self._aimed = replace(objective, price=price)

    def _run_round(self, steer: Broadcast | None, now_s: float) -> dict[str, Update] | Decision:
        tree, method, last = self._tree, self.method, self._shared.solver.max_rounds
        self._round += 1
        if self._round <= last:  # Later rounds only carry sums.
            method.solve(self._aimed)
            self.rounds += 1
            if self.on_round:
                self.on_round(self)
            if self._round % CHECK_EVERY == 0 or self._round == last:
                self._offer()
        if tree.parent is None and (monitor := self._consult()):
            if decision := monitor.decide(self._round, now_s >= self._deadline_at_s):
                earlier = self.rounds - min(self._round, last)
                return decision.model_copy(update={"rounds": min(decision.rounds + earlier, 2**53)})
            steer = monitor.steer()
        if steer is not None:
            self._obey(steer)
        common = Update(
            round=self._round,
            multipliers=pack(method.multipliers),
            penalty=method.penalty,
            root=tree.root,
            parent=tree.parent,
        )
        updates = dict.fromkeys(self._connected, common)
        if steer is not None and tree.children:
            updates.update(dict.fromkeys(tree.children, common.model_copy(update={"steer": steer})))
        if tree.parent is not None and (parts := tree.parts()):
            updates[tree.parent] = common.model_copy(update={"parts": parts})
        return updates

    def _offer(self) -> None:
        method, values = self.method, np.zeros(0)
        self._offers[self._round] = x = method.offer
        if self._proving:
            power_kw = self._model.schedule(x).power_kw
            relaxation_gap = 0.0
            if self._may_burn:
                relaxation_gap = float(
                    self._shared.objective.price @ (power_kw - self._model.program.power_kw(x))
                )
            scalars = np.array(
                [self._live_inputs.price @ power_kw, max(relaxation_gap, 0), method.influence]
            )
            values = np.concatenate((scalars, power_kw, method.influence * method.estimate.ravel()))
        self._tree.contribute("check", self._round, values)

    def _consult(self) -> ConvergenceMonitor | None:
        totals = self._tree.totals()
        for total in totals:
            if total.kind == "census":
                self._monitor = ConvergenceMonitor(
                    self._shared, total, self._dropped, self._thrift, self._live_inputs.billed_kw
                )
            elif self._monitor:
                self._monitor.take(total)
        if totals and self._monitor and self.on_progress and (progress := self._monitor.progress()):
            self.on_progress(progress)
        return self._monitor

    def _obey(self, steer: Broadcast) -> None:
        self._tree.confirm()
        self._offers = {
            r: x for r, x in self._offers.items() if r > steer.judged or r in steer.keep
        }
        self._warm_start.scale_kw = steer.scale_kw or self._warm_start.scale_kw
        self.method.rescale(self._warm_start.scale_kw, len(self._connected))
        self._aim(steer.members, steer.thrift, steer.billed_kw, steer.margin_kw, steer.least_excess)
        if steer.prices:
            # Own prices are part of the goal, but not of the excess over the site limit.
            first, *others = (np.frombuffer(prices, "<f8") for prices in steer.prices)
            shared = [
                self._cheapest(prices) for prices in (first + self._live_inputs.price, *others)
            ]
            failed = not all(map(math.isfinite, shared))
            values = [1.0] + [0.0] * len(shared) if failed else [0.0, *shared]
            self._tree.contribute("bound", steer.judged, np.array(values))
