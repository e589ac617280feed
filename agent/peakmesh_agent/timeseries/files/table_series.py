"""A series from a table: settles when its rows were, and then has their values read."""

from dataclasses import replace

from peakmesh_agent.timeseries.files.formats import weather
from peakmesh_agent.timeseries.files.formats.title_zone import choose_zone
from peakmesh_agent.timeseries.files.formats.undated import undated_timeline
from peakmesh_agent.timeseries.files.readings import Readings, SeriesRequest
from peakmesh_agent.timeseries.files.series_reader import SeriesReader
from peakmesh_agent.timeseries.files.table import Table, as_tuple, filter_of
from peakmesh_agent.timeseries.files.timeline import Timeline, choose_sources, read_timeline


def read_table_series(table: Table, request: SeriesRequest) -> Readings:
    request.warnings.extend(table.warnings)
    known = weather.recognise(table) if table.is_dated else None
    if known is not None:
        request = replace(request, spec=known.complete(request.spec, table, request.quantity))
    if table.is_dated:
        timeline = _dated_timeline(table, request, known)
    else:
        timeline = undated_timeline(table, request)
    spec = request.spec
    if spec.year is not None:
        stamped_at_end = spec.stamps == "end" and timeline.ends is None
        timeline = timeline.for_horizon(spec.year, stamped_at_end, request.horizon)
    readings = SeriesReader(table, timeline, request).read()
    if known is None:
        return readings
    return replace(readings, understood=f"{known.name}, {readings.understood}")


def _dated_timeline(
    table: Table, request: SeriesRequest, known: weather.WeatherFormat | None
) -> Timeline:
    request.refuse_keys(("start", "step_minutes"), "a table with dates of its own")
    spec = request.spec
    headers = as_tuple(spec.time_column)
    zone = known.zone if known is not None and spec.timezone is None else None
    if zone is None:
        source, _ = choose_sources(table, headers)
        zone = choose_zone(table, source, spec.timezone, request.horizon.zone, request.warnings)
    return read_timeline(table, filter_of(spec), headers, spec.date_order, zone)
