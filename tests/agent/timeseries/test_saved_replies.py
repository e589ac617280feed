"""The parsers of services' replies, and those replies as saved files."""

import json
import random
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from peakmesh_agent.timeseries.feeds import FEEDS, reply
from peakmesh_agent.timeseries.feeds.reply import FeedError, NoData, RateLimited

MIDNIGHT = datetime(2026, 1, 14, tzinfo=UTC)
T0 = int(MIDNIGHT.timestamp())


def at(hours):
    return (MIDNIGHT + timedelta(hours=hours)).isoformat()


def as_text(document):
    return document if isinstance(document, str) else json.dumps(document)


def parse(feed, document):
    return FEEDS[feed].parse(as_text(document).encode())


def intervals(series):
    """In hours from midnight."""
    hours = zip((series.starts - T0) / 3600, (series.ends - T0) / 3600, series.values, strict=True)
    return list(hours)


def awattar(*prices):
    rows = [
        {
            "start_timestamp": (T0 + 3600 * hour) * 1000,
            "end_timestamp": (T0 + 3600 * hour + 3600) * 1000,
            "marketprice": price,
            "unit": "Eur/MWh",
        }
        for hour, price in enumerate(prices)
    ]
    return {"object": "list", "data": rows}


def octopus(*pence, next_page=None):
    rows = [
        {"value_exc_vat": 1, "value_inc_vat": price, "valid_from": at(n), "valid_to": at(n + 1)}
        for n, price in enumerate(pence)
    ]
    return {"count": len(rows), "next": next_page, "results": rows[::-1]}


def periods(key, *prices, first=0):
    return [{"start": at(n), "end": at(n + 1), key: price} for n, price in enumerate(prices, first)]


def auction(prices, resolution="PT60M", sequence=None, hours=2):
    tag = "classificationSequence_AttributeInstanceComponent.position"
    points = "".join(
        f"<Point><position>{position}</position><price.amount>{price}</price.amount></Point>"
        for position, price in prices.items()
    )
    return (
        f"<TimeSeries>{f'<{tag}>{sequence}</{tag}>' if sequence else ''}"
        "<currency_Unit.name>EUR</currency_Unit.name>"
        "<price_Measure_Unit.name>MWH</price_Measure_Unit.name>"
        f"<Period><timeInterval><start>{at(0)}</start><end>{at(hours)}</end></timeInterval>"
        f"<resolution>{resolution}</resolution>{points}</Period></TimeSeries>"
    )


def entsoe(*parts, root="Publication_MarketDocument"):
    return f'<?xml version="1.0" encoding="utf-8"?><{root} xmlns="urn:x">{"".join(parts)}</{root}>'


NORD_POOL = {
    "multiAreaEntries": [
        {"deliveryStart": at(n), "deliveryEnd": at(n + 1), "entryPerArea": {"SE3": price}}
        for n, price in enumerate((120, -30))
    ]
}
SENSOR = {"unit": "kWh", "raw_today": periods("value", 0.12, -0.03)}
PRICES = [
    ("awattar", awattar(120, -30)),
    ("energy_charts", {"unix_seconds": [T0, T0 + 3600], "price": [120, -30], "unit": "EUR / MWh"}),
    ("energy_charts", {"unix_seconds": [T0, T0 + 3600], "price": [120, -30], "unit": "No Unit"}),
    ("entsoe", entsoe(auction({1: 120, 2: -30}))),
    ("octopus", octopus(12, -3)),
    ("nord_pool", NORD_POOL),
    ("home_assistant", SENSOR),
    ("home_assistant", {"state": "0.12", "attributes": SENSOR}),
    ("home_assistant", {**SENSOR, "price_in_cents": True, "raw_today": periods("value", 12, -3)}),
    ("home_assistant", {"service_response": {"SE3": periods("price", 120, -30)}}),
]
WEATHER = {
    "utc_offset_seconds": 3600,
    "hourly_units": {"temperature_2m": "°F", "shortwave_radiation": "W/m²"},
    "hourly": {
        "time": ["2026-01-14T01:00", "2026-01-14T02:00"],
        "temperature_2m": [32, 50],
        "shortwave_radiation": [100, 200],
    },
}
SOLAR = {
    "result": {"watt_hours_period": {at(7.5): 0, at(8): 100, at(9): 600, at(9.25): 50}},
    "message": {"code": 0, "info": {"timezone": "Europe/Paris"}},
}


