"""Keeps a live agent's feeds up to date, beside its plans and never in their way."""

import asyncio
import time
from dataclasses import replace
from functools import partial

from peakmesh_agent.config.versioned import VersionedState
from peakmesh_agent.runtime.agent import AgentRuntime
from peakmesh_agent.runtime.live import LiveAgent
from peakmesh_agent.runtime.state_files import StateFile
from peakmesh_agent.timeseries.feed_spec import FeedSpec
from peakmesh_agent.timeseries.feeds.download import in_background
from peakmesh_agent.timeseries.feeds.exchange import FeedExchange, PlanTimes, Subscription
from peakmesh_agent.timeseries.feeds.record import FeedRecord
from peakmesh_agent.timeseries.feeds.reply import RateLimited
from peakmesh_agent.timeseries.feeds.series import FedSeries, fed_among
from peakmesh_agent.timeseries.feeds.source import Source
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.feed_messages import FEED_VERSION, FeedMessage, FeedNews
from peakmesh_protocol.messages import decode

_POLL_S = 0.25
_LEAST_RETRY_S = 60
_AHEAD_S = 86_400  # Asked for beyond the window, so that a day's outage loses no forecast.


class StoredFeeds(VersionedState):
    feeds: dict[str, FeedNews]  # By identity.


class FeedService:
    """The asyncio shell around a `FeedExchange`.

    The series of the config share their records with the exchange, so each plan simply finds the
    values that are in force for its window. Fetches run in threads.
    """

    def __init__(self, runtime: AgentRuntime, live: LiveAgent) -> None:
        config = runtime.config
        assert config.live is not None
        self._runtime = runtime
        self._clock = live.clock
        slots = live.controller.slots
        self._times = PlanTimes(
            slot_s=slots.slot_s,
            window_s=slots.window_slots * slots.slot_s,
            lead_s=live.clock.speed * config.live.lead(config.shared.horizon, str(config.path)),
            speed=live.clock.speed,
        )
        series = {each.source.identity: each for each in fed_among(config.changing)}
        self._sources = {feed: each.source for feed, each in series.items()}
        own = {feed: self._subscription(each) for feed, each in series.items()}
        self._exchange = FeedExchange(config.name, own, self._times, live.clock.now())
        path = config.resolve(config.network.agent.state_dir) / "feeds.json"
        self._file = StateFile(path, StoredFeeds, runtime.log)
        self._saved_s = 0.0
        stored = self._file.load()
        if stored:
            self._exchange.restore(stored.feeds, live.clock.now())

    async def run(self) -> None:
        mesh = self._runtime.mesh
        mesh.on_feed = self._receive
        try:
            async with asyncio.TaskGroup() as group:
                self._listen_to_topics(group)
                while True:
                    neighbours = {name: mesh.is_connected(name) for name in mesh.dialers}
                    roster = self._runtime.roster or tuple(neighbours)
                    for feed in self._exchange.poll(self._clock.now(), neighbours, roster):
                        group.create_task(self._fetch(feed))
                    self._send()
                    if self._is_time_to_save():
                        self._save()
                    await asyncio.sleep(_POLL_S)
        finally:
            mesh.on_feed = None
            if self._exchange.changed:
                self._save()

    def _subscription(self, series: FedSeries) -> Subscription:
        source = series.source
        assert isinstance(series.known, FeedRecord)
        # A service's rate limit counts real time, however fast a demo's clock runs.
        pace = self._times.speed if source.is_public else 1
        retry_s = max(60 * source.service.least_minutes, _LEAST_RETRY_S)
        return Subscription(series.known, pace * source.refresh_s, pace * retry_s)

    def _listen_to_topics(self, group: asyncio.TaskGroup) -> None:
        specs = [source.spec for source in self._sources.values()]
        topics = {spec.topic for spec in specs if isinstance(spec, FeedSpec) and spec.topic}
        if not topics:
            return
        from peakmesh_agent.devices.mqtt.topic_feed import TopicListener

        config = self._runtime.config
        assert config.mqtt is not None
        listener = TopicListener(topics, config.mqtt, config.path, self._runtime.log)
        for feed, source in self._sources.items():
            self._sources[feed] = replace(source, read_topic=listener.read)
        group.create_task(listener.run())

    async def _fetch(self, feed: str) -> None:
        source = self._sources[feed]
        start_s = self._clock.now()
        read = partial(source.read, start_s, start_s + self._times.window_s + _AHEAD_S)
        earlier_problem = self._exchange.records[feed].problem
        try:
            values = await asyncio.wrap_future(in_background(read))
        except Exception as error:  # Whatever a reply provokes, the agent goes on.
            problem = str(error) if isinstance(error, InputError) else f"cannot be read: {error!r}"
            self._exchange.failed(feed, problem, self._wait_s(error), self._clock.now())
        else:
            self._exchange.succeeded(feed, values, self._clock.now())
        self._send()
        self._log(source, earlier_problem, self._exchange.records[feed].problem)

    def _wait_s(self, error: Exception) -> float | None:
        if isinstance(error, RateLimited) and error.retry_at_s:
            return (error.retry_at_s - time.time()) * self._times.speed
        return None

    def _log(self, source: Source, earlier_problem: str, problem: str) -> None:
        if problem and problem != earlier_problem:
            self._runtime.log.warning("%s: %s", source.title, problem)
        elif earlier_problem and not problem:
            self._runtime.log.info("%s can be read again", source.title)

    def _receive(self, sender: str, frame: bytes) -> None:
        message = decode(frame, FeedMessage, FEED_VERSION)
        self._exchange.receive(sender, message, self._clock.now())
        self._send()

    def _send(self) -> None:
        mesh = self._runtime.mesh
        # A neighbour is told everything when it comes back.
        mesh.send(each for each in self._exchange.outbox if mesh.is_connected(each[0]))
        self._exchange.outbox.clear()

    def _is_time_to_save(self) -> bool:
        """At once where a restart must not cause a request; otherwise sparing of the disk."""
        changed = self._exchange.changed
        if any(self._sources[feed].service.address for feed in changed):
            return True
        return bool(changed) and abs(self._clock.now() - self._saved_s) >= self._times.slot_s

    def _save(self) -> None:
        self._exchange.changed.clear()
        self._saved_s = self._clock.now()
        news = {feed: self._exchange.records[feed].news for feed in self._sources}
        self._file.save(StoredFeeds(feeds=news))
