"""What agents store and send of feeds must go on being understood."""

from pathlib import Path

import pytest

from peakmesh_agent.runtime.config import read_config
from peakmesh_agent.runtime.feeds import StoredFeeds
from peakmesh_protocol.feed_messages import FEED_VERSION, FeedMessage
from peakmesh_protocol.messages import FEED_PREFIX, decode, encode

SAMPLES = Path(__file__).with_name("2") / "feeds"


def test_stored_values_and_a_frame_still_belong_to_their_configs_feed():
    shared = read_config(SAMPLES / "agent.toml").shared
    series = shared.tariff.price_per_kwh
    news = StoredFeeds.model_validate_json((SAMPLES / "feeds.json").read_text()).feeds
    series.known.take_in(news[series.source.identity], shared.horizon.start_utc.timestamp())
    assert series.on(shared.horizon) == pytest.approx([0.25, 0.5])

    frame = bytes.fromhex((SAMPLES / "frame.txt").read_text())
    message = decode(frame, FeedMessage, FEED_VERSION)
    assert {message.feed: message.news} == news
    assert encode(message) == frame and frame.startswith(FEED_PREFIX)


def test_stored_dates_still_belong_to_their_list_of_prices():
    shared = read_config(SAMPLES / "agent.toml").shared
    later = shared.horizon.moved(shared.horizon.end_utc.timestamp(), 2)
    assert shared.tariff.export_price_per_kwh.on(later) == pytest.approx([0.07, 0.06])