@pytest.mark.parametrize("document", [document for _, document in PRICES])
def test_a_saved_reply_needs_no_keys(values, document):
    assert values(as_text(document), "price", suffix=".json") == [0.12, -0.03]


def test_saved_weather_and_sun(values, refusal):
    assert values(as_text(WEATHER), "temperature", minutes=30) == [0, 5]
    assert values(as_text(WEATHER), "ratio", column="shortwave", slots=1) == [200]
    assert values(as_text(SOLAR), scale=-1, start=at(7), slots=4) == [-0.1, -0.6, -0.05, 0]
    assert "remove timezone" in refusal(as_text(WEATHER), "temperature", timezone="UTC")
    assert "does not fit" in refusal(as_text(awattar(1, 2)), "power")


def test_a_saved_page_says_that_there_are_more(read):
    document = octopus(12, -3, next_page="http://127.0.0.1/?page=2")
    assert parse("octopus", document).next_page == "http://127.0.0.1/?page=2"
    assert "one page of several" in read(as_text(document), "price").warnings[0]


@pytest.mark.parametrize(
    "document",
    [
        [{"time_start": at(0), "EUR_per_kWh": 1.234}, {"time_start": at(1), "EUR_per_kWh": 2}],
        {"data": {"time": [T0, T0 + 3600], "EUR/kWh": [1.234, 2]}},
        {"today": periods("EUR/kWh", 1.234), "tomorrow": periods("EUR/kWh", 2, first=1)},
    ],
)
def test_other_json_is_read_as_a_table(values, document):
    assert values(as_text(document), "price") == [1.234, 2]


def test_json_with_no_series_is_refused(refusal):
    assert "no list of times" in refusal('{"tiers": [{"max": 45000}, {"max": 50000}]}')
    assert "not valid JSON at line 1" in refusal(as_text(awattar(1, 2))[:-9])


@pytest.mark.parametrize(("day", "count"), [("03-29", 92), ("06-01", 96), ("10-25", 100)])
def test_quarter_hours_on_the_days_that_the_clocks_change(values, day, count):
    start = datetime.fromisoformat(f"2026-{day}").replace(tzinfo=ZoneInfo("Europe/Berlin"))
    stamps = [start.timestamp() + 900 * slot for slot in range(count)]
    content = as_text({"unix_seconds": stamps, "price": list(range(count))})
    found = values(content, "price", start=start, minutes=15, slots=count)
    assert found == [slot / 1000 for slot in range(count)]


def test_a_step_may_change_but_a_hole_stays_a_gap():
    hours = [0, 1, 2, 3, 4, 4.25, 4.5, 4.75, 5, 6, 6.25]
    prices = [1] * 10 + [None]
    document = {"unix_seconds": [T0 + hour * 3600 for hour in hours], "price": prices}
    ends = [end for _, end, _ in intervals(parse("energy_charts", document).series["price"])]
    assert ends == [1, 2, 3, 4, 4.25, 4.5, 4.75, 5, 5.25, 6.25]


def test_entsoe_repeats_a_price_that_is_left_out_and_takes_the_first_auction():
    document = entsoe(
        auction({1: 99}, "PT15M", sequence=2), auction({1: 5, 3: 7}, sequence=1, hours=4)
    )
    assert intervals(parse("entsoe", document).series["price"]) == [(0, 2, 5), (2, 4, 7)]


def test_entsoe_takes_the_finer_of_two_resolutions():
    document = entsoe(auction({1: 6}), auction({1: 5, 2: 7}, "PT15M"))
    assert intervals(parse("entsoe", document).series["price"]) == [(0, 0.25, 5), (0.25, 2, 7)]


def test_home_assistant_trusts_the_stamps_and_drops_what_is_no_number():
    today = periods("value", 1, None, float("inf"))
    stale = {"unit": "kWh", "raw_today": today, "raw_tomorrow": periods("value", 9, 9, 9)}
    assert intervals(parse("home_assistant", stale).series["price"]) == [(0, 1, 1)]
    fresh = {**stale, "raw_tomorrow": periods("value", 2, first=3)}
    assert intervals(parse("home_assistant", fresh).series["price"]) == [(0, 1, 1), (3, 4, 2)]


