"""Plans again before every slot, from the load's state as it then is."""

from dataclasses import replace

import numpy as np

from peakmesh_agent.control.billing import DemandMeter
from peakmesh_agent.control.deadlines import has_alike_slots
from peakmesh_agent.control.estimators.base import StateEstimator
from peakmesh_agent.control.keeping import LONGEST_KEPT, LONGEST_KEPT_BY_DEADLINES
from peakmesh_agent.control.outlook import Outlook
from peakmesh_agent.control.preference import own_price
from peakmesh_agent.control.regulation.branches import Branch
from peakmesh_agent.control.slot_plan import Setpoint, SlotPlan, Source
from peakmesh_agent.control.slots import Slots
from peakmesh_agent.control.state import LiveState, PowerSchedule
from peakmesh_agent.control.stretches import carried_over
from peakmesh_agent.loads.base import Model, Schedule
from peakmesh_agent.loads.fixed import Profile
from peakmesh_agent.loads.reserving import reserving
from peakmesh_agent.negotiation.live_inputs import LiveInputs
from peakmesh_agent.negotiation.planner import Planner
from peakmesh_agent.negotiation.shared_settings import SharedSettings
from peakmesh_agent.negotiation.warm_start import WarmStart
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_protocol.types import Vector

_ROUNDS_ALONE = 100
_LOWERED_FOR_H = 2  # Nobody says for how long, so each plan assumes this much more.


