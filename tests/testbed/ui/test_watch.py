import json
import os
import time
from urllib.error import HTTPError
from urllib.parse import urlsplit
from urllib.request import Request, urlopen

import pytest

from peakmesh.ui.live_page.access import Access
from peakmesh_agent.monitoring import server
from support.fleets import battery, car, fleet, house, room, write
from support.tools import peakmesh

TOKEN = "a+long/token="


def get(url, **headers):
    try:
        with urlopen(Request(url, headers=headers), timeout=60) as response:
            return response.status, response.read()
    except HTTPError as error:
        return error.code, error.read()


def test_the_page_follows_a_live_fleet_and_a_killed_agent_turns_up_as_lost(site, page, until):
    live = {"speed": 900, "lead_s": 3.5, "origin_s": time.time(), "window_slots": 8}
    tariff = {"demand_charge_per_kw": 1, "site_limit_kw": 9}
    home = house(power_kw=[2] * 7 + [8])  # Its evening moves across the chart.
    site.lay_out(fleet(room(), battery(), home, live=live, tariff=tariff))
    watcher, url = site.watch(env=os.environ | {"PEAKMESH_WATCH_TOKEN": TOKEN})
    page.goto(f"{url}?token={TOKEN}")
    page.locator("#verdict", has_text="3 never seen").wait_for()

    site.start("room", "battery")
    victim = site.start("house")
    page.locator("#verdict", has_text="All agents ok").wait_for()
    page.locator(".tile", has_text="Site limit9").wait_for()
    page.locator('.card[data-name="house"]', has_text="2 kW").wait_for()
    for series in ('#gap [data-series="Proven gap"]', '.card [data-series="Temperature"]'):
        page.locator(series).wait_for(state="attached")
    page.locator("#limits tr", has_text="site import").wait_for()
    page.locator("#bill tr", has_text="demand charge").wait_for()
    page.locator('#meter [data-series="Estimated"]').wait_for(state="attached")
    total = page.locator('#total [data-series="Net total"]')
    drawn = total.get_attribute("d")
    until(lambda: total.get_attribute("d") != drawn)

    victim.kill()
    page.locator('.card[data-name="house"] .pill', has_text="lost").wait_for()
    page.locator("#verdict", has_text="1 lost").wait_for()
    assert page.locator('#graph [data-name="house"]').evaluate("n => n.style.color") == "var(--bad)"
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert all(asked.startswith(url) for asked in page.asked)

    watcher.terminate()
    assert watcher.wait() == 0
    page.locator("#verdict", has_text="Disconnected").wait_for()
    site.watch(bind=urlsplit(url).netloc)  # The agents and the page find a new one by themselves.
    page.locator("#verdict", has_text="1 never seen").wait_for()


def test_agents_that_plan_once_are_watched_too_and_one_may_decline(site, until):
    site.lay_out(fleet(car(), room(), house(), solver={"peer_timeout_s": 120}), declining=["house"])
    _, url = site.watch()

    def healths():
        return [agent["health"] for agent in json.loads(get(f"{url}state")[1])["agents"]]

    first = site.start("car", "room")
    until(lambda: healths() == ["starting"] * 2)
    assert (site.start("house").wait(), first.wait()) == (0, 0)
    until(lambda: healths() == ["finished"] * 2)
    layers = until(
        lambda: [x for x in json.loads(get(f"{url}state")[1])["total"]["layers"] if not x["kind"]]
    )
    assert len(layers) == 1


def test_the_fleet_plans_with_no_observer_there(site):
    site.lay_out(fleet(car(), house()))
    assert site.start("car", "house").wait() == 0
    assert json.loads((site.folder / "car.json").read_text())["status"] == "optimal"


def test_on_loopback_the_page_answers_only_to_loopback_names(site):
    site.lay_out(fleet(house()))
    _, url = site.watch()
    assert get(url)[0] == get(f"{url}state", Host="localhost:1")[0] == 200
    assert get(f"{url}state", Host="example.test")[0] == 403
    assert get(f"{url}observer.toml")[0] == 404


def test_a_token_from_a_file_guards_every_route_and_is_not_printed(site):
    site.lay_out(fleet(house()))
    (path := site.folder / "token").write_text(f"{TOKEN}\n")
    _, url = site.watch("--token-file", path)
    assert url.endswith("/")
    assert {get(url + rest)[0] for rest in ("", "state", "?token=wrong", "?token=%C3%A9")} == {401}
    assert get(f"{url}state", Authorization=f"Bearer {TOKEN}")[0] == 200


def test_beyond_loopback_a_token_is_made_if_none_is_given():
    access = Access("0.0.0.0:8080", None)
    address, _, token = access.url(8080).partition("?token=")
    assert address == "http://127.0.0.1:8080/" and len(token) == 32
    assert access.refusal(server.Request("/", {}, {"host": "localhost"})).status == 401
    assert access.refusal(server.Request("/", {"token": token}, {"host": "gateway"})) is None


@pytest.mark.parametrize(
    ("keys", "options", "words"),
    [
        ({"lisen": "127.0.0.1:0"}, [], "did you mean 'listen'"),
        ({"format": 2}, [], "upgrade peakmesh"),
        ({"agent": [{"name": "a", "public_key": 40 * "0"}] * 2}, [], "two agents have the name"),
        ({}, [], "cannot read the secret key"),
        ({}, ["--bind", "8080"], "--bind: '8080' is no address"),
        ({}, ["--token-file", "empty"], "empty"),
        ({}, ["--token-file", "absent"], "absent"),
    ],
)
def test_bad_input_names_its_cause(tmp_path, keys, options, words):
    (tmp_path / "empty").touch()
    path = write({"listen": "127.0.0.1:0"} | keys, tmp_path / "observer.toml")
    done = peakmesh("watch", path, *options, cwd=tmp_path)
    assert done.returncode == 2 and words in done.stderr and "Traceback" not in done.stderr
