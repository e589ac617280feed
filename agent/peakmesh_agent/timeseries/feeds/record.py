"""What one live agent knows of one feed."""

from peakmesh_agent.timeseries.resampling import TimedValues
from peakmesh_protocol.feed_messages import MOST_EDITIONS, Attempt, Edition, FeedNews


class FeedRecord:
    """Records that have taken in the same news are the same, in whatever order it came."""

    def __init__(self, *, shared: bool) -> None:
        self.shared = shared  # Whether neighbours hear of it.
        self.attempt: Attempt | None = None
        self._editions: dict[float, Edition] = {}  # By `from_s`, in order.
        self._values: dict[float, TimedValues] = {}

    @property
    def problem(self) -> str:
        return self.attempt.problem if self.attempt else ""

    @property
    def news(self) -> FeedNews:
        return FeedNews(attempt=self.attempt, editions=tuple(self._editions.values()))

    @property
    def newest(self) -> TimedValues | None:
        return self.for_window(float("inf"))

    def for_window(self, start_s: float) -> TimedValues | None:
        begun = [from_s for from_s in self._editions if from_s <= start_s + 1e-3]
        return self._values[begun[-1]] if begun else None

    def take_in(self, news: FeedNews, latest_s: float) -> FeedNews | None:
        """Returns the part that was new. Nothing dated after `latest_s` counts, or is kept.

        Such a date comes from a wrong clock, and would otherwise outrank all true news.
        """
        before = self.news
        attempts = [each for each in (self.attempt, news.attempt) if each and each.at_s <= latest_s]
        self.attempt = max(attempts, key=lambda a: (a.at_s, a.ended, a.by), default=None)
        editions = [each for each in before.editions + news.editions if each.read_s <= latest_s]
        editions.sort(key=lambda each: (each.from_s, each.read_s, each.by))
        by_start = {each.from_s: each for each in editions}
        self._editions = dict(list(by_start.items())[-MOST_EDITIONS:])
        fresh = tuple(each for each in self._editions.values() if each not in before.editions)
        values = self._values | {each.from_s: TimedValues.of_rows(each.intervals) for each in fresh}
        self._values = {from_s: values[from_s] for from_s in self._editions}
        attempt = None if self.attempt == before.attempt else self.attempt
        return FeedNews(attempt=attempt, editions=fresh) if attempt or fresh else None
