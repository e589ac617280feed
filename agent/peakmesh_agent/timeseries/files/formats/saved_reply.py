"""A reply of a price or weather service that was saved to a file. `feeds` has the parsers."""

from dataclasses import dataclass

import numpy as np

from peakmesh_agent.timeseries.feeds import FEEDS, entsoe
from peakmesh_agent.timeseries.feeds.reply import Reply, load_json
from peakmesh_agent.timeseries.files.other_years import describe_year, move_values
from peakmesh_agent.timeseries.files.readings import Readings, SeriesRequest
from peakmesh_agent.timeseries.files.table import as_tuple
from peakmesh_agent.timeseries.files.units import UNITS, settle_unit
from peakmesh_agent.timeseries.files.vocabulary import fold
from peakmesh_agent.timeseries.phrases import listing, quote
from peakmesh_agent.timeseries.resampling import TimedValues
from peakmesh_protocol.errors import InputError

_UNUSED_KEYS = (
    "cumulative", "date_order", "empty", "stamps", "start", "step_minutes", "time_column",
    "timezone", "where",
)  # fmt: skip


@dataclass(frozen=True)
class SavedReply:
    service: str
    reply: Reply

    def read(self, request: SeriesRequest) -> Readings:
        spec = request.spec
        request.refuse_keys(_UNUSED_KEYS, f"a reply of {self.service}, which fixes how it is read")
        name = self._choose(request)
        series = self.reply.series[name]
        stated = UNITS.get(series.unit)
        unit = settle_unit(name, stated, request.quantity, spec.unit, request.warnings)
        if self.reply.next_page is not None:
            request.warnings.append("is one page of several: ask for a larger page_size")
        values = series.values * unit.factor + unit.shift
        timed = TimedValues.of_rows(np.c_[series.starts, series.ends, values])
        if spec.year is not None:
            timed = move_values(timed, request.horizon.zone, spec.year, request.horizon)
        currency = f", currency {quote(series.currency)}" if series.currency else ""
        understood = (
            f"a reply of {self.service}{describe_year(spec.year)}; {quote(name)} in {unit.name}"
            f"{currency}"
        )
        return Readings(timed, unit.is_amount, understood, _advise_on_gap)

    def _choose(self, request: SeriesRequest) -> str:
        names = list(self.reply.series)
        named = as_tuple(request.spec.column)
        if named:
            wanted = fold(" + ".join(named))
            found = [name for name in names if fold(name) == wanted]
            found = found or [name for name in names if fold(name).startswith(wanted)]
        else:
            found = [name for name in names if self._fits(name, request)] or names
            if self.reply.usual in found and self._fits(self.reply.usual, request):
                found = [self.reply.usual]
        if len(found) != 1:
            raise InputError(
                f"is a reply of {self.service}: set column to one of {listing(found or names)}"
            )
        return found[0]

    def _fits(self, name: str, request: SeriesRequest) -> bool:
        unit = UNITS.get(self.reply.series[name].unit)
        return unit is not None and unit.quantity == request.quantity


def recognise(text: str) -> SavedReply | None:
    """None for JSON of no known feed."""
    data = text.strip().encode()
    if data.startswith(b"<"):
        if b"_MarketDocument" not in data[:2000]:
            raise InputError(
                "holds HTML, or XML other than ENTSO-E's prices: export it as CSV or xlsx"
            )
        return SavedReply(entsoe.NAME, entsoe.parse(data))
    document = load_json(data)
    for feed in FEEDS.values():
        if isinstance(document, dict) and feed.recognises(document):
            return SavedReply(feed.NAME, feed.parse(data))
    return None


def _advise_on_gap(start: float, end: float) -> str:
    return "the reply has no number for that time, so move the horizon or save a newer reply"
