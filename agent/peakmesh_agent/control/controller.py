"""Everything that a live agent decides, behind one object that does no I/O."""

import math
from collections.abc import Iterable, Sequence

from peakmesh_agent.config.live import Live
from peakmesh_agent.config.tariff import Tariff
from peakmesh_agent.control.billing import DemandMeter
from peakmesh_agent.control.estimators.appliance import ApplianceEstimator
from peakmesh_agent.control.estimators.base import Signal
from peakmesh_agent.control.estimators.kinds import estimator_for
from peakmesh_agent.control.estimators.meter import MeterEstimator
from peakmesh_agent.control.keeping import serves_the_site
from peakmesh_agent.control.live_load import LiveLoad
from peakmesh_agent.control.regulation.bidder import Bidder, Command
from peakmesh_agent.control.regulation.bill_guard import BillGuard
from peakmesh_agent.control.regulation.branches import Branch, Role
from peakmesh_agent.control.regulation.cycle_bidder import CycleBidder
from peakmesh_agent.control.regulation.fallback import fallback_request
from peakmesh_agent.control.regulation.fast_loop import FastLoop
from peakmesh_agent.control.regulation.load_bidder import LoadBidder
from peakmesh_agent.control.regulation.meter_reporter import MeterReporter
from peakmesh_agent.control.regulation.regulator import Regulator
from peakmesh_agent.control.regulation.solar_bidder import SolarBidder
from peakmesh_agent.control.regulation.switching import cycler_for, phase_of, with_minimums_of
from peakmesh_agent.control.regulation.timing import Timing
from peakmesh_agent.control.replanning import RecedingHorizonController
from peakmesh_agent.control.slot_plan import SlotPlan
from peakmesh_agent.control.slots import Slots
from peakmesh_agent.control.state import LiveState
from peakmesh_agent.loads.base import Shortfall
from peakmesh_agent.negotiation.planner import Planner
from peakmesh_agent.negotiation.shared_settings import SharedSettings
from peakmesh_protocol.wave_messages import WaveMessage

_PEAK_ONLY = Tariff(demand_charge_per_kw=1)  # With no tariff, the bill is the peak.
_ABSURD = 10  # Times a load's rated power. A device that reports this much is using another unit.


