"""Feeds for a single plan, from a server on loopback."""

import time
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

import peakmesh
from peakmesh_agent.timeseries.feeds import download
from peakmesh_agent.timeseries.feeds.probe import probe_feed
from peakmesh_protocol.errors import InputError
from support import feed_server as shapes
from support.feed_server import awattar, stamp
from support.fleets import START, battery, car, fleet, house, room
from support.mqtt_bench import Ear

START_S = START.replace(tzinfo=ZoneInfo("UTC")).timestamp()
PRICES = [0.3, 0.1, -0.02, 0.2]


@pytest.fixture
def server(feed_server):
    feed_server.reply = awattar(START_S, 3600, PRICES)
    return feed_server


@pytest.fixture
def priced(server):
    """A fleet of four hours whose price is a feed from the server."""

    def priced(feed="awattar", horizon=(), tables=(), **keys):
        price = {"feed": feed, "url": server.url} | keys
        table = fleet(car(leave_h=4), slots=4, tariff={"price_per_kwh": price}, **dict(tables))
        table["horizon"] |= dict(horizon)
        return peakmesh.load_fleet(table)

    return priced


def prices(loaded):
    return pytest.approx(loaded.shared.tariff.import_prices(loaded.shared.horizon).tolist())


def refusal(read, *args, **keys):
    with pytest.raises(InputError) as caught:
        read(*args, **keys)
    return str(caught.value)


def series_of(load, key, **tables):
    loaded = peakmesh.load_fleet(fleet(load, slots=2, **tables))
    return getattr(loaded.members[load["name"]].load, key).on(loaded.shared.horizon).tolist()


@pytest.mark.parametrize(("day", "quarters"), [((2026, 3, 29), 92), ((2026, 10, 25), 100)])
@pytest.mark.parametrize(
    "feed", ["awattar", "energy_charts", "entsoe", "octopus", "home_assistant", "json"]
)
def test_quarter_hours_across_both_clock_changes(server, priced, feed, day, quarters):
    midnight = datetime(*day, tzinfo=ZoneInfo("Europe/Berlin"))
    sent = [(at - 10) / 100 for at in range(quarters)]
    shape = shapes.json_records if feed == "json" else getattr(shapes, feed)
    server.reply = shape(midnight.timestamp(), 900, sent)
    horizon = {"start": midnight, "timezone": "Europe/Berlin", "slot_minutes": 15}
    keys = {"entity": "sensor.nordpool"} if feed == "home_assistant" else {}
    loaded = priced(feed, horizon | {"slots": quarters}, **keys)
    assert prices(loaded) == sent
    assert not any("estimate" in warning for warning in loaded.warnings)


def test_a_slot_gets_the_mean_of_its_prices_with_markup_and_tax(server, priced):
    server.reply = awattar(START_S, 900, [0.1, 0.2, 0.3, 0.4] * 4)
    assert prices(priced(markup_per_kwh=0.15, tax=0.25)) == [0.5] * 4


@pytest.mark.parametrize("plan", [peakmesh.simulate, peakmesh.replay, peakmesh.run])
@pytest.mark.parametrize("tables", [{}, {"live": {}}])
def test_a_fleet_plans_on_one_request(server, priced, plan, tables):
    drawn_kw = plan(priced(tables=tables)).loads["car"].power_kw
    assert drawn_kw == pytest.approx([0, 4.6, 7.4, 0], abs=0.05)
    assert len(server.requests) == 1


@pytest.mark.parametrize(
    ("feed", "keys", "route", "query"),
    [
        ("awattar", {}, "/v1/marketdata", {"start": "1768262400000", "end": "1768435200000"}),
        ("Energy-Charts", {"area": "DE-LU"}, "/price", {"bzn": "DE-LU"}),
        ("ENTSO-E", {"area": "10YBE"}, "/api", {"in_Domain": "10YBE", "periodEnd": "202601150000"}),
        (
            "octopus",
            {"product": "AGILE", "area": "c"},
            "/v1/products/AGILE/electricity-tariffs/E-1R-AGILE-C/standard-unit-rates/",
            {"period_from": "2026-01-13T00:00Z"},
        ),
        ("home_assistant", {"entity": "sensor.a/../b"}, "/api/states/sensor.a%2F..%2Fb", {}),
    ],
)
def test_what_each_service_is_asked(server, priced, feed, keys, route, query):
    priced(feed, estimate=0.2, **keys)
    assert server.requests[0].route == route
    assert server.requests[0].query.items() >= query.items()


def test_a_url_keeps_its_own_path_and_query(server, priced):
    priced(url=f"{server.url}/prices.json?start=5")
    assert server.requests[0].path == "/prices.json?start=5&end=1768435200000"


