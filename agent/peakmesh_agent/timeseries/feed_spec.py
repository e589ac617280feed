"""How a config names a feed. Every agent imports this, so it imports nothing that fetches."""

from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field

from peakmesh_agent.timeseries.files.spec import Header, Unit
from peakmesh_agent.timeseries.horizon import ZoneName
from peakmesh_protocol.types import Strict

FeedName = Literal[
    "awattar", "energy_charts", "entsoe", "octopus", "open_meteo", "forecast_solar",
    "home_assistant", "json", "mqtt",
]  # fmt: skip


def _respell(name: object) -> object:
    """Takes a service's name as the service writes it, such as ENTSO-E or Forecast.Solar."""
    if not isinstance(name, str):
        return name
    plain = name.strip().lower().translate(str.maketrans("-. ", "___"))
    return {"entso_e": "entsoe", "octopus_agile": "octopus"}.get(plain, plain)


def _check_url(url: str) -> str:
    """The address is never quoted back, as it may hold a key."""
    try:
        parts = urlsplit(url)
        is_address = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_address = False
    if not (is_address and url.isascii() and url.isprintable()) or " " in url:
        raise ValueError(
            "is no address: give one such as https://host/path, in ASCII with no spaces"
        )
    if "@" in parts.netloc:
        raise ValueError("has a login in it: remove that, and put a token in token_file")
    return url


def _check_topic(topic: str) -> str:
    if not 0 < len(topic) <= 500 or not topic.isprintable() or {*topic} & {*"+#"}:
        raise ValueError(f"is {topic!r:.80}: give one topic, without + or #")
    return topic


class FeedSpec(Strict):
    """A series that is fetched from a service, and fetched again by a live fleet."""

    feed: Annotated[FeedName, BeforeValidator(_respell)]
    url: Annotated[str, AfterValidator(_check_url)] | None = Field(
        None, description="Replaces the service's own address"
    )
    token_file: str | None = Field(None, min_length=1, description="Holds the service's token")
    area: str | None = Field(None, min_length=1, description="The bidding zone or region")
    product: str | None = Field(None, min_length=1, description="Such as AGILE-24-10-01")
    latitude: float | None = Field(None, ge=-90, le=90)
    longitude: float | None = Field(None, ge=-180, le=180)
    tilt: float | None = Field(None, ge=0, le=90, description="Of the panels; 0 is flat")
    azimuth: float | None = Field(None, ge=-180, le=180, description="0 is south, -90 east")
    peak_kw: float | None = Field(None, gt=0, description="The panels' rated power")
    entity: str | None = Field(None, min_length=1, description="Such as sensor.nordpool")
    topic: Annotated[str, AfterValidator(_check_topic)] | None = None
    path: str | None = Field(None, min_length=1, description='Into JSON, as "data.0.price"')
    column: Header | None = Field(None, description="Which series, if the reply has several")
    time_column: Header | None = Field(None, description="The key of each record's time")
    timezone: ZoneName | None = Field(None, description="Of times with no offset")
    unit: Unit = Field(None, description="The unit of the values, if the reply does not give it")
    scale: float = Field(1, ge=-1e6, le=1e6, description="Multiplies the values")
    markup_per_kwh: float = Field(0, ge=-1e6, le=1e6, description="Added to a price before tax")
    tax: float = Field(0, ge=0, le=1, description="On a price and its markup, as a fraction")
    estimate: float | None = Field(None, description="The value wherever none is known")
    refresh_minutes: float | None = Field(None, ge=0.01, le=1440, description="Between fetches")
