"""Feeds in live fleets: what a window is planned on, and real agents on loopback."""

import json
import re
import subprocess
import sys
import time
import tomllib
from datetime import UTC
from urllib.request import urlopen

import pytest

import peakmesh
from peakmesh.fleet.doubts import deployment_doubts
from peakmesh_agent.runtime.config import read_config
from peakmesh_protocol.feed_messages import Edition, FeedNews
from support.feed_server import awattar, stamp
from support.fleets import START, battery, fleet, house, room, write
from support.mqtt_bench import free_port

START_S = START.replace(tzinfo=UTC).timestamp()
NOWHERE = {"feed": "json", "url": "http://127.0.0.1:1"}  # These agents are never started.


def agent_config(tmp_path, load, **tables):
    table = fleet(slots=4, live={}, **tables) | {"load": load}
    return read_config(write(table, tmp_path / "agent.toml"))


def learn(series, values):
    rows = [(START_S + 3600 * at, START_S + 3600 * (at + 1), v) for at, v in enumerate(values)]
    edition = Edition(from_s=0, read_s=0, by="a", intervals=tuple(rows))
    series.known.take_in(FeedNews(editions=(edition,)), START_S)


def window(config, hours_later, slots=4):
    return config.shared.horizon.moved(START_S + 3600 * hours_later, slots)


def health(address):
    try:
        with urlopen(f"http://{address}/health", timeout=5) as response:
            return json.load(response)
    except OSError:
        return {}


def test_weather_that_has_run_out_repeats_its_last_day(tmp_path):
    config = agent_config(tmp_path, room(ambient_c=NOWHERE))
    series = config.load.ambient_c
    assert series.on(window(config, 0)).tolist() == [10] * 4
    learn(series, range(30))
    assert series.on(window(config, 28)).tolist() == [28, 29, 6, 7]
    assert series.on(window(config, 28 + 48)).tolist() == [28, 29, 6, 7]


def test_negative_prices_are_not_carried_into_the_estimate(tmp_path):
    config = agent_config(tmp_path, battery(), tariff={"price_per_kwh": NOWHERE})
    series = config.shared.tariff.price_per_kwh
    learn(series, [0.1, -0.3])
    assert series.on(window(config, 0)).tolist() == [0.1, -0.3, 0, 0]


def test_agents_with_other_values_or_another_feed_do_not_plan_together(tmp_path):
    def handshake(values, **keys):
        config = agent_config(tmp_path, house(), tariff={"price_per_kwh": NOWHERE | keys})
        learn(config.shared.tariff.price_per_kwh, values)
        return config.shared.handshake["tariff.price_per_kwh"]

    assert handshake([1, 2]) == handshake([1, 2], token_file="elsewhere")
    others = [handshake([1, 3]), handshake([1, 2], path="a"), handshake([1, 2], tax=0.2)]
    assert handshake([1, 2]) not in others


def test_a_band_from_a_feed_that_makes_no_sense_still_gives_a_model(tmp_path):
    config = agent_config(tmp_path, room(min_c=NOWHERE | {"estimate": 18}))
    learn(config.load.min_c, [18, 30, 18, 18])
    low, high = config.load.model(window(config, 0)).bands()["temperature_c"]
    assert low.tolist() == [30, 30, 18, 18] and (low <= high).all()


def write_prices(path, prices):
    rows = [f"{stamp(START_S + 3600 * at)},{price}" for at, price in enumerate(prices)]
    path.write_text("\n".join(["time,EUR/kWh", *rows]))


def test_a_plain_file_keeps_its_dates_and_then_runs_out_with_no_change_of_config(site, tmp_path):
    write_prices(tmp_path / "prices.csv", [0.1, 0.5, 0.2, 0.4, 0.3, 0.9])
    site.provision(
        fleet(battery(), slots=4, live={}, tariff={"price_per_kwh": {"file": "prices.csv"}})
    )
    path = site.out / "battery" / "agent.toml"
    table = tomllib.loads(path.read_text())
    assert table["tariff"]["price_per_kwh"] == [0.1, 0.5, 0.2, 0.4]
    config = read_config(path)
    series = config.shared.tariff.price_per_kwh
    assert series.on(window(config, 4)) == pytest.approx([0.3, 0.9, 0.4, 0.4])
    assert "prices.csv: known until 2026-01-15 00:00" in series.doubt(window(config, 4))

    table["tariff"]["price_per_kwh"] = [1, 2, 3, 4]
    edited = read_config(write(table, path))
    assert edited.shared.tariff.price_per_kwh.on(window(config, 4)).tolist() == [1, 2, 3, 4]


