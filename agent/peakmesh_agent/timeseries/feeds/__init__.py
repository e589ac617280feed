"""Series that are fetched: prices, weather, and whatever a site publishes itself.

Each public service has a module whose `parse` takes the bytes of a reply and returns a
`reply.Reply`: named series of values, each with its intervals in UTC and its unit. Whatever the
bytes are, it raises nothing but `reply.FeedError`. `files.formats.saved_reply` uses them too.

`reading` turns a config's table into a series. Its `source` makes one attempt to read the values:
`services` says what to ask for, `download` asks, and `payloads` converts the answer. A single plan
reads through the `cache`. A live agent has a `record` of each feed, which its `exchange` keeps the
same as its neighbours'. `probe` describes a feed to someone who is setting it up.

To add a service, write its parser, and add it here, in `services` and in `feed_spec.FeedName`.
"""

from typing import Any, Protocol

from peakmesh_agent.timeseries.feeds import (
    awattar,
    energy_charts,
    entsoe,
    forecast_solar,
    home_assistant,
    nord_pool,
    octopus,
    open_meteo,
)
from peakmesh_agent.timeseries.feeds.reply import Reply


class Feed(Protocol):
    """What each module has."""

    NAME: str

    def recognises(self, document: dict[str, Any]) -> bool:
        """Whether some JSON has the shape of this service's replies."""

    def parse(self, data: bytes) -> Reply: ...


FEEDS: dict[str, Feed] = {
    "awattar": awattar,
    "energy_charts": energy_charts,
    "entsoe": entsoe,
    "forecast_solar": forecast_solar,
    "nord_pool": nord_pool,
    "octopus": octopus,
    "open_meteo": open_meteo,
    "home_assistant": home_assistant,
}
