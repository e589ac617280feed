import json
import re
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

import peakmesh
from peakmesh.fleet.file import load_fleet
from peakmesh.results.record import with_loads
from peakmesh.ui.report import data, render_report
from peakmesh.ui.static.page import asset
from peakmesh.ui.static.series import packed
from peakmesh_agent.negotiation.convergence import Progress
from peakmesh_agent.negotiation.plan import LoadPlan, Plan
from support.discrete_fleets import appliance
from support.fleets import battery, car, fleet, house, room

MARKUP = "</script></title><img src=x onerror=alert(1)><!--"


def report_of(table, folder, plan=peakmesh.simulate, **options):
    return plan(table, out=folder, **options), folder / "report.html"


def text_of(path):
    body = path.read_text().partition("<body>")[2].partition("<script")[0]
    return " ".join(re.sub("<[^>]*>", " ", body).split())


def unplanned(table, **keys):
    """A fleet and a plan in which every load does as it likes, with no negotiation."""
    ready = load_fleet(table)
    models = {name: member.model for name, member in ready.members.items()}
    loads = {name: LoadPlan.of(model.schedule(model.start())) for name, model in models.items()}
    head = {"status": "deadline", "method": "admm", "rounds": 1, "slot_starts": [], "loads": {}}
    return ready, with_loads(Plan(peak_kw=None, total_kw=None, **head | keys), loads, ready)


def show(page, html, folder):
    (path := folder / "report.html").write_text(html)
    page.goto(path.as_uri())


def tip(page, chart, across):
    box = page.locator(chart).bounding_box()
    page.locator(chart).hover(position={"x": across * box["width"], "y": 60})
    return " ".join(page.locator(f"{chart} .tip").inner_text().split())


def test_a_report_draws_the_plan_offline_at_any_width(page, tmp_path):
    sun = house("pv", [0, 0, 0, 0, -2, -2, -2, -2])
    plan, path = report_of(fleet(car(), room(), battery(), house(), sun), tmp_path)
    page.goto(path.as_uri())
    assert page.locator("#verdict").inner_text() == "Optimal to within 0.1 %"
    assert f"{plan.uncontrolled_peak_kw:.2f} kW to {plan.peak_kw:.2f} kW" in text_of(path)
    for series in ("Car charging", "Generation", "Net total", "Proven lower bound"):
        assert page.locator(f'#after [data-series="{series}"]').get_attribute("d")
    assert page.locator('#check [data-series="Central optimum"]').get_attribute("d")
    assert page.locator('#bounds [data-series="Lower bound"]').get_attribute("d")
    assert page.locator("#graph circle").count() == 5
    # In the fleet's zone, though the browser is in Tokyo.
    assert re.match(r"Wed 14 Jan, 18:00 .*Car charging 7\.4 kW", tip(page, "#before", 0.12))
    assert "Allowed 20 to 23 °C" in tip(page, '.card[data-name="room"] > :last-child', 0.5)
    assert page.asked == [path.as_uri()]
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_a_cycle_is_a_block_at_its_time(page, tmp_path):
    table = fleet(appliance(), house(power_kw=[3, 3, 3, 1, 2, 3, 3, 3]))
    _, path = report_of(table, tmp_path)
    assert "No central optimum is sought" in text_of(path)
    page.goto(path.as_uri())
    block = page.locator("#blocks .track i")
    assert block.get_attribute("title") == "washer: Wed 14 Jan, 21:00 to Wed 14 Jan, 23:00"
    assert block.evaluate("node => [node.style.left, node.style.width]") == ["37.5%", "25%"]


def test_money_saved_is_the_difference_of_the_bills(tmp_path):
    tariff = {"price_per_kwh": [0.5] * 4 + [0.1] * 4, "demand_charge_per_kw": 2}
    table = fleet(car(), tariff=tariff | {"billed_peak_kw": 4})
    plan, path = report_of(table, tmp_path, tolerance=1e-5)
    # 12 kWh at 0.5 and 7.4 kW, against 12 kWh at 0.1 under the 4 kW that are paid for anyway.
    assert "Energy bought 6.00 12.00 kWh 1.20 12.00 kWh 1.20" in text_of(path)
    assert "Demand charge 14.80 7.40 kW 8.00 4.00 kW 8.00" in text_of(path)
    assert f"Money saved {plan.uncontrolled_cost - plan.cost:.2f}" in text_of(path)


def test_an_unreachable_limit_and_a_shortfall_are_told(page, tmp_path):
    table = fleet(car(leave_h=2, energy_kwh=26), house(), tariff={"site_limit_kw": 5})
    _, path = report_of(table, tmp_path)
    assert "lowest limit that can be met is 8.40 kW" in text_of(path)
    assert "1 load falls short: car by 11.2 kWh" in text_of(path)
    assert "Loads served 1 of 2" in text_of(path)
    page.goto(path.as_uri())
    assert page.locator("#verdict").inner_text() == "Site limit out of reach"
    assert "short" in page.locator(".card").first.inner_text()


def test_a_plan_without_proof_or_some_loads_claims_neither(page, tmp_path):
    ready, plan = unplanned(fleet(house("here", 2), house("gone", 50)), notes=["Mind this."])
    plan = with_loads(plan, {"here": plan.loads["here"]}, ready)
    show(page, render_report(ready, plan), tmp_path)
    text = text_of(tmp_path / "report.html")
    for words in ("stays at 2.00 kW", "no proof", "1 load left out: gone", "Mind this."):
        assert words in text
    assert page.locator("#verdict").inner_text() == "Stopped before the proof"
    assert page.locator(".card").first.inner_text().split()[:3] == ["gone", "left", "out"]


