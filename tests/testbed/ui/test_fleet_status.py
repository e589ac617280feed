from base64 import b64decode

import msgpack
import numpy as np
import pytest

from peakmesh.ui.live_page.fleet_status import LOST_S, FleetStatus
from peakmesh.ui.live_page.view import view
from peakmesh.ui.static.page import asset, document, to_json
from peakmesh_agent.monitoring.status import Agreement, Outlook, Status
from peakmesh_protocol.errors import PeerError
from peakmesh_protocol.messages import decode, encode, pack

HOUR_S = 3600


def status(slot=0, power_kw=(1, 1), total_kw=None, members=1, before_kw=None, **keys):
    total = total_kw and pack(np.array(total_kw))
    outlook = Outlook(
        start_s=slot * HOUR_S,
        slot_s=HOUR_S,
        power_kw=pack(np.array(power_kw)),
        uncontrolled_kw=pack(np.array(before_kw or power_kw)),
        agreement=Agreement(status="optimal", rounds=8, members=members, total_kw=total),
    )
    usual = {"kind": "ev", "phase": "fleet", "timezone": "UTC", "tolerance": 1e-3}
    return Status(**usual | {"now_s": slot * HOUR_S + 1, "outlook": outlook} | keys)


def total(fleet, now_s, key="total_kw"):
    fleet.update(now_s)
    state = view(fleet, now_s)
    series = state["total"][key]
    if not isinstance(series, dict):
        return [series] * state["grid"]["slots"]
    codes = np.frombuffer(b64decode(series["codes"]), "<u2").tolist()
    return [None if c == 65535 else round((series["first"] + c) * series["step"], 3) for c in codes]


def healths(fleet, now_s):
    return [agent["health"] for agent in view(fleet, now_s)["agents"]]


def test_a_new_plan_replaces_the_future_and_keeps_the_past():
    fleet = FleetStatus(["a", "b"])
    for name in "ab":
        fleet.receive(name, status(0, [1, 2, 3]), 0)
    fleet.receive("a", status(1, [5, 5, 5], before_kw=[9, 0, 0]), 1)
    fleet.receive("b", status(1, [0, 1, 2]), 1)
    assert total(fleet, 1) == [2, 5, 6, 7]
    assert total(fleet, 1, "uncontrolled_kw") == [2, 9, 1, 2]


def test_the_page_draws_an_appliances_cycle_as_a_block(page):
    fleet = FleetStatus(["dishes", "car"])
    fleet.receive("dishes", status(0, [0, 2, 1, 0], kind="appliance"), 0)
    fleet.receive("car", status(0, [1, 1, 1, 1]), 0)
    fleet.update(0)
    script = "\n".join(asset("live_page", name) for name in ("site.js", "watch.js"))
    html = document("live", asset("live_page", "watch.html"), script, polls=True)
    page.route("**/", lambda route: route.fulfill(body=html, content_type="text/html"))
    page.route("**/state?*", lambda route: route.fulfill(body=to_json(view(fleet, 0))))
    page.goto("http://127.0.0.1/")  # Both routes are answered above, so nothing is sent.
    title = page.locator("#blocks .track i").get_attribute("title")
    assert title == "dishes: Thu 1 Jan, 01:00 to Thu 1 Jan, 03:00"
    assert page.locator("#cycles").is_visible()


def test_a_silent_agent_is_lost_and_its_future_no_longer_counts_until_it_returns():
    fleet = FleetStatus(["a", "b", "c"])
    fleet.receive("a", status(neighbours={"b": True}), 0)
    fleet.receive("b", status(power_kw=[2, 2], neighbours={"a": True}), 0)
    assert healths(fleet, 1) == ["fleet", "fleet", "unseen"]
    assert view(fleet, 1)["links"] == [(0, 1, False)]
    fleet.receive("a", status(phase="local", neighbours={"b": False}), LOST_S)
    assert healths(fleet, LOST_S) == ["local", "lost", "unseen"]
    assert view(fleet, LOST_S)["links"] == [(0, 1, True)]
    assert total(fleet, LOST_S) == [3, 1]
    fleet.receive("b", status(outlook=None), LOST_S)
    assert total(fleet, LOST_S) == [3, 3]


def test_an_agent_that_has_finished_is_not_lost():
    fleet = FleetStatus(["a"])
    fleet.receive("a", status(phase="finished", now_s=None), 0)
    assert (healths(fleet, 1000), total(fleet, 1000)) == (["finished"], [1, 1])


def test_loads_that_decline_to_report_count_once_through_the_fleets_total():
    fleet = FleetStatus(["a", "b"])
    for name in "ab":
        fleet.receive(name, status(0, [1, 1], total_kw=[7, 7], members=3), 0)
    assert total(fleet, 0) == [7, 7]
    fleet.receive("a", status(1, [1, 1], total_kw=[7, 8], members=3), 1)
    assert total(fleet, 1)[:2] == [7, 7]
    fleet.receive("b", status(1, [1, 1], total_kw=[7, 8], members=3), 1)
    assert total(fleet, 1) == [7, 7, 8]


def test_one_wrong_clock_does_not_move_the_page():
    fleet = FleetStatus(["a", "b", "c"])
    for name, slot in [("a", 900_000), ("b", 10), ("c", 10)]:
        fleet.receive(name, status(slot), 0)
    assert view(fleet, 0)["now_s"] == 10 * HOUR_S + 1
    assert total(fleet, 0) == [2, 2]


def test_memory_stays_flat_and_a_clock_may_start_over():
    fleet = FleetStatus(["a"])
    for slot in range(300):
        fleet.receive("a", status(slot, run=slot, gaps=((4, 0.5),)), slot)
    assert (len(total(fleet, 300)), len(fleet.gaps)) == (10, 24)
    fleet.receive("a", status(0, [4, 4]), 301)
    assert total(fleet, 301) == [4, 4]


def test_series_of_different_lengths_are_refused_and_change_nothing():
    fleet = FleetStatus(["a"])
    with pytest.raises(PeerError, match="differ in length"):
        fleet.receive("a", status(total_kw=[1, 2, 3]), 0)
    assert healths(fleet, 0) == ["unseen"]


@pytest.mark.parametrize(
    "change",
    [{"power_kw": b"123456789"}, {"power_kw": pack(np.array([np.inf]))}, {"slot_s": 0}],
)
def test_an_absurd_outlook_is_refused(change):
    fields = status().model_dump()
    fields["outlook"] |= change
    with pytest.raises(PeerError, match="outlook"):
        decode(msgpack.packb(fields), Status)


def test_a_later_agents_further_keys_are_skipped():
    assert decode(msgpack.packb(status().model_dump() | {"new": 1}), Status) == status()


def test_a_plan_of_holes_still_makes_valid_json():
    fleet = FleetStatus(["a"])
    fleet.receive("a", decode(encode(status(power_kw=[np.nan, np.nan])), Status), 0)
    assert '"total_kw":null' in to_json(view(fleet, 0, ["a", "nobody"]))
