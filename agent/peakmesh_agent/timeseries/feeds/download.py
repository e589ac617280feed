"""One GET, bounded in time and size. It contacts no host but the one that it is given."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from http.client import HTTPException
from typing import TypeVar
from urllib.parse import urljoin, urlsplit
from urllib.request import HTTPHandler, HTTPSHandler, OpenerDirector, ProxyHandler, Request

from peakmesh_agent.timeseries.feeds.reply import FeedError

TIMEOUT_S = 10.0  # For all the pages of one fetch.
MAX_BYTES = 4_000_000  # Parsing more would hold up the agent's other work.
_MOST_REDIRECTS = 3
_THIS_HOST = ("localhost", "127.0.0.1", "::1")

Result = TypeVar("Result")


@dataclass(frozen=True)
class Response:
    status: int
    body: bytes
    location: str | None
    retry_after_s: float | None


def in_background(work: Callable[[], Result]) -> Future[Result]:
    """Unlike an executor's, this thread does not keep the process alive if the work hangs."""
    future: Future[Result] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def get(url: str, token: str | None, deadline_s: float) -> Response:
    """The deadline is on `time.monotonic`. Messages name only the host, as a URL may hold a key."""
    host = urlsplit(url).netloc
    for _ in range(_MOST_REDIRECTS + 1):
        response = _get_in_time(url, token, deadline_s)
        if not (300 <= response.status < 400 and response.location):
            return response
        try:
            moved = urljoin(url, response.location)
        except ValueError:
            break
        if urlsplit(moved)[:2] != urlsplit(url)[:2]:
            raise FeedError(
                f"{host} redirects to {'://'.join(urlsplit(moved)[:2])!r:.80}: if you trust that "
                "address, give it as url"
            )
        url = moved
    raise FeedError(f"{host} redirects to no end: check url")


def _get_in_time(url: str, token: str | None, deadline_s: float) -> Response:
    host = urlsplit(url).netloc
    try:
        # A socket's timeout covers neither looking up a name nor a reply that trickles in.
        answer = in_background(lambda: _get(url, token, deadline_s))
        return answer.result(max(deadline_s - time.monotonic(), 0))
    except (OSError, HTTPException, UnicodeError) as error:
        cause = getattr(error, "reason", error)
        if isinstance(cause, TimeoutError):
            raise FeedError(f"{host} did not answer in full within {TIMEOUT_S:g} s") from None
        if not isinstance(error, OSError):
            raise FeedError(f"{host} broke off, or does not speak HTTP: check url") from None
        raise FeedError(f"cannot reach {host} ({cause!s:.120}): check the network") from None


def _get(url: str, token: str | None, deadline_s: float) -> Response:
    opener = OpenerDirector()  # With these handlers alone, any status is a plain response.
    opener.add_handler(HTTPHandler())
    if url.lower().startswith("https"):
        opener.add_handler(HTTPSHandler())
    if urlsplit(url).hostname not in _THIS_HOST:
        opener.add_handler(ProxyHandler())
    headers = {"User-Agent": "peakmesh"} | ({"Authorization": f"Bearer {token}"} if token else {})
    body = bytearray()
    with opener.open(Request(url, headers=headers), timeout=TIMEOUT_S) as response:
        while chunk := response.read1(65_536):
            body += chunk
            if time.monotonic() > deadline_s:
                raise TimeoutError
            if len(body) > MAX_BYTES:
                raise FeedError(f"the reply has more than {MAX_BYTES:,} bytes: ask for less")
        if response.length:  # Fewer bytes came than were announced.
            raise HTTPException
    retry_after_s = _seconds_from_now(response.headers.get("Retry-After", "").strip())
    return Response(response.status, bytes(body), response.headers.get("Location"), retry_after_s)


def _seconds_from_now(retry_after: str) -> float | None:
    if retry_after.isascii() and retry_after.isdigit():
        return float(retry_after[:9])
    with suppress(ValueError, OverflowError):
        return parsedate_to_datetime(retry_after).timestamp() - time.time()
    return None