def test_a_replay_sets_three_cases_side_by_side(page, tmp_path):
    table = fleet(car("early", 0, 4, energy_kwh=8), car("late", 2, 4, energy_kwh=8), slots=4)
    plan, path = report_of(table, tmp_path, peakmesh.replay)
    assert f"Uncontrolled Live Hindsight Peak, kW 7.40 {plan.peak_kw:.2f} 4.00" in text_of(path)
    page.goto(path.as_uri())
    for chart in ("#before", "#after", "#central", "#replans"):
        assert page.locator(f"{chart} path").first.get_attribute("d")


def test_a_long_report_zooms_to_a_day(page, tmp_path):
    base = house(power_kw=[1] * 60 + [9] + [1] * 35)
    ready, plan = unplanned(fleet(base, car("car", 30, 40), slots=96))
    show(page, render_report(ready, plan), tmp_path)
    assert "Fri 16 Jan" in tip(page, '[data-name="car"] .chart', 0.5)  # Its stay fills its chart.
    page.get_by_role("button", name="Day of the peak").click()
    assert "Sat 17 Jan, 00:00" in tip(page, "#after", 0.08)
    assert "Sat 17 Jan, 23:00" in tip(page, "#before", 0.98)
    page.get_by_label("Day to show").select_option("All days")
    page.locator("#after").click(position={"x": 40, "y": 60})
    assert page.get_by_label("Day to show").input_value() == "Wed 14 Jan"


def test_text_that_looks_like_markup_stays_text(page, tmp_path):
    ready, plan = unplanned(fleet(room()), notes=[MARKUP])
    member = ready.members["room"]
    odd = replace(member, load=member.load.model_copy(update={"kind": MARKUP}))
    load = LoadPlan(power_kw=[1] * 8, **{MARKUP: [0] * 8})
    plan = plan.model_copy(update={"loads": {"room": load}})
    show(page, render_report(replace(ready, title=MARKUP, members={"room": odd}), plan), tmp_path)
    assert page.title().startswith(MARKUP)
    for place in (".masthead", ".notice >> nth=-1", "#key", ".card header", ".card > :last-child"):
        assert MARKUP in page.locator(place).text_content()
    assert page.locator("img").count() == 0


def test_one_load_in_one_slot(page, tmp_path):
    _, path = report_of(fleet(house(power_kw=-3), slots=1), tmp_path)
    page.goto(path.as_uri())
    assert "Net total −3 kW" in tip(page, "#after", 0.5)


def test_of_a_thousand_loads_only_a_page_is_drawn(page, tmp_path):
    loads = [house(f"house-{number}") for number in range(1000)]
    show(page, render_report(*unplanned(fleet(*loads))), tmp_path)
    assert page.locator(".card").count() == 12
    page.get_by_role("button", name="Next").click()
    assert page.locator(".card").first.get_attribute("data-name") == "house-12"
    page.get_by_role("searchbox").fill("HOUSE-99")
    assert page.locator(".card").first.get_attribute("data-name") == "house-99"
    assert page.locator(".card .chart").count() == 11


def test_ticks_follow_the_local_clock_through_its_change(page, tmp_path):
    table = fleet(room(), slots=2016, slot_minutes=5)
    table["horizon"] |= {"start": datetime(2026, 3, 26, 12), "timezone": "Europe/Paris"}
    show(page, render_report(*unplanned(table)), tmp_path)
    labels = page.locator("#after text").all_text_contents()
    assert labels[-7:] == [*(f"{day} Mar" for day in range(27, 32)), "1 Apr", "2 Apr"]


def test_past_a_size_only_short_and_large_loads_keep_their_charts(monkeypatch):
    monkeypatch.setattr(data, "MOST_LOAD_SLOTS", 16)
    short = car("short", power_max_kw=0.1)
    html = render_report(*unplanned(fleet(house("small", 1), house("large", 9), short)))
    loads = json.loads(re.search('id="data">(.*?)</script>', html)[1])["loads"]
    assert [load["name"] for load in loads if "detail" in load] == ["large", "short"]


def test_rounds_count_on_through_a_restart_and_repeats_are_merged():
    steps = [(4, 9, None), (8, 8, None), (8, 8, 4), (4, None, None), (8, 5, 5)]
    found = data.convergence([Progress(number, 9, upper, lower) for number, upper, lower in steps])
    assert (found["rounds"], found["restarts"]) == ([4, 8, 12, 16], [8])
    assert found["gap"] == [None, 0.5, None, 0]


@pytest.mark.parametrize("scale", [1e-3, 1, 7e5])
def test_packed_series_come_back_in_the_browser(page, scale):
    values = scale * np.r_[np.random.default_rng(1).uniform(-1, 3, 50), 0, np.inf]
    script = f"(series) => {{ {asset('static', 'basics.js')}; return unpack(series, 52); }}"
    *numbers, zero, hole = page.evaluate(script, packed(values))
    assert numbers == pytest.approx(values[:50], abs=4 * scale / 6000)
    assert zero == 0 and np.isnan(hole)
