"""Parsers for the replies of price and weather services. They do no I/O.

Each service has a module whose `parse` takes the bytes of a reply and returns a `reply.Reply`:
named series of values, each with its intervals in UTC and its unit. Whatever the bytes are, it
raises nothing but `reply.FeedError`. `files.formats.saved_reply` uses them for saved replies.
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