def test_pages_are_followed_at_the_configured_address_only(server, priced):
    def page(request):
        if request.query.get("page") == "2":
            return shapes.octopus(START_S, 3600, PRICES[:2])
        elsewhere = "http://localhost:1/other?page=2"
        return shapes.octopus(START_S + 7200, 3600, PRICES[2:]) | {"next": elsewhere}

    server.reply = page
    assert prices(priced("octopus")) == PRICES
    server.reply = lambda request: shapes.octopus(START_S, 3600, PRICES) | {"next": "?page=1"}
    assert "more than 20 pages" in refusal(priced, "octopus", area="A")


def hang(request):
    request.server.closing.wait(30)


def trickle(request):
    request.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n")
    while not request.server.closing.wait(0.02):
        request.wfile.write(b" ")


@pytest.mark.parametrize("reply", [hang, trickle])
def test_a_slow_reply_is_given_up(server, priced, monkeypatch, reply):
    monkeypatch.setattr(download, "TIMEOUT_S", 0.2)
    server.reply = reply
    assert "did not answer in full within 0.2 s" in refusal(priced)


@pytest.mark.parametrize(
    ("status", "headers", "reply", "cause"),
    [
        (404, {}, "no content", "HTTP 404"),
        (429, {}, "", "rate limit"),
        (500, {}, "<html>", "HTTP 500"),
        (302, {"Location": "http://localhost:1/"}, "", "redirects to 'http://localhost:1'"),
        (302, {"Location": "/again"}, "", "redirects to no end"),
        (200, {}, "", "not valid JSON"),
        (200, {}, '{"data": [{"start_t', "not valid JSON"),
        (200, {"Content-Length": "500"}, "{}", "broke off"),
        (200, {}, {"data": []}, "may not be published yet"),
        (200, {}, {"data": 5}, "not as aWATTar sends it"),
        (200, {}, awattar(START_S, 3600, [1e7]), "a price of 1e+07"),
        (200, {}, lambda request: " " * (download.MAX_BYTES + 1), "more than 4,000,000 bytes"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_reply_is_named_and_an_estimate_can_stand_in(
    server, priced, status, headers, reply, cause
):
    server.status, server.headers, server.reply = status, headers, reply
    message = refusal(priced)
    assert "[tariff]: price_per_kwh: aWATTar" in message and cause in message
    loaded = priced(estimate=0.25)
    assert prices(loaded) == [0.25] * 4
    assert cause in loaded.warnings[0] and "an estimate of 0.25" in loaded.warnings[0]


def test_past_a_partial_reply_the_price_is_a_flat_estimate(server, priced):
    server.reply = awattar(START_S, 3600, PRICES[:2])
    loaded = priced()
    assert prices(loaded) == [0.3, 0.1, 0.2, 0.2]
    assert "known until 2026-01-14 20:00, after which plans use an estimate" in loaded.warnings[0]


def test_a_live_battery_stops_trading_when_the_prices_run_out(server):
    server.reply = awattar(START_S, 3600, [0.1, 0.5] * 3)
    tariff = {"price_per_kwh": {"feed": "awattar", "url": server.url}}
    site = fleet(battery(), slots=30, live={"window_slots": 6}, tariff=tariff)
    power_kw = peakmesh.replay(site).loads["battery"].power_kw
    assert power_kw[2:4] == pytest.approx([4, -4], abs=0.1)
    # After that it may return to its usual level, but never goes back and forth.
    assert min(power_kw[6:]) > -0.01


def test_a_hole_keeps_the_price_before_it_and_is_named(server, priced):
    del server.reply["data"][2]
    loaded = priced()
    assert prices(loaded) == [0.3, 0.1, 0.1, 0.2]
    assert "missing from 2026-01-14 20:00" in loaded.warnings[0]


def test_the_cache_spares_the_service_and_outlives_a_refusal(server, priced, monkeypatch):
    priced()
    assert prices(priced(tax=1)) == [2 * price for price in PRICES]
    assert len(server.requests) == 1
    later_s = time.time() + 3 * 3600
    monkeypatch.setattr(time, "time", lambda: later_s)
    server.status, server.headers = 429, {"Retry-After": "600"}
    assert "using what was read 3 h ago" in priced().warnings[0]
    loaded = priced()
    assert prices(loaded) == PRICES and "wait 10 min" in loaded.warnings[0]
    assert len(server.requests) == 2


def test_a_token_is_sent_and_never_shown(server, priced, tmp_path):
    (tmp_path / "token").write_text("s3cret\n")
    server.status = 401
    server.reply = (
        "<Acknowledgement_MarketDocument><Reason><text>Unknown token s3cret</text></Reason>"
        "</Acknowledgement_MarketDocument>"
    )
    message = refusal(priced, "entsoe", token_file=str(tmp_path / "token"))
    assert "Unknown token" in message and "s3cret" not in message
    assert server.requests[0].query["securityToken"] == "s3cret"
    assert "check token_file" in refusal(priced, "json", token_file=str(tmp_path / "token"))
    assert server.requests[1].headers["Authorization"] == "Bearer s3cret"


def test_temperature_and_sun_from_open_meteo(server):
    server.reply = {
        "utc_offset_seconds": 0,
        "hourly_units": {"temperature_2m": "°C", "shortwave_radiation": "W/m²"},
        "hourly": {
            "time": [START_S, START_S + 3600, START_S + 7200],
            "temperature_2m": [4, 6, 8],
            "shortwave_radiation": [0, 100, 300],
        },
    }
    feed = {"feed": "open_meteo", "url": server.url, "latitude": 48.1, "longitude": 11.6}
    assert series_of(room(ambient_c=feed), "ambient_c") == [4, 6]
    assert series_of(room(heat_gain_kw=feed | {"scale": 5}), "heat_gain_kw") == [0.5, 1.5]
    assert [request.query["hourly"] for request in server.requests] == [
        "temperature_2m",
        "shortwave_radiation",
    ]


def test_generation_from_forecast_solar(server):
    energies = {stamp(START_S + 3600 * hour): wh for hour, wh in enumerate([0, 800, 200])}
    server.reply = {"result": {"watt_hours_period": energies}, "message": {"code": 0}}
    panels = {"latitude": 52.1234567, "longitude": 4.5, "tilt": 30, "azimuth": -90, "peak_kw": 6}
    feed = {"feed": "forecast_solar", "url": server.url, "scale": -1} | panels
    assert series_of(house(power_kw=feed), "power_kw") == pytest.approx([-0.8, -0.2])
    assert server.requests[0].path == "/estimate/52.1235/4.5/30/-90/6?time=utc"


def test_one_number_from_an_entity_or_from_json(server):
    feed = {"feed": "home_assistant", "url": server.url, "entity": "sensor.outside"}
    server.reply = {"state": "41", "attributes": {"unit_of_measurement": "°F"}}
    assert series_of(room(ambient_c=feed), "ambient_c") == pytest.approx([5, 5])
    server.reply["state"] = "unavailable"
    assert "'unavailable'" in refusal(series_of, room(ambient_c=feed), "ambient_c")
    server.reply = {"site": [{"watts": 1500}]}
    feed = {"feed": "json", "url": server.url, "path": "site.0.watts", "unit": "W"}
    assert series_of(house(power_kw=feed), "power_kw") == [1.5, 1.5]
    wrong = house(power_kw=feed | {"path": "site.0.kw"})
    assert "no 'kw', only 'watts'" in refusal(series_of, wrong, "power_kw")


def test_a_retained_topic(mosquitto):
    ear = Ear(mosquitto.port)
    ear.say("site/limit", "4.2", retain=True)
    ear.close()
    load = room(power_max_kw={"feed": "mqtt", "topic": "site/limit"})
    mqtt = {"host": "127.0.0.1", "port": mosquitto.port}
    assert series_of(load, "power_max_kw", mqtt=mqtt) == [4.2, 4.2]
    assert "add an [mqtt] table" in refusal(series_of, load, "power_max_kw")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"feed": "awatar"}, "'awattar'"),
        ({"markup": 0.1}, "did you mean 'markup_per_kwh'?"),
        ({"tax": 19}, "write 0.19"),
        ({"latitude": 5}, "no use for latitude"),
        ({"feed": "open_meteo"}, "gives no price"),
        ({"feed": "home_assistant"}, "needs entity"),
        ({"url": "ftp://127.0.0.1/prices"}, "is no address"),
        ({"url": "http://me:pass@127.0.0.1/"}, "has a login"),
    ],
)
def test_a_mistake_is_named_before_any_request(server, priced, keys, message):
    assert message in refusal(priced, **keys)
    assert server.requests == []


def test_a_live_limit_needs_an_estimate(server):
    load = room(power_max_kw={"feed": "json", "url": server.url})
    assert "set estimate" in refusal(series_of, load, "power_max_kw", live={})


def test_a_probe_says_what_it_read_or_what_to_mend(server, priced):
    [(place, series)] = priced().changing
    assert place == "[tariff]: price_per_kwh"
    report = probe_feed(series, START_S + 3600)
    assert report.usable
    assert report.text.endswith(
        "4 values from -0.02 to 0.3 per kWh; step 60 min; covers 2026-01-14 18:00 to "
        "2026-01-14 22:00 (UTC); now 0.1, and known for another 3 h"
    )
    assert "ran out 20 h ago" in probe_feed(series, START_S + 86_400).text
    server.status = 404
    report = probe_feed(series, START_S)
    assert not report.usable and "HTTP 404" in report.text
