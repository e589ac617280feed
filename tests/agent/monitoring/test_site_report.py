"""From the leading agent's controller to the page and the metrics."""

from types import SimpleNamespace

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from peakmesh.ui.live_page.window_bill import window_bill
from peakmesh_agent.monitoring import metrics
from peakmesh_agent.monitoring.site_report import bill_terms, site_status
from peakmesh_agent.monitoring.status import Outlook
from peakmesh_protocol.messages import pack
from support.fleets import car, fleet
from support.virtual_devices import Charger
from support.virtual_site import METER, ZERO_S, VirtualSite


@pytest.fixture(scope="module")
def site():
    tariff = {"site_limit_kw": 12, "price_per_kwh": 0.3}
    tariff["demand"] = [{"name": "capacity", "per_kw": 4, "billed_kw": 20}]
    loads = METER, car(power_max_kw=11, energy_kwh=0, circuit="row")
    circuits = [{"name": "row", "limit_kw": 10}]
    table = fleet(*loads, slot_minutes=5, tariff=tariff, circuit=circuits, live={"window_slots": 4})
    charger = Charger(max_kw=11, need_kwh=9, arrival_s=ZERO_S, departure_s=ZERO_S + 3000)
    site = VirtualSite(table, {"car": charger}, {"meter": lambda time_s: 5 + time_s % 3 / 100})
    site.run(30)
    return site


def fast_loop_metrics(site, name):
    runtime = SimpleNamespace(config=SimpleNamespace(name=name))
    clock = SimpleNamespace(now=lambda: site.agents.now_s)
    live = SimpleNamespace(controller=site[name], clock=clock)
    readout = metrics._Readout(runtime, live, healthy=True)
    text = metrics.generate_latest(SimpleNamespace(collect=lambda: readout._fast_loop(live)))
    return {
        (
            sample.name,
            *(value for key, value in sample.labels.items() if key != "agent"),
        ): sample.value
        for family in text_string_to_metric_families(text.decode())
        for sample in family.samples
    }


def test_only_the_leader_reports_the_site_with_each_limit_and_what_flows_there(site):
    assert site_status(site["car"], site.agents.now_s) is None
    found = fast_loop_metrics(site, "meter")
    assert found["peakmesh_site_measured",] == 1
    assert found["peakmesh_site_power_kw",] == pytest.approx(12, abs=0.1)
    assert found["peakmesh_flow_kw", "row"] == pytest.approx(7, abs=0.1)
    assert (found["peakmesh_limit_kw", "row"], found["peakmesh_limit_kw", "site import"]) == (
        10,
        12,
    )
    assert found["peakmesh_charge_billed_kw", "capacity"] == 20


def test_a_load_says_why_it_is_held_back(site):
    found = fast_loop_metrics(site, "car")
    assert (found["peakmesh_held_back", "limit"], found["peakmesh_held_back", "turn"]) == (1, 0)
    assert found["peakmesh_command_kw",] == pytest.approx(7, abs=0.1)


def test_the_page_bills_both_totals_with_the_peaks_so_far(site):
    plan = site["meter"].replanner.latest
    series = dict.fromkeys(("power_kw", "uncontrolled_kw"), pack(np.zeros(4)))
    terms = bill_terms(site["meter"], plan)
    outlook = Outlook(start_s=plan.start_s, slot_s=300, bill=terms, **series)
    rows = window_bill(outlook, "UTC", [np.full(4, 30.0), np.full(4, 12.0)])
    costs = {row["label"]: [cost for _, cost in row["lines"]] for row in rows}
    assert costs == {"energy bought": pytest.approx([3, 1.2]), "capacity": [120, 80]}
    assert window_bill(outlook, "Nowhere/None", [np.zeros(4)]) == []
