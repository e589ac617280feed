"""A server on loopback that answers as price and weather services do."""

import json
import threading
from contextlib import suppress
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import pytest


def stamp(time_s, form="%Y-%m-%dT%H:%M:%SZ"):
    return datetime.fromtimestamp(time_s, UTC).strftime(form)


def _intervals(start_s, step_s, prices):
    return [(start_s + at * step_s, start_s + (at + 1) * step_s, p) for at, p in enumerate(prices)]


def awattar(start_s, step_s, prices):
    """Prices are per kWh here, as in the shapes below."""
    rows = [
        {
            "start_timestamp": int(1000 * start),
            "end_timestamp": int(1000 * end),
            "marketprice": 1000 * price,
            "unit": "Eur/MWh",
        }
        for start, end, price in _intervals(start_s, step_s, prices)
    ]
    return {"object": "list", "data": rows}


def energy_charts(start_s, step_s, prices):
    starts = [int(start) for start, _, _ in _intervals(start_s, step_s, prices)]
    return {"unix_seconds": starts, "price": [1000 * p for p in prices], "unit": "EUR / MWh"}


def octopus(start_s, step_s, prices):
    rates = [
        {"value_inc_vat": 100 * price, "valid_from": stamp(start), "valid_to": stamp(end)}
        for start, end, price in _intervals(start_s, step_s, prices)
    ]
    return {"count": len(rates), "next": None, "results": rates[::-1]}


def entsoe(start_s, step_s, prices):
    points = "".join(
        f"<Point><position>{at}</position><price.amount>{1000 * price}</price.amount></Point>"
        for at, price in enumerate(prices, 1)
    )
    start, end = (stamp(at, "%Y-%m-%dT%H:%MZ") for at in (start_s, start_s + step_s * len(prices)))
    return (
        '<Publication_MarketDocument xmlns="urn:publication"><TimeSeries>'
        "<currency_Unit.name>EUR</currency_Unit.name>"
        "<price_Measure_Unit.name>MWH</price_Measure_Unit.name>"
        f"<Period><timeInterval><start>{start}</start><end>{end}</end></timeInterval>"
        f"<resolution>PT{step_s // 60}M</resolution>{points}</Period>"
        "</TimeSeries></Publication_MarketDocument>"
    )


def json_records(start_s, step_s, prices):
    rows = _intervals(start_s, step_s, prices)
    return [{"start": stamp(start), "EUR/kWh": price} for start, _, price in rows]


def home_assistant(start_s, step_s, prices):
    rows = [
        {"start": stamp(start), "end": stamp(end), "value": price}
        for start, end, price in _intervals(start_s, step_s, prices)
    ]
    return {"state": "0.2", "attributes": {"raw_today": rows, "raw_tomorrow": [], "unit": "kWh"}}


class FeedServer(ThreadingHTTPServer):
    """`reply` is a body, or a function of the handler that returns one or answers by itself."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.reply = ""
        self.status = 200
        self.headers = {}
        self.requests = []
        self.closing = threading.Event()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        self.route = urlsplit(self.path).path
        self.query = dict(parse_qsl(urlsplit(self.path).query))
        server.requests.append(self)
        with suppress(OSError):
            body = server.reply(self) if callable(server.reply) else server.reply
            if body is None:
                return
            self.send_response(server.status)
            for name, value in server.headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write((body if isinstance(body, str) else json.dumps(body)).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def feed_server(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    with FeedServer() as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.closing.set()
        server.shutdown()