class RecedingHorizonController:
    """Turns negotiations into a `SlotPlan` for each slot, also when they fail.

    Shortly before a slot, its owner calls `prepare`, lets the planner negotiate, and calls
    `commit`. A plan made with others is taken as it is. Failing that, the load follows the last
    such plan, and failing that it plans alone. If no agent needs a new plan, the owner passes the
    `kept` one to `adopt` instead. The fast loop reads the result from `plan_at`.
    """

    def __init__(
        self,
        estimator: StateEstimator,
        shared: SharedSettings,
        slots: Slots,
        state: LiveState,
        demand: DemandMeter,
        branch: Branch,
    ) -> None:
        self.shared = shared  # The roster and the solver may be replaced between plans.
        self.latest: SlotPlan | None = None  # The last that was committed.
        self.negotiated: SlotPlan | None = None  # The last negotiation's, if it may be kept.
        self.slots = slots
        self._estimator = estimator
        self._state = state
        self._demand = demand
        self._branch = branch
        self._plans: dict[int, SlotPlan] = {}
        self._draft: SlotPlan | None = None  # Between `prepare` and `commit`.
        self._live_inputs: LiveInputs | None = None
        self._reserve_kw = np.zeros(0)  # Negotiated with the draft, and no part of its plan.
        self._agreed_revision = estimator.revision
        self._warm_start = WarmStart()
        self._warm_start_slot = 0

    @property
    def _is_meter(self) -> bool:
        """Whether the bill is ours to keep. A circuit's meter keeps it if it leads the waves."""
        branch = self._branch
        return branch.is_meter and (not branch.circuit or bool(self._state.regulation.agreement))

    def setpoint(self, now_s: float) -> Setpoint | None:
        plan = self._plans.get(self.slots.at(now_s))
        return plan.setpoint if plan else None

    def plan_at(self, now_s: float) -> SlotPlan:
        """After a start or a jump of the clock, this is a stand-in with no setpoint."""
        slot = self.slots.at(now_s)
        if slot not in self._plans:
            plan = self._uncontrolled(slot, now_s, 0)
            followed = self._follow_agreed(plan)
            if followed is not None:
                plan = replace(plan, wanted_kw=followed.power_kw)
            elif self._estimator.likes_to_be_early:
                plan = replace(plan, revision=-1)  # It is as if it had only just come.
            self._keep(slot, plan)
        return self._plans[slot]

    def prepare(self, slot: int, now_s: float, power_kw: float, *, warm: bool = True) -> Planner:
        """`power_kw` is what the load is expected to draw until the slot begins."""
        self._draft = draft = self._uncontrolled(slot, now_s, power_kw)
        if self._state.opted_out:
            self._draft = draft = replace(draft, setpoint=_setpoint(draft, "opted_out"))
        horizon = draft.shared.horizon
        self._reserve_kw = self._estimator.reserve_kw(draft, now_s)
        early = self._estimator.likes_to_be_early
        self._live_inputs = LiveInputs(
            own_price(draft.shared.objective, self.slots, likes_to_be_early=early),
            self._demand.billed_kw(draft.start_s),
            self._is_meter,
            self._demand.known(draft.start_s),
            self._lowered_limit_kw(horizon),
        )
        shift = slot - self._warm_start_slot
        return self._planner(
            draft, self._warm_start.shifted(shift, horizon.slots) if warm else None
        )

    def commit(self, planner: Planner | None, now_s: float, *, regulated: bool) -> SlotPlan:
        """`planner` is None if the negotiation did not end in time.

        Unless the fleet is `regulated`, nobody measures it, and a plan's total counts as billed.
        """
        draft = self._draft
        assert draft is not None
        members = planner.decision.members if planner and planner.decision else 0
        source: Source
        if planner and self._is_fleet(members):
            plan, source = self._take(draft, planner, regulated), "fleet"
            agreed_kw = plan.safe_kw.tolist()
            self._state.agreed = PowerSchedule(start_s=plan.start_s, power_kw=agreed_kw)
            self._agreed_revision = draft.revision
        else:
            plan, source = self._without_the_fleet(draft, planner if members else None, regulated)
        if draft.setpoint is not None:  # The owner had opted out.
            plan = replace(plan, wanted_kw=draft.wanted_kw, safe_kw=draft.wanted_kw)
            source = "opted_out"
        plan = replace(plan, setpoint=_setpoint(plan, source))
        uncut = np.array_equal(plan.safe_kw, plan.wanted_kw)
        self.negotiated = plan if source == "fleet" and uncut else None
        return self.adopt(plan, now_s)

    def kept(self, slot: int) -> SlotPlan | None:
        """The whole fleet's plan from this slot on. None if there is none that is recent."""
        plan = self.negotiated
        if plan is None or plan.members != len(self.shared.roster) or self._state.opted_out:
            return None
        age = slot - self.slots.at(plan.start_s)
        longest = LONGEST_KEPT_BY_DEADLINES if self._estimator.by_deadlines else LONGEST_KEPT
        if not 0 < age < longest * self.slots.window_slots:
            return None
        return plan.moved_on(age, self.shared.changed(horizon=self.slots.window(slot)))

    def adopt(self, plan: SlotPlan, now_s: float) -> SlotPlan:
        self.latest = plan
        self._keep(self.slots.at(plan.start_s), plan)
        self._estimator.remember(plan, now_s)
        return plan

    def _is_fleet(self, members: int) -> bool:
        return members >= max(min(len(self.shared.roster), 2), 1)

    def _lowered_limit_kw(self, horizon: Horizon) -> Vector | None:
        limit_kw = self._state.belief.limit_kw
        if limit_kw is None or self._branch.circuit or not self.shared.import_limit_may_drop:
            return None
        hours = horizon.slot_h * np.arange(horizon.slots)
        return np.where(hours < _LOWERED_FOR_H, limit_kw, np.inf)

    def _uncontrolled(self, slot: int, now_s: float, power_kw: float) -> SlotPlan:
        horizon = self.slots.window(slot)
        self._estimator.outlook = self._outlook(self.slots.start_of(slot))
        model = self._estimator.model(horizon, now_s, power_kw)
        model = carried_over(model, self._estimator.load, self._state.belief.stretch, horizon)
        uncontrolled_kw = model.uncontrolled_kw()
        if self._agreed_revision != self._estimator.revision:
            self._state.agreed = None
        shared = self.shared.changed(horizon=horizon)
        return SlotPlan(
            shared=shared,
            slots_are_alike=has_alike_slots(shared),
            model=model,
            wanted_kw=uncontrolled_kw,
            safe_kw=uncontrolled_kw,
            setpoint=None,
            revision=self._estimator.revision,
        )

    def _outlook(self, start_s: float) -> Outlook:
        wiring, latest = self.shared.wiring, self.latest
        weighted = [(self._branch.weight(each, wiring), each) for each in wiring.limits]
        others_kw = 0.0
        if latest and latest.total_kw is not None:
            others_kw = max(float((latest.total_kw - latest.wanted_kw).mean()), 0)
        billed_kw = self._demand.ledger.billed_kw(start_s).values()
        return Outlook(
            tariff=self.shared.tariff,
            limits=tuple((weight, each) for weight, each in weighted if weight and each.on_import),
            members=max(len(self.shared.roster), 1),
            billed_kw=min(filter(None, billed_kw), default=0),
            others_kw=others_kw,
        )

    def _planner(self, draft: SlotPlan, warm_start: WarmStart | None) -> Planner:
        # The others plan around what a load that has opted out will probably do.
        model: Model = Profile(draft.wanted_kw) if draft.setpoint else draft.model
        model = reserving(model, self._reserve_kw)
        name = self._estimator.load.name
        return Planner(
            name,
            model,
            draft.shared,
            warm_start=warm_start,
            live_inputs=self._live_inputs,
            supply=self._branch.supply,
        )

    def _take(self, draft: SlotPlan, planner: Planner, regulated: bool) -> SlotPlan:
        plan, decision = planner.plan, planner.decision
        assert plan is not None and decision is not None
        own = plan.loads[self._estimator.load.name]
        wanted_kw = safe_kw = np.array(own.power_kw) - self._reserve_kw
        if decision.curtail is not None and self._estimator.controllable:
            fraction = np.frombuffer(decision.curtail, "<f8").clip(0, 1)
            safe_kw = np.minimum(wanted_kw, wanted_kw * fraction)  # A discharge helps, and goes on.
        self._warm_start = planner.warm_start()
        self._warm_start_slot = self.slots.at(draft.start_s)
        if not self._is_meter:
            self._demand.learn(decision.billed_kw, draft.start_s, metered=decision.metered)
            certain = decision.curtail is None and not plan.missing
            if plan.total_kw and certain and not (regulated or self._state.billed.metered):
                self._demand.bill_plan(draft.start_s, plan.total_kw[0])
        finished = decision.status not in ("deadline", "round_limit")
        taken = replace(
            draft,
            wanted_kw=wanted_kw,
            safe_kw=safe_kw,
            shortfall=own.shortfall,
            total_kw=np.array(plan.total_kw) if plan.total_kw else None,
            members=decision.members,
            free_kw=self._demand.free_kw(draft.start_s),
            finished=finished and self._is_fleet(decision.members),
        )
        self._estimator.note_negotiation(taken)
        return taken

    def _without_the_fleet(
        self, draft: SlotPlan, planner: Planner | None, regulated: bool
    ) -> tuple[SlotPlan, Source]:
        followed = self._follow_agreed(draft)
        if followed is None:
            return self._take(draft, planner or self._plan_alone(draft), regulated), "local"
        # The others may have planned without us, so only our share of the site limit is safe.
        objective = draft.shared.objective_of_part(1, 0)
        share_kw = objective.limit_kw.clip(0) if objective.limited else np.inf
        plan = replace(
            draft,
            wanted_kw=followed.power_kw,
            safe_kw=np.minimum(followed.power_kw, share_kw),
            shortfall=followed.shortfall,
        )
        return plan, "last_plan"

    def _follow_agreed(self, draft: SlotPlan) -> Schedule | None:
        agreed = self._state.agreed
        if agreed is None:
            return None
        done = self.slots.at(draft.start_s) - self.slots.at(agreed.start_s + 1)
        if not 0 <= done < len(agreed.power_kw):
            return None
        return draft.model.follow(np.resize(np.roll(agreed.power_kw, -done), len(draft.wanted_kw)))

    def _plan_alone(self, draft: SlotPlan) -> Planner:
        planner = self._planner(draft, None)
        node = planner.node([], 0)
        while not node.done:
            node.poll(0 if planner.rounds < _ROUNDS_ALONE else self.shared.solver.deadline_s)
        return planner

    def _keep(self, slot: int, plan: SlotPlan) -> None:
        near = {kept: each for kept, each in self._plans.items() if abs(kept - slot) == 1}
        self._plans = near | {slot: plan}


def _setpoint(plan: SlotPlan, source: Source) -> Setpoint:
    return Setpoint(float(plan.safe_kw[0]), plan.start_s, plan.end_s, source)