class LoadController:
    """One load's decisions: readings, messages and the time go in; commands and messages come out.

    It joins three parts. The `estimator` knows the load's state. The `replanner` makes a plan for
    each slot, between `prepare` and `commit`. The `fast_loop` turns that plan into the `command`
    of the moment, so that the site keeps its limit and its billed peak.

    The daemon and the simulator drive it alike. They call `observe` for each reading, `receive` for
    each message of a wave, and `poll` after either and at `wake_s`. Then they send what is in
    `outbox`, and hand `command` to the device. Before each slot they ask for the `kept_plan`. An
    agent that has none calls the others to negotiate, and if no agent does, all `keep` theirs.
    """

    def __init__(
        self,
        own: LiveLoad,
        shared: SharedSettings,
        live: Live,
        state: LiveState | None,
        now_s: float,
        *,
        replaying: bool = False,
    ) -> None:
        load = own.load
        if state is None or state.kind != load.kind:
            state = LiveState(kind=load.kind, **({"billed": state.billed} if state else {}))
        billed = bool(shared.tariff and shared.tariff.charges)
        tariff = shared.tariff or _PEAK_ONLY
        may_drop = live.limit_may_drop and tariff.site_limit_kw is not None
        shared = shared.changed(tariff=tariff, live=True, import_limit_may_drop=may_drop)
        wiring = shared.wiring
        self.state = state
        self.slots = Slots.of(shared.horizon, live, bounded=replaying)
        timing = Timing.of(live, limited=bool(wiring.limits), billed=billed)
        self.timing = Timing.exact() if replaying else timing
        self.estimator = estimator_for(load, state.belief, self.slots, now_s)
        self.estimator.is_measured = replaying
        self.estimator.response_s = self.timing.response_s
        self.signals = dict(self.estimator.signals)
        self.demand = DemandMeter(state, tariff, self.slots, live.billing_day)
        self.meter = self.estimator if isinstance(self.estimator, MeterEstimator) else None
        role: Role = "solar" if self.estimator.generates else "load"
        self.branch = Branch.of(own.supply, "meter" if self.meter else role)
        self.replanner = RecedingHorizonController(
            self.estimator, shared, self.slots, state, self.demand, self.branch
        )
        bill = BillGuard(self.meter, self.demand, self.slots, self.timing)
        self.regulator = Regulator(self.branch, wiring, bill, state.regulation, self.timing)
        weighted = [(self.branch.weight(limit, wiring), limit) for limit in wiring.limits]
        self._limits = [(weight, limit) for weight, limit in weighted if weight]  # Those on us.
        draws = not self.estimator.generates
        feeds = not draws or bool((own.model.program.draw_kw < 0).any())
        self._at_stake = [  # Those that this load could break.
            (weight, limit)
            for weight, limit in self._limits
            if (limit.on_import and draws) or (limit.on_export and feeds)
        ]
        self.rated_kw = self.estimator.rated_kw(own.model)
        self.volts = wiring.volts(own.supply)
        self.phases = len(own.supply.phases)
        self.kw_per_amp = self.volts * self.phases / 1000
        self.bidder = self._bidder_for(own, now_s)
        self._reporter: MeterReporter | None = None
        if self.meter:
            circuit = wiring.circuits.get(own.supply.circuit or "")
            self._reporter = MeterReporter(self.meter, self.timing, circuit.volts if circuit else 0)
            if not any(self.branch.can_lower(limit) for _, limit in self._limits):
                del self.signals["limit_kw"]
        if self.bidder:
            most_kw = _ABSURD * max(self.rated_kw, own.model.largest_kw(), 1)
            self.signals["power_kw"] = Signal(low=-most_kw, high=most_kw, optional=True)
        participant = self.bidder or self._reporter
        self.fast_loop = FastLoop(
            self.estimator, self.branch, participant, self.regulator, self.replanner, self.timing
        )
        self._now_s = now_s
        self._next_poll_s = self._poll_after(now_s)
        self._replaying = replaying  # Then all readings are the user's own figures, however large.
        self.rewire([], shared.roster)

    @property
    def command(self) -> Command | None:
        return self.bidder.command if self.bidder else None

    @property
    def outbox(self) -> list[tuple[str, WaveMessage]]:
        return self.fast_loop.waves.outbox

    @property
    def wake_s(self) -> float:
        lapses_s = self.bidder.lapses_s if self.bidder else math.inf
        return min(self.fast_loop.wake_s, lapses_s, self._next_poll_s)

    def rewire(self, neighbours: Iterable[str], roster: Sequence[str]) -> None:
        name = self.estimator.load.name
        self.fast_loop.waves.neighbours = sorted(neighbours)
        roster = tuple(roster) or (name, *self.fast_loop.waves.neighbours)
        self.fast_loop.roster = roster
        if roster != self.replanner.shared.roster:
            self.replanner.shared = self.replanner.shared.changed(roster=roster)
        if self.bidder:
            self.bidder.phase = phase_of(name, roster)

    def observe(
        self, key: str, value: float, now_s: float, measured_s: float | None = None
    ) -> bool:
        """False, and nothing changes, if the value is absurd for this load."""
        signal = self.signals[key]
        if not (signal.low <= value <= signal.high or self._replaying):
            return False
        self._advance(now_s)
        measured_s = now_s if measured_s is None else min(measured_s, now_s)
        if self.bidder and key == "power_kw":
            self.bidder.measure(value, now_s)
            self.estimator.is_measured = True
            return True
        self.estimator.observe(key, value, measured_s)
        if self._reporter:
            self._read_meter(self._reporter, key, value, now_s, now_s - measured_s)
        return True

    def receive(self, sender: str, message: WaveMessage, now_s: float) -> None:
        self._advance(now_s)
        self.fast_loop.waves.receive(sender, message, now_s)

    def poll(self, now_s: float) -> None:
        self._next_poll_s = self._poll_after(now_s)
        self.update_command(now_s)
        self.fast_loop.poll(now_s)

    def update_command(self, now_s: float) -> None:
        """The part of `poll` that concerns this load alone."""
        self._advance(now_s)
        if self.bidder:
            plan = self.replanner.plan_at(now_s)
            shares_kw = [
                max(float(plan.limit_kw(limit)[0]), 0) / weight / len(self.fast_loop.roster)
                for weight, limit in self._at_stake
            ]
            self.bidder.share_kw = min(shares_kw, default=None)
            self.bidder.update(plan, now_s)

    def kept_plan(self, slot: int, now_s: float) -> SlotPlan | None:
        """The last plan from this slot on, or None if we need a new one."""
        self._advance(now_s)
        kept = self.replanner.kept(slot)
        if kept is None or not self.fast_loop.running(now_s):
            return None
        power_kw = self.bidder.draw_kw(now_s) if self.bidder else 0
        if not self.estimator.can_keep(kept, now_s, power_kw):
            return None
        if not self.fast_loop.leads:
            return kept
        negotiated = self.replanner.negotiated
        assert negotiated is not None
        free_kw = self.demand.free_kw(kept.start_s)
        serves = serves_the_site(kept, negotiated, self.regulator.last_wave, free_kw)
        return kept if serves else None

    def keep(self, plan: SlotPlan, now_s: float) -> SlotPlan:
        self._advance(now_s)
        return self.replanner.adopt(plan, now_s)

    def prepare(self, slot: int, now_s: float, *, warm: bool = True) -> Planner:
        self._advance(now_s)
        power_kw = self.bidder.draw_kw(now_s) if self.bidder else 0
        return self.replanner.prepare(slot, now_s, power_kw, warm=warm)

    def commit(self, planner: Planner | None, now_s: float) -> SlotPlan:
        """`planner` is None if the negotiation did not end in time."""
        self._advance(now_s)
        return self.replanner.commit(planner, now_s, regulated=self.fast_loop.running(now_s))

    def falling_back(self, now_s: float) -> bool:
        """Whether the limit is being kept by fallbacks, for want of a grant or of a reading."""
        if self.bidder:
            return self.bidder.mode == "fallback"
        reporter = self._reporter
        if reporter is None or not self._limits or reporter.read_s == -math.inf:
            return False
        site = self.regulator.site_meter
        silent = now_s - reporter.read_s > self.timing.meter_timeout_s
        return silent or (site is not None and (site.watch.frozen or site.watch.is_slow))

    def shortfall(self, now_s: float) -> Shortfall | None:
        plan = self.replanner.latest
        return self.estimator.shortfall(plan, now_s) if plan else None

    def _poll_after(self, now_s: float) -> float:
        next_slot_s = self.slots.start_of(self.slots.at(now_s) + 1)
        return min(next_slot_s, now_s + self.timing.period_s)

    def _bidder_for(self, own: LiveLoad, now_s: float) -> Bidder | None:
        if self.estimator.generates:
            return SolarBidder(self.state, self.timing, self.rated_kw, own.supply.fallback_kw)
        if isinstance(self.estimator, ApplianceEstimator):
            return CycleBidder(self.estimator, self.state, self.timing, own.supply.fallback_kw)
        place = f"{own.place}: device"
        device = with_minimums_of(own.load, own.device)
        stored = self.state.belief if own.load.runs_in_blocks else None
        cycler = cycler_for(device, own.model, self.rated_kw, self.kw_per_amp, place, stored)
        request = fallback_request(own, self.rated_kw, cycler)
        if not self.estimator.controllable:
            return None
        soaks = any(limit.on_export for _, limit in self._limits)
        return LoadBidder(
            self.estimator, self.state, self.timing, request, cycler, now_s, soaks=soaks
        )

    def _read_meter(
        self, reporter: MeterReporter, key: str, value: float, now_s: float, age_s: float
    ) -> None:
        assert self.meter is not None
        site = self.regulator.site_meter
        if key == "import_kwh" and site:
            self.demand.count(value, now_s, math.inf if self._replaying else self.meter.max_kw)
        elif key == "peak_kw" and site:
            self.demand.register(value, now_s)
        elif age_s <= self.timing.meter_timeout_s:  # An older reading says nothing about now.
            reporter.observe(key, value, now_s)
            if key in ("power_kw", "limit_kw"):
                self.fast_loop.hurry()
            if key == "power_kw" and site and not site.watch.repeats(value):
                self.demand.sample(value, now_s)

    def _advance(self, now_s: float) -> None:
        """Counts what the load has drawn since the last call."""
        from_s = max(self._now_s, now_s - 2 * self.slots.slot_s)  # The clock may have jumped.
        self._now_s = now_s
        bidder = self.bidder
        if bidder is None or from_s >= now_s:
            return
        power_kw = bidder.draw_kw(from_s)
        while from_s < now_s:
            end_s = self.slots.start_of(self.slots.at(from_s) + 1)
            to_s = min(now_s, end_s)
            self.estimator.advance(from_s, to_s, power_kw)
            bidder.drawn_kwh += power_kw * (to_s - from_s) / 3600
            if self.slots.at(to_s) != self.slots.at(from_s):
                bidder.drawn_kwh = 0
            from_s = to_s