@pytest.mark.parametrize("stamps", [WEATHER["hourly"]["time"], [T0, T0 + 3600]])
def test_open_meteo_gives_temperature_at_its_stamp_and_sun_before_it(stamps):
    series = parse(
        "open_meteo", {**WEATHER, "hourly": {**WEATHER["hourly"], "time": stamps}}
    ).series
    assert intervals(series["temperature_2m"]) == [(0, 1, 32), (1, 2, 50)]
    assert intervals(series["shortwave_radiation"]) == [(-1, 0, 100), (0, 1, 200)]
    assert [each.at_instants for each in series.values()] == [True, False]
    assert [each.unit for each in series.values()] == ["F", "W/m2"]


def test_forecast_solar_fills_the_nights_of_its_local_days():
    assert intervals(parse("forecast_solar", SOLAR).series["power"]) == [
        (-1, 7.5, 0),
        (7.5, 8, 200),
        (8, 9, 600),
        (9, 9.25, 200),
        (9.25, 23, 0),
    ]


def test_forecast_solar_says_when_to_ask_again():
    document = {"result": "Limit", "message": {"code": 429, "ratelimit": {"retry-at": at(1)}}}
    with pytest.raises(RateLimited) as caught:
        parse("forecast_solar", document)
    assert caught.value.retry_at_s == T0 + 3600


@pytest.mark.parametrize(
    ("feed", "document"),
    [
        ("awattar", awattar()),
        ("octopus", octopus()),
        ("energy_charts", {"unix_seconds": [T0], "price": [None]}),
        ("home_assistant", {"SE3": []}),
        (
            "entsoe",
            entsoe(
                "<Reason><text>No matching data found</text></Reason>",
                root="Acknowledgement_MarketDocument",
            ),
        ),
    ],
)
def test_prices_that_are_not_yet_published(feed, document):
    with pytest.raises(NoData):
        parse(feed, document)


@pytest.mark.parametrize(
    ("feed", "document", "cause"),
    [
        ("awattar", awattar(1, "dear"), "data.2.marketprice' is 'dear'"),
        ("awattar", "<html>Bad gateway</html>", "not valid JSON"),
        ("awattar", "[" * 5000, "nested too deeply"),
        ("energy_charts", {"unix_seconds": [T0], "price": [1, 2]}, "1 times but 2 values"),
        ("energy_charts", {"unix_seconds": [T0 * 1000], "price": [1]}, "not in seconds"),
        ("energy_charts", {"unix_seconds": [T0, T0], "price": [1, 2]}, "two values"),
        ("open_meteo", {"error": True, "reason": "No such place"}, "No such place"),
        ("entsoe", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "DOCTYPE"),
        ("entsoe", entsoe(auction({3: 1})), "outside its period"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_reply_names_its_fault(feed, document, cause):
    with pytest.raises(FeedError, match=cause):
        parse(feed, document)


def test_an_oversized_reply_is_refused():
    with pytest.raises(FeedError, match="the limit is"):
        FEEDS["awattar"].parse(bytes(reply.MAX_REPLY_BYTES + 1))


@pytest.mark.parametrize(
    ("feed", "document"), [*PRICES, ("open_meteo", WEATHER), ("forecast_solar", SOLAR)]
)
def test_a_mangled_reply_is_refused_or_gives_sound_intervals(feed, document):
    chance = random.Random(1)
    pieces = ["", "0", "9", "-", "e999", '"', "null", "[]", "{}", ":", ".", "NaN", "Z", "\\ud800"]
    for _ in range(200):
        text = list(as_text(document))
        text[chance.randrange(len(text))] = chance.choice(pieces)
        with suppress(FeedError):
            for series in parse(feed, "".join(text)).series.values():
                assert all(series.starts < series.ends)
                assert all(series.ends[:-1] <= series.starts[1:])


@pytest.mark.parametrize("first_line", ["```json", "// saved on Monday"])
def test_a_remark_above_json_is_named(refusal, first_line):
    assert "remove those lines" in refusal(first_line + '\n{"data": []}', "price")
