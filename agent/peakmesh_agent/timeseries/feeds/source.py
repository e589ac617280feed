"""Where a feed's values come from, and one attempt to read them."""

import json
import math
import re
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import numpy as np

from peakmesh_agent.timeseries.feed_spec import FeedSpec
from peakmesh_agent.timeseries.feeds import FEEDS, download
from peakmesh_agent.timeseries.feeds.payloads import from_payload, from_reply
from peakmesh_agent.timeseries.feeds.reply import LATEST_S, FeedError, NoData, RateLimited
from peakmesh_agent.timeseries.feeds.services import SERVICES, WATCHED_FILE, Service, Wanted
from peakmesh_agent.timeseries.files.loader import load_file
from peakmesh_agent.timeseries.files.readings import SeriesRequest
from peakmesh_agent.timeseries.files.series import all_levels
from peakmesh_agent.timeseries.files.spec import FileSeries, Quantity
from peakmesh_agent.timeseries.files.text import read_text
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.resampling import TimedValues
from peakmesh_protocol.errors import InputError

TopicReader = Callable[[str], bytes]  # The latest payload of an MQTT topic. Raises InputError.

_DAY_S = 86_400
_MOST_PAGES = 20
# These change what is made of the values, or how they are come by, but not the values.
_NOT_OF_THE_SOURCE = {"scale", "markup_per_kwh", "tax", "estimate", "token_file"}
_BELIEVABLE = {Quantity.TEMPERATURE: (-100, 500), Quantity.PRICE: (-1e5, 1e5)}
_OTHERWISE_BELIEVABLE = (-1e7, 1e7)
_FIXES = {
    400: "check the feed's keys",
    401: "check token_file",
    403: "check token_file",
    404: "there may be no values for these days yet; otherwise check the feed's keys",
}


