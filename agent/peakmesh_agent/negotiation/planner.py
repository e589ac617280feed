"""One load's part in a negotiation: its method's rounds, and its share of the proof. No I/O."""

import math
import os
from collections.abc import Callable, Iterable

import numpy as np

from peakmesh_agent.config.wiring import Supply
from peakmesh_agent.loads.base import Model
from peakmesh_agent.loads.discrete import Commitment, Discrete
from peakmesh_agent.methods.admm import Admm
from peakmesh_agent.methods.base import LinkState, Method
from peakmesh_agent.methods.ddpm import Ddpm
from peakmesh_agent.negotiation.contribution import Contribution
from peakmesh_agent.negotiation.convergence import ConvergenceMonitor, Progress
from peakmesh_agent.negotiation.discrete_monitor import DiscreteMonitor
from peakmesh_agent.negotiation.live_inputs import LiveInputs
from peakmesh_agent.negotiation.local_objective import Adjustment, LocalObjective
from peakmesh_agent.negotiation.outcome import plan_of
from peakmesh_agent.negotiation.plan import Plan
from peakmesh_agent.negotiation.shared_settings import SharedSettings
from peakmesh_agent.negotiation.tuning import first_energy_weight
from peakmesh_agent.negotiation.turn_taker import TurnTaker, is_rounded
from peakmesh_agent.negotiation.validation import UpdateCheck
from peakmesh_agent.negotiation.warm_start import WarmStart
from peakmesh_protocol.errors import PeerError
from peakmesh_protocol.masks import Masks
from peakmesh_protocol.messages import (
    MAX_COUNT,
    TOKEN_BYTES,
    TOTALS,
    Broadcast,
    Decision,
    Open,
    Turn,
    Update,
    pack,
    unpack,
)
from peakmesh_protocol.node import Node
from peakmesh_protocol.tree import Tree
from peakmesh_protocol.types import Vector

METHODS: dict[str, type[Method]] = {"admm": Admm, "ddpm": Ddpm}
CHECK_EVERY = 4  # Rounds from one fleet-wide sum of the schedules to the next.
_MOST_LINK_UPDATES = 2**40  # Whatever a neighbour claims, counting on must stay a valid count.
_NO_VALUES = np.zeros(0)  # A sum of these shows only who takes part, and how far all have come.