def test_check_warns_that_a_plain_file_runs_out_and_not_that_a_feed_repeats(tmp_path):
    write_prices(tmp_path / "prices.csv", [0.1, 0.5, 0.2, 0.4, 0.3])

    def check(**keys):
        tariff = {"price_per_kwh": {"file": "prices.csv", **keys}}
        path = write(fleet(house(), slots=4, live={}, tariff=tariff), tmp_path / "fleet.toml")
        return list(deployment_doubts(peakmesh.load_fleet(path)))

    [warning] = check()
    assert "prices.csv run out at 2026-01-14 23:00" in warning
    assert check(watch=True) == []


def test_a_config_with_no_feed_imports_no_code_for_one(tmp_path):
    write_prices(tmp_path / "prices.csv", [0.1, 0.5, 0.2, 0.4])
    path = agent_config(tmp_path, room(), tariff={"price_per_kwh": {"file": "prices.csv"}}).path
    code = (
        "import sys, pathlib, peakmesh_agent.daemon, peakmesh_agent.runtime.live;"
        "peakmesh_agent.runtime.config.read_config(pathlib.Path(sys.argv[1]));"
        "print(*[m for m in sys.modules if '.feeds' in m or m.endswith('feed_messages')])"
    )
    assert subprocess.check_output([sys.executable, "-c", code, path]).strip() == b""


def test_a_live_fleet_fetches_once_and_plans_together_through_a_restart(site, feed_server):
    feed_server.reply = awattar(START_S, 3600, [0.1, 0.4] * 100)
    price = {"feed": "awattar", "url": feed_server.url, "refresh_minutes": 1440}
    live = {"speed": 600, "lead_s": 1.2, "window_slots": 6, "origin_s": time.time()}
    loads = [battery("a"), house("b", 5), house("c", 5)]
    tables = {"tariff": {"price_per_kwh": price}, "topology": {"kind": "line"}, "live": live}
    site.provision(fleet(*loads, slot_minutes=15, **tables))
    assert len(feed_server.requests) == 1  # To check the fleet file.

    def trades():
        return re.search(r"Z: -[1-4]\.\d+ kW from fleet", site.log("a"))

    site.start(*"abc")
    site.until(trades)
    site.until(lambda: (site.out / "c/state/feeds.json").exists())
    site.kill("a")
    (site.out / "a/state/feeds.json").unlink()
    site.start("a")
    site.until(trades)
    assert len(feed_server.requests) == 2


def test_a_hanging_feed_stops_no_plan_and_shows_in_health(bench, feed_server, tmp_path):
    feed_server.reply = lambda request: request.server.closing.wait(60) and None
    address = f"127.0.0.1:{free_port()}"
    config = bench.config(
        battery(),
        {"port": free_port()},
        tariff={"price_per_kwh": {"feed": "awattar", "url": feed_server.url, "estimate": 0.3}},
        agent={"bind": "127.0.0.1:0", "http": address},
    )
    bench.agent(config)
    bench.until(lambda: bench.log().count("0.000 kW from") >= 2 and health(address))
    assert "plans use an estimate of 0.3" in health(address)["warnings"][0]
    assert "plans use an estimate of 0.3" in bench.log()


def test_a_topic_and_a_watched_file_are_read_again(bench, mosquitto, tmp_path):
    path = tmp_path / "prices.csv"
    write_prices(path, [0.25] * 3)
    address = f"127.0.0.1:{free_port()}"
    config = bench.config(
        house(power_kw={"feed": "mqtt", "topic": "site/use", "unit": "W"}),
        {"port": mosquitto.port},
        tariff={"price_per_kwh": {"file": str(path), "watch": True}},
        agent={"bind": "127.0.0.1:0", "http": address},
    )
    ear = bench.ear(mosquitto.port)
    ear.say("site/use", "1500", retain=True)
    bench.agent(config)
    bench.until(lambda: "1.500 kW from" in bench.log() and health(address).get("warnings"))
    ear.say("site/use", "2500")
    write_prices(path, [0.25] * 200)
    bench.until(lambda: "2.500 kW from" in bench.log())
    bench.until(lambda: health(address) == {"status": "ok", "problems": []})
