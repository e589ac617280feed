"""What the agent that leads the fast loop knows of the whole site, for the page and the metrics."""

import math
from itertools import islice

from peakmesh_agent.control.controller import LoadController
from peakmesh_agent.control.slot_plan import SlotPlan
from peakmesh_agent.monitoring.status import (
    MOST_LIMITS,
    BillTerms,
    ChargeTerms,
    LimitFlow,
    SiteStatus,
)
from peakmesh_protocol.messages import pack


def site_status(controller: LoadController, now_s: float) -> SiteStatus | None:
    """None unless this agent has lately led a wave."""
    regulator = controller.regulator
    bill = regulator.bill
    if not bill.trail or not 0 <= now_s - bill.trail[-1][0] <= controller.timing.lapse_s:
        return None
    flows = []
    for held in regulator.held:
        flow_kw = held.guard.flow_kw
        feeding = not held.limit.on_import or (flow_kw < 0 and held.limit.on_export)
        limit_kw = -held.export_kw if feeding else held.import_kw
        flows.append(LimitFlow(name=held.limit.name, flow_kw=flow_kw, limit_kw=limit_kw))
    meter = regulator.site_meter
    return SiteStatus(
        trail=tuple(bill.trail),
        measured=meter is not None and meter.watch.fresh(now_s),
        ceiling_kw=bill.ceiling_kw if math.isfinite(bill.ceiling_kw) else None,
        limits=tuple(islice(flows, MOST_LIMITS)),
    )


def bill_terms(controller: LoadController, plan: SlotPlan) -> BillTerms:
    """The tariff as it stands for the plan's window, with the peaks so far."""
    tariff, horizon = plan.shared.tariff, plan.shared.horizon
    assert tariff is not None
    ledger, calendar = controller.demand.ledger, tariff.calendar
    billed_kw, known = ledger.billed_kw(plan.start_s), ledger.known(plan.start_s)
    period = calendar.period_of(horizon.start_utc.astimezone(horizon.zone).date())
    return BillTerms(
        import_price=pack(tariff.import_prices(horizon)),
        export_price=pack(tariff.export_prices(horizon)),
        charges=tuple(
            ChargeTerms(
                name=charge.name[:80],
                per_kw=charge.per_kw,
                steps=tuple((step.from_kw, step.fee, step.per_kw) for step in charge.steps or ()),
                minutes=charge.minutes,
                top_days=charge.top_days,
                weight=pack(calendar.values(charge.weight, horizon)),
                billed_kw=billed_kw[charge.name],
                earlier_peaks_kw=known[charge.name].earlier_peaks_kw[:366],
            )
            for charge in tariff.charges
            if charge.applies_in(period)
        ),
    )
