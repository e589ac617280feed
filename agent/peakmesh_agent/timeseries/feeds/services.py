"""What to ask each service for, and how often it may be asked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import parse_qsl, quote, urlencode, urlsplit

from peakmesh_agent.timeseries.feed_spec import FeedSpec
from peakmesh_agent.timeseries.files.spec import Quantity
from peakmesh_agent.timeseries.phrases import utc_datetime

_PRICES = (Quantity.PRICE,)
_OF_JSON = ("path", "time_column", "timezone")
_OF_PANELS = ("latitude", "longitude", "tilt", "azimuth", "peak_kw")


class Wanted(NamedTuple):
    spec: FeedSpec
    quantity: Quantity
    start_s: float
    end_s: float
    token: str | None


class Question(NamedTuple):
    path: str
    query: Mapping[str, object] = {}  # A key whose value is None is left out.


@dataclass(frozen=True, kw_only=True)
class Service:
    title: str
    question: Callable[[Wanted], Question] = lambda wanted: Question("")
    address: str = ""  # Only a public service has one.
    needs: tuple[str, ...] = ()  # Keys. A public service needs them only at its own address.
    takes: tuple[str, ...] = ()
    quantities: tuple[Quantity, ...] = tuple(Quantity)
    refresh_minutes: float = 60
    least_minutes: float = 0  # Between two requests, which keeps a fleet within the rate limit.
    token_in_query: bool = False
    is_private: bool = False  # What it gives for a load tells of that load, so it stays there.

    def url(self, wanted: Wanted) -> str:
        """A `url` keeps its own query, and its own path if it has one."""
        spec = wanted.spec
        address = self.address
        if spec.feed == "awattar" and (spec.area or "").lower() == "at":
            address = "https://api.awattar.at"
        parts = urlsplit(spec.url or address)
        path, query = self.question(wanted)
        if spec.entity and not parts.path.endswith(path):
            path = parts.path.rstrip("/") + path
        elif parts.path.strip("/"):
            path = parts.path
        own = dict(parse_qsl(parts.query))
        added = {key: value for key, value in query.items() if value is not None and key not in own}
        whole_query = "&".join(filter(None, [parts.query, urlencode(added)]))
        return parts._replace(path=path or "/", query=whole_query, fragment="").geturl()


def weather_variable(spec: FeedSpec, quantity: Quantity) -> str:
    if spec.column:
        return spec.column
    if quantity == Quantity.TEMPERATURE:
        return "temperature_2m"
    return "shortwave_radiation" if spec.tilt is None else "global_tilted_irradiance"


def _utc(time_s: float, form: str = "%Y-%m-%dT%H:%MZ") -> str:
    return utc_datetime(time_s).strftime(form)


def _awattar(wanted: Wanted) -> Question:
    query = {"start": round(1000 * wanted.start_s), "end": round(1000 * wanted.end_s)}
    return Question("/v1/marketdata", query)


def _energy_charts(wanted: Wanted) -> Question:
    query = {"bzn": wanted.spec.area, "start": _utc(wanted.start_s), "end": _utc(wanted.end_s)}
    return Question("/price", query)


def _entsoe(wanted: Wanted) -> Question:
    query = {
        "securityToken": wanted.token,
        "documentType": "A44",
        "in_Domain": wanted.spec.area,
        "out_Domain": wanted.spec.area,
        "periodStart": _utc(wanted.start_s, "%Y%m%d%H%M"),
        "periodEnd": _utc(wanted.end_s, "%Y%m%d%H%M"),
    }
    return Question("/api", query)


def _octopus(wanted: Wanted) -> Question:
    product = quote(wanted.spec.product or "", safe="")
    region = quote((wanted.spec.area or "").upper(), safe="")
    path = f"/v1/products/{product}/electricity-tariffs/E-1R-{product}-{region}"
    query = {"period_from": _utc(wanted.start_s), "period_to": _utc(wanted.end_s)}
    return Question(f"{path}/standard-unit-rates/", query | {"page_size": "1500"})


def _open_meteo(wanted: Wanted) -> Question:
    spec = wanted.spec
    query = {
        "latitude": spec.latitude,
        "longitude": spec.longitude,
        "tilt": spec.tilt,
        "azimuth": spec.azimuth,
        "hourly": weather_variable(spec, wanted.quantity),
        "timeformat": "unixtime",  # Its local times are wrong after a clock change.
        "start_date": _utc(wanted.start_s, "%Y-%m-%d"),
        "end_date": _utc(wanted.end_s, "%Y-%m-%d"),
    }
    return Question("/v1/forecast", query)


def _forecast_solar(wanted: Wanted) -> Question:
    steps = [f"{getattr(wanted.spec, key) or 0:g}" for key in _OF_PANELS]
    return Question("/".join(["/estimate", *steps]), {"time": "utc"})


def _home_assistant(wanted: Wanted) -> Question:
    return Question(f"/api/states/{quote(wanted.spec.entity or '', safe='')}")


SERVICES = {
    "awattar": Service(
        title="aWATTar",
        address="https://api.awattar.de",
        question=_awattar,
        takes=("area",),
        quantities=_PRICES,
        least_minutes=15,  # It allows 100 calls a day.
    ),
    "energy_charts": Service(
        title="Energy-Charts",
        address="https://api.energy-charts.info",
        question=_energy_charts,
        needs=("area",),
        quantities=_PRICES,
        least_minutes=15,  # Its limit is not known.
    ),
    "entsoe": Service(
        title="ENTSO-E",
        address="https://web-api.tp.entsoe.eu",
        question=_entsoe,
        needs=("area", "token_file"),
        quantities=_PRICES,
        least_minutes=5,
        token_in_query=True,
    ),
    "octopus": Service(
        title="Octopus",
        address="https://api.octopus.energy",
        question=_octopus,
        needs=("product", "area"),
        quantities=_PRICES,
        least_minutes=5,
    ),
    "open_meteo": Service(
        title="Open-Meteo",
        address="https://api.open-meteo.com",
        question=_open_meteo,
        needs=("latitude", "longitude"),
        takes=("tilt", "azimuth"),
        quantities=(Quantity.TEMPERATURE, Quantity.POWER, Quantity.RATIO),
        least_minutes=5,
    ),
    "forecast_solar": Service(
        title="Forecast.Solar",
        address="https://api.forecast.solar",
        question=_forecast_solar,
        needs=_OF_PANELS,
        quantities=(Quantity.POWER,),
        least_minutes=15,  # It allows 12 calls an hour, for all the arrays of a site together.
        is_private=True,
    ),
    "home_assistant": Service(
        title="Home Assistant",
        question=_home_assistant,
        needs=("url", "entity"),
        takes=("token_file", *_OF_JSON),
        refresh_minutes=1,
        is_private=True,
    ),
    "json": Service(
        title="JSON",
        needs=("url",),
        takes=("token_file", *_OF_JSON),
        refresh_minutes=15,
        is_private=True,
    ),
    "mqtt": Service(
        title="MQTT", needs=("topic",), takes=_OF_JSON, refresh_minutes=1, is_private=True
    ),
}
WATCHED_FILE = Service(title="file", refresh_minutes=1, is_private=True)