@dataclass(frozen=True)
class Source:
    spec: FeedSpec | FileSeries
    quantity: Quantity
    base: Path  # The folder of the config that names it.
    horizon: Horizon  # That of the config, for its zone and the length of its slots.
    read_topic: TopicReader | None = None

    @property
    def service(self) -> Service:
        return SERVICES[self.spec.feed] if isinstance(self.spec, FeedSpec) else WATCHED_FILE

    @property
    def title(self) -> str:
        spec = self.spec
        if isinstance(spec, FileSeries):
            return spec.file
        detail = spec.entity or spec.topic or (spec.url and urlsplit(spec.url).netloc)
        return f"{self.service.title} ({detail!s:.80})" if detail else self.service.title

    @property
    def is_public(self) -> bool:
        """Whether requests go to a service's own address, where its rate limit applies."""
        return isinstance(self.spec, FeedSpec) and bool(self.service.address) and not self.spec.url

    @property
    def refresh_s(self) -> float:
        given = self.spec.refresh_minutes if isinstance(self.spec, FeedSpec) else None
        return 60 * (given or self.service.refresh_minutes)

    @cached_property
    def identity(self) -> str:
        """The same for every config that would read the same values."""
        keys = self.spec.model_dump(mode="json", exclude=_NOT_OF_THE_SOURCE, exclude_defaults=True)
        return sha256(json.dumps([self.quantity, keys], sort_keys=True).encode()).hexdigest()[:16]

    def to_table(self) -> dict[str, Any]:
        """For a config in another folder."""
        table = self.spec.model_dump(exclude_defaults=True)
        for key in table.keys() & {"file", "token_file"}:
            table[key] = str((self.base / table[key]).absolute())
        return table

    def span(self, start_s: float, end_s: float) -> tuple[float, float]:
        """Whole days in UTC around a plan, with one before it to make estimates from."""
        return (start_s // _DAY_S - 1) * _DAY_S, math.ceil(end_s / _DAY_S) * _DAY_S

    def read(self, start_s: float, end_s: float) -> TimedValues:
        """Asks for the `span` of a plan. It blocks, and raises InputError."""
        slots = max(math.ceil((end_s - start_s) / 60 / self.horizon.slot_minutes), 1)
        horizon = self.horizon.moved(start_s, slots)
        spec = self.spec
        if isinstance(spec, FileSeries):
            file = load_file(spec, self.base, undated=spec.step_minutes is not None)
            values = all_levels(file, SeriesRequest(spec, horizon, self.quantity, warnings=[]))
        elif spec.topic:
            assert self.read_topic is not None
            values = from_payload(self.read_topic(spec.topic), spec, self.quantity, horizon)
        else:
            wanted = Wanted(spec, self.quantity, *self.span(start_s, end_s), self._token(spec))
            values = self._download(wanted, horizon)
        self._check(values)
        return values

    def _download(self, wanted: Wanted, horizon: Horizon) -> TimedValues:
        spec = wanted.spec
        url = self.service.url(wanted)
        deadline_s = time.monotonic() + download.TIMEOUT_S
        if not self.service.address:
            return from_payload(self._get(url, wanted, deadline_s), spec, self.quantity, horizon)
        values: TimedValues | None = None
        for _ in range(_MOST_PAGES):
            reply = FEEDS[spec.feed].parse(self._get(url, wanted, deadline_s))
            page = from_reply(reply, spec, self.quantity, horizon)
            values = page.over(values)
            if not reply.next_page:
                return values
            # Only its query is taken, so that a reply cannot send us to another address.
            query = re.sub(r"[^!-~]", "", reply.next_page.partition("?")[2])
            url = urlsplit(url)._replace(query=query).geturl()
        raise FeedError(f"the reply has more than {_MOST_PAGES} pages: ask for a shorter period")

    def _get(self, url: str, wanted: Wanted, deadline_s: float) -> bytes:
        bearer = None if self.service.token_in_query else wanted.token
        response = download.get(url, bearer, deadline_s)
        # Some services quote the request in their answer.
        body = response.body.replace(wanted.token.encode(), b"") if wanted.token else response.body
        if response.status == 200:
            return response.body
        refusal = self._refusal_in(body, wanted.spec)
        retry_at_s = refusal.retry_at_s if isinstance(refusal, RateLimited) else None
        if response.retry_after_s is not None:
            retry_at_s = time.time() + response.retry_after_s
        if response.status == 429:
            raise RateLimited("its rate limit was reached (HTTP 429): ask less often", retry_at_s)
        advice = refusal or _FIXES.get(response.status, "ask again later")
        raise FeedError(f"it answered HTTP {response.status}: {advice}")

    def _refusal_in(self, body: bytes, spec: FeedSpec) -> FeedError | None:
        """The service's own words, if the body of an error has them."""
        if not self.service.address:
            return None
        parser = FEEDS[spec.feed]
        with suppress(ValueError, RecursionError):
            if b"Acknowledgement_MarketDocument" in body or parser.recognises(_object_in(body)):
                try:
                    parser.parse(body)
                except FeedError as refusal:
                    return refusal
        return None

    def _token(self, spec: FeedSpec) -> str | None:
        """Read for each request, so that a renewed token needs no restart."""
        if spec.token_file is None:
            return None
        token = read_text(self.base / spec.token_file, max_bytes=8192).strip()
        if not re.fullmatch(r"[!-~]+", token):
            raise InputError(
                f"token_file {spec.token_file!r} must hold the token alone, on one line"
            )
        return token

    def _check(self, timed: TimedValues) -> None:
        if not len(timed.values):
            raise NoData("it has no values")
        if timed.starts[0] < 0 or timed.ends[-1] > LATEST_S:
            raise FeedError("it has times before 1970 or after 2200: check time_column")
        if not np.all(timed.starts < timed.ends) or np.any(timed.starts[1:] < timed.ends[:-1]):
            raise FeedError("its intervals overlap: ask for one series")
        least, most = _BELIEVABLE.get(self.quantity, _OTHERWISE_BELIEVABLE)
        absurd = timed.values[~((timed.values >= least) & (timed.values <= most))]
        if absurd.size:
            raise FeedError(f"it gives a {self.quantity} of {absurd[0]:g}: check unit")


def _object_in(body: bytes) -> dict[str, Any]:
    document = json.loads(body)
    return document if isinstance(document, dict) else {}