class Planner:
    """Negotiates one plan for one load. It is the `Work` that a protocol `Node` carries.

    The agent's runtime, or the simulator, makes a planner for each plan, calls `node`, and drives
    that node until `plan` is final. The node looks after delivery and faults, and calls:

    1. `open` when an epoch begins: at first, and whenever an agent is lost or returns.
    2. `check` on each message that arrives.
    3. `start` when every neighbour's `Open` is in, and then `step` when all their updates of a
       round are. Each runs one round of the `Method` and returns the messages to send.
    4. `adopt` with the decision which round's schedules are the plan.

    The same messages carry sums up a spanning `Tree`, and broadcasts down it. The planner at the
    tree's root passes the sums to a `ConvergenceMonitor`, which makes the broadcasts and the
    decision. Since that comes some rounds late, every planner keeps its x of each checked round
    until a broadcast rules the round out.
    """

    def __init__(
        self,
        name: str,
        model: Model,
        shared: SharedSettings,
        *,
        supply: Supply | None = None,
        warm_start: WarmStart | None = None,
        live_inputs: LiveInputs | None = None,
    ) -> None:
        """Without a `supply`, the load is straight behind the site's meter, on all phases."""
        self.handshake = shared.handshake
        objective = shared.objective
        flow_weights = shared.formulation.flow_weights(supply or Supply())
        self.method = METHODS[shared.solver.method](model, flow_weights, objective, shared.solver)
        self.plan: Plan | None = None
        self.decision: Decision | None = None
        self.on_round: Callable[[Planner], None] | None = None
        self.on_progress: Callable[[Progress], None] | None = None  # Called at the root only.
        self.rounds = 0  # Over all epochs.
        self._name = name
        self._model = model
        self._shared = shared
        self._warm_start = (warm_start or WarmStart()).fitted(objective)
        self._live_inputs = live_inputs or LiveInputs(0 * objective.price)
        self._measured = shared.formulation.measured(
            self._live_inputs.known_peaks, self._live_inputs.import_limit_kw
        )
        self._check_update = UpdateCheck(objective, len(self._measured))
        self._proving = shared.solver.stop == "gap"
        self._first_energy_weight = first_energy_weight(shared, self.method.breaks_ties)
        self._objective = LocalObjective(shared, self._live_inputs.price)
        self._contribution = Contribution(model, flow_weights, objective, self._live_inputs)
        self._turn_taker: TurnTaker | None = None
        if isinstance(model, Discrete):
            self._turn_taker = TurnTaker(name, model, flow_weights)
        self._deadline_at_s = math.inf

        # The state of one epoch, which `open` and `start` set anew.
        self._round = 0
        self._neighbours: list[str] = []
        self._dropped: list[str] = []
        self._proposed_links: dict[str, LinkState] = {}
        self._secrets: dict[str, bytes] = {}
        self._x_by_round: dict[int, Commitment] = {}  # Checked, and not yet ruled out.
        self._tree = Tree(name, [], Masks(name, {}, {}))
        self._monitor: ConvergenceMonitor | None = None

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
        self._warm_start.links.update(zip(self._neighbours, self.method.links(), strict=True))
        return self._warm_start

    def trace(self) -> tuple[Vector, float | None]:
        """The latest round's power and ρ. Only a testbed sees them, never a neighbour."""
        model = self.method.model
        x = self.method.x_average
        if isinstance(model, Discrete):
            return model.relaxed_kw(x), self.method.rho
        return model.schedule(x).power_kw, self.method.rho

    def open(self, neighbours: list[str], dropped: list[str]) -> dict[str, Open]:
        kept = self.warm_start().links
        self.method.use_model(self._model, self._model.start(), self._objective.current)
        self.method.connect([], [])
        self.method.rescale(self._warm_start.scale_kw, len(neighbours))
        self._round = 0
        self._neighbours = []
        self._dropped = dropped
        self._x_by_round = {}
        self._proposed_links = {name: self._usable_link(kept.get(name)) for name in neighbours}
        self._secrets = {name: os.urandom(TOKEN_BYTES) for name in neighbours}
        return {
            name: Open(
                settings=self.handshake,
                secret=self._secrets[name],
                penalty=self.method.penalty,
                updates=link.updates,
                state=pack(link.values),
            )
            for name, link in self._proposed_links.items()
        }

    def check(self, body: Open | Update) -> None:
        if isinstance(body, Open):
            unpack(body.state, self.method.fresh_link.values.size, "the link's state")
        else:
            self._check_update(body)

    def start(self, opens: dict[str, Open], now_s: float) -> dict[str, Update] | Decision:
        self._neighbours = list(opens)
        self.method.connect(
            [self._agreed_link(name, theirs) for name, theirs in opens.items()],
            [theirs.penalty for theirs in opens.values()],
        )
        self._proposed_links = {}
        their_secrets = {name: theirs.secret for name, theirs in opens.items()}
        masks = Masks(self._name, self._secrets, their_secrets)
        self._tree = Tree(self._name, self._neighbours, masks)
        self._monitor = None
        # A guess, until the first broadcast says how many take part.
        members = max(len(self._shared.roster), len(opens) + 1) if opens else 1
        self._objective.adjust(
            Adjustment(
                members=members,
                energy_weight=self._first_energy_weight,
                billed_kw=self._live_inputs.billed_kw,
                measured=pack(self._measured) or None,
            )
        )
        totals = self._contribution.totals(self._measured)
        term = totals.to_vector() if self._proving else _NO_VALUES
        self._tree.contribute(TOTALS, 0, term, discrete=self._turn_taker is not None)
        return self._run_round(None, now_s)

    def step(self, updates: dict[str, Update], now_s: float) -> dict[str, Update] | Decision:
        if updates and self._round <= self._shared.solver.max_rounds:
            packed = b"".join([update.multipliers for update in updates.values()])
            shape = (len(updates), *self.method.multipliers.shape)
            self.method.update(
                np.frombuffer(packed, "<f8").reshape(shape),
                [update.penalty for update in updates.values()],
            )
        self._tree.receive(updates)
        parent = self._tree.parent
        broadcast = updates[parent].steer if parent else None
        return self._run_round(broadcast, now_s)

    def adopt(self, decision: Decision) -> tuple[str | None, list[str]]:
        if decision.round not in self._x_by_round:
            raise PeerError("stale", f"a decision for round {decision.round}, which we do not hold")
        held = self._x_by_round[decision.round]
        schedule = held.model.schedule(held.x)
        self.plan = plan_of(decision, self._shared, self._name, schedule)
        self.decision = decision
        return self._tree.parent, self._tree.children

    def _usable_link(self, kept: LinkState | None) -> LinkState:
        fresh = self.method.fresh_link
        return kept if kept and kept.values.shape == fresh.values.shape else fresh

    def _agreed_link(self, name: str, theirs: Open) -> LinkState:
        """After a fault the ends may differ: the later state wins, or else the lesser name's."""
        ours = self._proposed_links[name]
        if (theirs.updates, self._name) <= (ours.updates, name):
            return ours
        values = np.frombuffer(theirs.state, "<f8").reshape(ours.values.shape)
        return LinkState(values, min(theirs.updates, _MOST_LINK_UPDATES)).mirrored()

    def _run_round(self, broadcast: Broadcast | None, now_s: float) -> dict[str, Update] | Decision:
        """`broadcast` is the parent's. The root makes its own."""
        self._round += 1
        if self._round <= self._shared.solver.max_rounds:  # Later rounds only carry sums.
            self._solve()
        if self._tree.parent is None:
            self._read_sums()
            if self._monitor:
                left_s = self._deadline_at_s - now_s
                time_used = 1 - left_s / self._shared.solver.deadline_s
                decision = self._monitor.decide(self._round, late=left_s <= 0, time_used=time_used)
                if decision:
                    return self._with_earlier_epochs(decision)
                broadcast = self._monitor.broadcast()
        if broadcast is not None:
            self._apply(broadcast)
        return self._updates(broadcast)

    def _solve(self) -> None:
        self.method.solve(self._objective.current)
        self.rounds += 1
        if self.on_round:
            self.on_round(self)
        if self._round % CHECK_EVERY == 0 or self._round == self._shared.solver.max_rounds:
            self._x_by_round[self._round] = Commitment(self.method.model, self.method.x_average)
            term = _NO_VALUES
            if self._proving:
                rounded = is_rounded(self._round, self._shared.solver.max_rounds)
                term = self._contribution.check(self.method, rounded=rounded).to_vector()
            self._tree.contribute("check", self._round, term)

    def _read_sums(self) -> None:
        """At the root. The totals come first, and prove that we are the root."""
        sums = self._tree.completed_sums()
        for fleet_sum in sums:
            if fleet_sum.kind == TOTALS:
                self._monitor = (DiscreteMonitor if fleet_sum.discrete else ConvergenceMonitor)(
                    self._shared,
                    fleet_sum,
                    dropped=self._dropped,
                    energy_weight=self._first_energy_weight,
                    billed_kw=self._live_inputs.billed_kw,
                    measured=self._measured,
                )
            elif self._monitor:
                self._monitor.receive(fleet_sum)
        if sums and self._monitor and self.on_progress:
            progress = self._monitor.progress()
            if progress:
                self.on_progress(progress)

    def _with_earlier_epochs(self, decision: Decision) -> Decision:
        """The monitor has counted the rounds of this epoch only."""
        earlier = self.rounds - min(self._round, self._shared.solver.max_rounds)
        return decision.model_copy(update={"rounds": min(decision.rounds + earlier, MAX_COUNT)})

    def _apply(self, broadcast: Broadcast) -> None:
        self._tree.confirm()
        if broadcast.turn:
            self._take_turn(broadcast.turn)
        self._x_by_round = {
            number: x
            for number, x in self._x_by_round.items()
            if number > broadcast.judged or number in broadcast.keep
        }
        self._warm_start.scale_kw = broadcast.scale_kw or self._warm_start.scale_kw
        self.method.rescale(self._warm_start.scale_kw, len(self._neighbours))
        if self._objective.adjustment and broadcast.trial != self._objective.adjustment.trial:
            self.method.forget_iterates()
        adjustment = Adjustment(
            members=broadcast.members,
            energy_weight=broadcast.thrift,
            billed_kw=broadcast.billed_kw,
            measured=broadcast.measured,
            margin_kw=broadcast.margin_kw,
            least_excess=broadcast.least_excess,
            trial=broadcast.trial,
        )
        self._objective.adjust(adjustment, self._monitor.concessions if self._monitor else None)
        if broadcast.prices:
            price_vectors = [np.frombuffer(prices, "<f8") for prices in broadcast.prices]
            term = self._contribution.bound(price_vectors).to_vector()
            self._tree.contribute("bound", broadcast.judged, term)

    def _take_turn(self, turn: Turn) -> None:
        self.method.forget_iterates()
        held = self._x_by_round.get(turn.base)
        if self._turn_taker and held:
            chosen = self._turn_taker.take(turn, held, self._objective.current)
            self.method.use_model(chosen.model, chosen.x, self._objective.current)

    def _updates(self, broadcast: Broadcast | None) -> dict[str, Update]:
        """The same for every neighbour, plus the broadcast for children and sums for the parent."""
        tree = self._tree
        common = Update(
            round=self._round,
            multipliers=pack(self.method.multipliers),
            penalty=self.method.penalty,
            root=tree.root,
            parent=tree.parent,
        )
        updates = dict.fromkeys(self._neighbours, common)
        if broadcast is not None and tree.children:
            downward = common.model_copy(update={"steer": broadcast})
            updates.update(dict.fromkeys(tree.children, downward))
        if tree.parent is not None:
            parts = tree.parts()
            if parts:
                updates[tree.parent] = common.model_copy(update={"parts": parts})
        return updates
